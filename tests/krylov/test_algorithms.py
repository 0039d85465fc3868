"""The paper's two algorithms line by line, and the stages of the adaptive policy."""

import pytest
import torch

import torch_randkrylov as rk
from tests.support import (
    dense,
    distance,
    ill_posed,
    iterate,
    photograph,
    randn,
    sketch_matrix,
    tikhonov,
)
from torch_randkrylov.krylov.basis import Basis
from torch_randkrylov.operators.sketches.selection import resolve_size
from torch_randkrylov.operators.sketches.srht import FoldedSRHT


def gram_schmidt(vector, sketch, Q, S):
    """Lines 12 to 17 of Algorithm 2, on lists of columns."""
    s = sketch(vector)
    column = torch.stack([each @ s for each in S]) if S else s[:0]
    for weight, q, known in zip(column, Q, S, strict=True):
        vector, s = vector - weight * q, s - weight * known
    Q.append(vector / s.norm()), S.append(s / s.norm())
    return torch.cat([column, s.norm()[None]])


def algorithm_2(forward, adjoint, b, data_sketch, image_sketch, K):
    U, S, V, P = [], [], [], []
    M, T = b.new_zeros(K + 1, K), b.new_zeros(K + 1, K + 1)
    (beta,) = gram_schmidt(b, data_sketch, U, S)
    T[:1, 0] = gram_schmidt(adjoint(U[0]), image_sketch, V, P)
    for k in range(K):
        M[: k + 2, k] = gram_schmidt(forward(V[k]), data_sketch, U, S)
        T[: k + 2, k + 1] = gram_schmidt(adjoint(U[k + 1]), image_sketch, V, P)
    return torch.stack(U, 1), torch.stack(V, 1), M, T, beta


def algorithm_1(A, b, sketch, K):
    Q, S, H = [], [], b.new_zeros(K + 1, K)
    (beta,) = gram_schmidt(b, sketch, Q, S)
    for k in range(K):
        H[: k + 2, k] = gram_schmidt(A @ Q[k], sketch, Q, S)
    return torch.stack(Q, 1), H, beta


def minimizer(matrix, first, lam):
    return torch.linalg.solve(
        matrix.T @ matrix + lam**2 * torch.eye(matrix.shape[1]).double(), first * matrix[0]
    )


def test_the_randomized_methods_equal_a_literal_algorithm_2():
    A, b, _ = ill_posed(150, 120, decay=1)
    sketches, K, lam = (rk.SRHT(150, 70), rk.SRHT(120, 60, seed=1)), 12, 0.25
    U, V, M, T, beta = algorithm_2(A.mv, A.T.mv, b, *sketches, K)
    galerkin = T[:K] @ M + lam**2 * torch.eye(K)
    wanted = {
        "rlsqr": minimizer(M, beta, lam),
        "rlsmr": minimizer(T @ M, beta * T[0, 0], lam),
        "rcgls": torch.linalg.inv(galerkin)[:, 0] * beta * T[0, 0],
    }
    for method, z in wanted.items():
        result = rk.solve(A, b, method, lam, K, 0, exact=False, sketch=sketches, keep_basis=True)
        found = result.factorization
        assert distance(result.x, V[:, :K] @ z) < 1e-10
        assert max(map(distance, (found.U, found.V, found.M, found.T), (U, V, M, T))) < 1e-10
        assert result.sketched_steps == K and result.plan.sketch_sizes == (70, 60)


@pytest.mark.parametrize("policy", ["sketched", "rgs"])
@pytest.mark.parametrize("decay, lam", [(1.5, 0.2), (4, 1e-3), (12, 1e-4)])
def test_the_deferred_pass_gives_algorithm_2s_iterate_as_orthogonality_is_lost(decay, lam, policy):
    A, b, _ = ill_posed(300, 240, decay)
    sketches, K = (rk.SRHT(300, 200), rk.SRHT(240, 180, seed=1)), 40
    _, V, M, _, beta = algorithm_2(A.mv, A.T.mv, b, *sketches, K)
    options = {"exact": False, "sketch": sketches, "orthogonalize": policy}
    result = rk.solve(A, b, "rlsqr", lam, K, 0, **options)
    assert distance(result.x, V[:, :K] @ minimizer(M, beta, lam)) < 1e-8
    assert (result.plan.stages[0].name == "short") == (policy == "sketched")


@pytest.mark.slow
@pytest.mark.parametrize("method", ["gmres", "rgmres"])
def test_gmres_says_when_it_has_stalled(method):
    truth, shake = photograph(size=48).double(), torch.zeros(9, 9).double()
    shake[[2, 3, 4, 5, 5, 5], [2, 2, 3, 4, 5, 6]] = 1 / 6
    A = rk.Blur(shake, truth.shape)
    b = A(truth) + (noise := 0.01 * randn(48, 48))
    with pytest.warns(rk.AccuracyWarning, match="stalled"):
        result = rk.solve(A, b, method)
    assert result.stop_reason == rk.StopReason.STALLED
    assert distance(result.x, tikhonov(dense(A), b.flatten(), result.lam)) > 0.1
    A = rk.Blur(rk.gaussian_psf(1.0).double(), truth.shape)
    assert rk.solve(A, A(truth) + noise, method).stop_reason == rk.StopReason.CONVERGED


