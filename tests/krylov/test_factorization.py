import pytest
import torch

import torch_randkrylov as rk
from tests.support import allows_ignored_options, distance, ill_posed, sketch_matrix


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("exact", [True, False])
@pytest.mark.parametrize("policy", ["adaptive", "sketched", "full"])
@pytest.mark.parametrize("build", [rk.golub_kahan, rk.arnoldi])
@allows_ignored_options
def test_identities_and_orthonormality(build, policy, exact, dtype):
    A, b, _ = ill_posed(200, 200, decay=7, dtype=dtype)
    sketch = rk.GaussianSketch(200, 150)
    f = build(A, b, 35, orthogonalize=policy, exact=exact, sketch=sketch)
    assert distance(f.U @ f.M, A @ f.V[:, :35]) < 1e-12
    assert distance(f.beta * f.U[:, 0], b) < 1e-13
    assert not f.M.tril(-2).any()
    if build is rk.golub_kahan:
        assert distance(f.V @ f.T, A.mH @ f.U) < 1e-12 and not f.T.tril(-1).any()
    else:
        assert f.H is f.M
    metric = (
        torch.eye(200, dtype=dtype) if exact or policy == "full" else sketch_matrix(sketch, dtype)
    )
    for basis in (f.U, f.V):
        assert distance((metric @ basis).mH @ metric @ basis, torch.eye(36)) < 1e-12


@pytest.mark.parametrize("method", ["lsqr", "cgls", "lsmr"])
@pytest.mark.parametrize("sketch", ["auto", "srht", "hadamard", "gaussian", "sparse"])
def test_singular_value_estimates(sketch, method):
    A, b, _ = ill_posed(300, 200, decay=10)
    options = {"orthogonalize": "sketched", "sketch": sketch, "sketch_size": (0.5, 120)}
    found = rk.golub_kahan(A, b, 30, **options).singular_values(method)
    assert distance(found[:8], torch.linalg.svdvals(A)[:8]) < 1e-9
