import functools

import numpy as np
import pytest
import torch

import torch_randkrylov as rk
from tests.support import METHODS, distance, ill_posed, iterate, photograph, reference
from torch_randkrylov.imaging.problems import add_noise, layered_earth, star_field


@pytest.mark.parametrize("rule, tolerance", [("gcv", 0.01), ("wgcv", 0.02)])
def test_lam_is_that_of_ir_tools(rule, tolerance):
    data = reference("seismic32.mat")
    result = rk.solve(data["A"], data["b"].ravel(), lam=rule, max_iter=30, tol=0)
    wanted = data[f"lsqr_{rule}_lam"].ravel()
    assert result.lam == pytest.approx(wanted[-1], rel=tolerance)
    np.testing.assert_allclose(result.history.lam[4:], wanted[4:], rtol=tolerance)


def blurred_signal(dtype=torch.float64):
    A, _, x = ill_posed(80, 80, decay=3, dtype=dtype)
    A = A @ A.mH
    return A, *add_noise(A @ x, 0.1), x


@pytest.mark.parametrize("exact", [True, False])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("method", METHODS)
def test_discrepancy_and_optimal_meet_their_definitions(method, dtype, exact):
    A, b, noise, x = blurred_signal(dtype)
    sketch = rk.SRHT(80, 60)
    run = functools.partial(rk.solve, A, b, method, max_iter=12, tol=0, exact=exact, sketch=sketch)
    residual = A @ run(lam=rk.Discrepancy(noise, tau=1.5)).x - b
    assert (residual if exact else sketch(residual)).norm() == pytest.approx(1.5 * noise, rel=1e-9)
    best = run(lam=rk.Optimal(x), keep_basis=True)
    errors = [distance(other, x) for other in best.lam_path(torch.logspace(-5, 0, 60))]
    assert best.history.error[-1] <= min(errors) + 1e-7


@pytest.mark.parametrize("weight", [1.0, 0.6])
@pytest.mark.parametrize("method", METHODS)
def test_gcv_minimizes_the_function_with_the_dense_trace(method, weight):
    A, b, _, _ = blurred_signal()
    result = rk.solve(A, b, method, rk.WeightedGCV(weight), 10, 0, keep_basis=True)
    AV = A @ result.factorization.V[:, :10]
    P = AV.T @ A @ A.T @ AV if method == "lsmr" else AV.T @ AV

    def score(lam):
        trace = torch.linalg.solve(P + lam**2 * torch.eye(10), P).trace()
        return (A @ iterate(A, b, lam, 10, method) - b).norm() / (11 - weight * trace)

    assert score(result.lam) <= min(map(score, np.logspace(-5, 0, 50))) * (1 + 1e-7)


def test_discrepancy_at_its_limits():
    A, b, _ = ill_posed(60, 20, noise=0.1)
    assert rk.solve(A, b, lam=rk.Discrepancy(2 * b.norm())).x.norm() < 1e-6
    with pytest.warns(rk.AccuracyWarning, match="noise_norm"):
        assert rk.solve(A, b, lam=rk.Discrepancy(1e-6)).lam == 0


CASES = {
    "gaussian": lambda: (rk.Blur(rk.gaussian_psf(2), (96, 96)), photograph(size=96)),
    "large": lambda: (rk.Blur(rk.motion_psf(11, 20), (256, 256)), photograph("coins", 256)),
    "stars": lambda: (rk.Blur(rk.defocus_psf(3), (96, 96)), star_field(96)),
    "seismic": lambda: (rk.RayTracing.seismic(48, 48, 96), layered_earth(48)),
    "few angles": lambda: (
        rk.RayTracing.parallel_beam(48, range(0, 180, 12), 69),
        layered_earth(48),
    ),
}


@pytest.mark.parametrize("method", ["lsqr", "lsmr"])
@pytest.mark.parametrize("level", [0.003, 0.05])
@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow
def test_auto_is_close_to_the_best_lam(case, level, method):
    A, x = CASES[case]()
    b, _ = add_noise(A(x), level)
    with torch.no_grad():
        best = rk.solve(A, b, method, rk.Optimal(x), tol=0).x
    assert distance(rk.solve(A, b, method).x, x) < 1.12 * distance(best, x)


def test_auto_is_not_stopped_early_by_a_bright_background():
    A, x = CASES["gaussian"]()
    b, _ = add_noise(A(x), 0.01)
    best = rk.solve(A, b + 100, lam=rk.Optimal(x + 100), tol=0).x
    assert distance(rk.solve(A, b + 100).x, x + 100) < 1.1 * distance(best, x + 100)


@pytest.mark.slow
def test_the_papers_seismic_problem():
    x = torch.from_numpy(reference("tectonic256.npz")["x_true"]).float()
    A = rk.RayTracing.seismic(256, 256, 512)
    assert round(len(A.columns) / 1e5) == 389
    b, _ = add_noise(A(x), 0.04)
    result = rk.solve(A, b)
    assert distance(result.x, x) <= 0.17 and result.iterations <= 25
    assert rk.solve(A, b, lam=rk.Optimal(x), tol=0).lam == pytest.approx(30.70, rel=0.1)
    assert distance(rk.solve(A, b, penalty="tv").x, x) <= distance(result.x, x) / 2
