"""Every method against its definition, SciPy and IR Tools."""

import numpy as np
import pytest
import scipy.sparse.linalg
import torch

import torch_randkrylov as rk
from tests.support import (
    METHODS,
    POLICIES,
    allows_ignored_options,
    distance,
    ill_posed,
    iterate,
    krylov_basis,
    randn,
    reference,
    sketch_matrix,
    tikhonov,
)

DTYPES = [torch.float64, torch.complex128]


def problem_for(method, dtype=torch.float64):
    return ill_posed(90 if method == "gmres" else 120, 90, decay=1, dtype=dtype)


@pytest.mark.parametrize("dtype", [*DTYPES, torch.float32, torch.complex64])
@pytest.mark.parametrize("lam", [0.0, 0.2])
@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize("method", METHODS)
def test_exact_finish_gives_the_classical_iterate(method, policy, lam, dtype):
    A, b, _ = problem_for(method, torch.promote_types(dtype, torch.float64))
    options = {"lam": lam, "max_iter": 14, "tol": 0, "orthogonalize": policy}
    if (method, policy) == ("gmres", "none"):
        with pytest.raises(ValueError, match="no short recurrence"):
            rk.solve(A, b, method, **options)
        return
    result = rk.solve(A.to(dtype), b.to(dtype), method, **options)
    assert result.x.dtype == dtype and result.iterations == 14
    assert distance(result.x, iterate(A, b, lam, 14, method)) < (1e-10 if dtype in DTYPES else 1e-4)
    assert result.residual == pytest.approx((A @ result.x.to(A) - b).norm().item(), rel=1e-3)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("lam", [0.0, 0.2])
@pytest.mark.parametrize("policy", ["sketched", "adaptive"])
@pytest.mark.parametrize("method", METHODS)
def test_sketched_iterates_satisfy_table_1(method, policy, lam, dtype):
    A, b, _ = problem_for(method, dtype)
    sketches = rk.SRHT(len(A), 60, seed=1), rk.SRHT(90, 50, "hadamard", seed=2)
    seen = []
    result = rk.solve(
        A,
        b,
        method,
        lam,
        12,
        0,
        None,
        policy,
        False,
        sketch=sketches,
        callback=lambda p: seen.append(p.x),
    )
    matrices = [sketch_matrix(sketch, dtype) for sketch in sketches]
    assert len(seen) == 12
    for step, x in enumerate(seen, 1):
        assert distance(x, iterate(A, b, lam, step, method, *matrices)) < 1e-10
        assert result.history.residual[step - 1] == pytest.approx((A @ x - b).norm().item())
    assert distance(result.x, iterate(A, b, lam, 12, method)) > 1e-3


def test_damped_sketched_lsqr_runs_on_the_stacked_system():
    A, b, _ = problem_for("lsqr")
    sketches = rk.SRHT(210, 80), rk.SRHT(90, 50)
    x = rk.solve(A, b, lam=0.3, max_iter=9, tol=0, exact=False, damped=True, sketch=sketches).x
    V, S = krylov_basis(A, b, 9, "lsqr"), sketch_matrix(sketches[0])
    wanted = torch.linalg.lstsq(S @ torch.cat([A @ V, 0.3 * V]), S[:, :120] @ b[:, None]).solution
    assert distance(x, V @ wanted) < 1e-10


@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize("method", ["lsqr", "lsmr"])
@pytest.mark.parametrize("steps", [1, 5, 15])
@allows_ignored_options
def test_damped_agrees_with_scipy(method, policy, steps):
    A, b, _ = problem_for(method)
    limit = {"iter_lim" if method == "lsqr" else "maxiter": steps}
    peer = getattr(scipy.sparse.linalg, method)
    wanted = peer(A.numpy(), b.numpy(), damp=0.3, atol=0, btol=0, conlim=0, **limit)[0]
    x = rk.solve(A, b, method, 0.3, steps, 0, orthogonalize=policy, damped=True).x
    assert distance(x, wanted) < 1e-10