def test_rgmres_equals_a_literal_algorithm_1():
    A, b, _ = ill_posed(120, 120, decay=1)
    sketch = rk.SRHT(120, 60)
    Q, H, beta = algorithm_1(A, b, sketch, 12)
    result = rk.solve(A, b, "rgmres", 0, 12, 0, exact=False, sketch=sketch)
    assert distance(result.x, Q[:, :12] @ minimizer(H, beta, 0)) < 1e-10
    assert result.plan.stages == (("sketched", 12, 0),)


def test_rlsqr_with_its_own_sketch_equals_algorithm_2_on_a_large_image():
    shape, K = (380, 370), 10
    A, b = rk.Blur(rk.gaussian_psf(1.5).double(), shape), randn(*shape).cumsum(0)
    size = resolve_size(None, b.numel(), K)
    sketches = FoldedSRHT(b.numel(), size, 0), FoldedSRHT(b.numel(), size, 2)
    maps = (lambda v, f=f: f(v.view(shape)).flatten() for f in (A, A.adjoint))
    _, V, M, _, beta = algorithm_2(*maps, b.flatten(), *sketches, K)
    result = rk.solve(A, b, "rlsqr", 0.05, K, 0, exact=False)
    assert distance(result.x, V[:, :K] @ minimizer(M, beta, 0.05)) < 1e-9
    assert result.residual.item() == pytest.approx((A(result.x) - b).norm().item())
    assert (
        distance(rk.solve(A, b, "rlsqr", 0.05, K, 0).x, rk.solve(A, b, "lsqr", 0.05, K, 0).x) < 1e-9
    )


@pytest.mark.parametrize("length", [4096 * 32, 4096 * 33 + 7])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_gram_matrices_of_long_vectors(dtype, length):
    vectors = randn(18, 2, length, dtype=dtype)
    basis = Basis(2, length, vectors, 18)
    for vector in vectors:
        basis.append().copy_(vector)
    wanted = torch.einsum("ibn,jbn->bij", vectors.conj(), vectors)
    assert distance(basis.gram(5).triu(-5), wanted[..., 5:].triu(-5)) < 1e-12


@pytest.mark.parametrize("n", [9000, 1 << 16, 200_001, 1 << 20])
def test_the_fold_is_the_signed_sum_of_the_blocks(n):
    sketch, v = FoldedSRHT(n, 50), randn(2, n)
    folded = torch.zeros(2, sketch.width).double()
    folded.index_add_(1, torch.arange(n) % sketch.width, v * sketch.signs)
    assert distance(sketch(v), sketch.inner(folded)) < 1e-12


@pytest.mark.parametrize(
    "method, decay, steps, options, stages",
    [
        ("lsqr", 0.3, 12, {}, ["short"]),
        ("lsqr", 1, 30, {}, ["short", "reopened"]),
        ("lsqr", 4, 30, {}, ["short", "reopened", "shortened"]),
        ("lsqr", 25, 30, {}, ["short", "shortened", "sketched"]),
        ("lsqr", 25, 30, {"sketch_size": 2}, ["short", "shortened", "sketched", "full"]),
        ("gmres", 1, 30, {}, ["sketched"]),
        ("gmres", 1, 30, {"sketch_size": 9}, ["sketched", "full"]),
    ],
)
def test_the_adaptive_policy_goes_only_as_far_as_it_must(method, decay, steps, options, stages):
    A, b, _ = ill_posed(100, 100, decay)
    result = rk.solve(A, b, method, 0.01, steps, 0, **options)
    assert distance(result.x, iterate(A, b, 0.01, steps, method)) < 1e-8
    ran = {stage.name: stage for stage in result.plan.stages}
    assert list(ran) == stages and sum(stage.steps for stage in ran.values()) == steps
    assert result.sketched_steps == (ran["sketched"].steps if "sketched" in ran else 0)
    assert "full" not in ran or ran["sketched"].repeated > 0
    assert bool(result.plan.sketch_sizes) == ("sketched" in ran)


@pytest.mark.parametrize("exact", [True, False])
@pytest.mark.parametrize("method", ["rlsqr", "rgmres"])
def test_the_distortion_is_that_of_the_krylov_space(method, exact):
    A, b, _ = ill_posed(200, 200, decay=1)
    sketch, seen = rk.SRHT(200, 80), []
    options = {"sketch": sketch, "callback": lambda p: seen.append(p.distortion)}
    found = rk.solve(
        A, b, method, 0.1, 10, 0, exact=exact, keep_basis=True, **options
    ).factorization
    for step in (1, 5, 10):
        bases = (torch.linalg.qr(Q[:, :step]).Q for Q in (found.U, found.V))
        values = torch.cat([torch.linalg.svdvals(sketch_matrix(sketch) @ Q) for Q in bases])
        assert seen[step - 1].item() == pytest.approx(values.log().abs().max().exp().item())
    assert rk.solve(A, b, max_iter=4, callback=lambda p: p.distortion is not None).iterations == 4


def test_sketched_iterates_report_true_norms_that_nobody_watched():
    A, b, x = ill_posed(300, 200, decay=1)
    options = {"max_iter": 14, "tol": 0, "exact": False}
    for lam in (0.1, "gcv", rk.Optimal(x)):
        seen = []
        rk.solve(A, b, "rlsqr", lam, callback=lambda p, to=seen: to.append(p.x), **options)
        residuals = (torch.stack(seen) @ A.T - b).norm(dim=1)
        assert distance(rk.solve(A, b, "rlsqr", lam, **options).history.residual, residuals) < 1e-9