def test_gmres_agrees_with_scipy_and_needs_no_adjoint():
    A, b, _ = problem_for("gmres")
    forward_only = scipy.sparse.linalg.LinearOperator(A.shape, matvec=A.numpy().dot)
    wanted, _ = scipy.sparse.linalg.gmres(A.numpy(), b.numpy(), restart=20, maxiter=1, rtol=0)
    assert distance(rk.solve(forward_only, b, "gmres", 0, 20, 0).x, wanted) < 1e-10
    assert rk.solve(forward_only, b, "gmres").x.isfinite().all()
    with pytest.raises(TypeError, match="no adjoint"):
        rk.solve(forward_only, b)


@pytest.mark.parametrize("policy", ["adaptive", "sketched", "full"])
def test_iterates_are_those_of_ir_tools(policy):
    data = reference("seismic32.mat")
    A, b, truth = data["A"], data["b"].ravel(), data["x_true"].ravel()
    for column, steps in enumerate([1, 5, 10, 30]):
        result = rk.solve(A, b, lam=3, max_iter=steps, tol=0, orthogonalize=policy, x_true=truth)
        assert distance(result.x, data["lsqr_lam3_x"][:, column]) < 1e-9
    np.testing.assert_allclose(result.history.error, data["lsqr_lam3_err"].ravel(), rtol=1e-9)


@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize("seed", range(12))
@allows_ignored_options
def test_random_problems_converge_to_the_minimizer(seed, policy):
    random = np.random.default_rng(seed)
    m, n = random.integers(1, 70, 2)
    dtype = DTYPES[seed % 2]
    A, b, _ = ill_posed(m, n, random.uniform(0, 14), seed, dtype)
    lam, prior = 10 ** random.uniform(-2, 0), randn(n, seed=seed + 9, dtype=dtype)
    method = METHODS[seed % 3]
    x = rk.solve(A, b, method, lam, 600, prior=prior, orthogonalize=policy, damped=True).x
    assert distance(x, prior + tikhonov(A, b - A @ prior, lam)) < 1e-8


@pytest.mark.parametrize("method", METHODS)
def test_plain_methods_stop_at_the_first_step_within_the_noise(method):
    A = rk.Blur(rk.gaussian_psf(1.5).double(), (24, 24))
    noise = 0.01 * randn(24, 24, seed=1)
    b = A(randn(24, 24).cumsum(0) / 5) + noise
    result = rk.solve(A, b, method, lam=0, stop=rk.Discrepancy(noise.norm()))
    assert result.stop_reason is rk.StopReason.DISCREPANCY
    assert (A(result.x) - b).norm() <= 1.01 * noise.norm() < result.history.residual[-2]


@pytest.mark.parametrize("policy", POLICIES[:3])
@pytest.mark.parametrize("shape", [(9, 7), (12, 30), (25, 25)])
@pytest.mark.parametrize("method", METHODS[:3])
@allows_ignored_options
def test_exhausting_the_space_gives_the_minimizer_to_rounding(method, shape, policy):
    A, b, _ = ill_posed(*shape, decay=1)
    result = rk.solve(A, b, method, 0.1, 99, 0, orthogonalize=policy, damped=True)
    assert result.stop_reason is rk.StopReason.EXACT
    assert distance(result.x, tikhonov(A, b, 0.1)) < 1e-12


def test_another_lam_costs_no_product():
    A, b, _ = problem_for("lsqr")
    operator, prior, calls = rk.as_operator(A), randn(90), []
    operator.register_forward_hook(lambda *_: calls.append(1))
    result = rk.solve(operator, b, "lsmr", "gcv", 15, 0, prior, keep_basis=True)
    before = len(calls)
    path = result.lam_path([0.0, 0.1, 1.0])
    assert len(calls) == before > 15
    for x, lam in zip(path, [0.0, 0.1, 1.0], strict=True):
        assert distance(x, prior + iterate(A, b - A @ prior, lam, 15, "lsmr")) < 1e-9
    with pytest.raises(ValueError, match="keep_basis=True"):
        rk.solve(A, b).at_lam(0.1)
