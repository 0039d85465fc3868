"""General penalties and constraints against independent solvers."""

import numpy as np
import pytest
import scipy.optimize
import torch

import torch_randkrylov as rk
from tests.support import dense, distance, photograph, randn, tikhonov
from torch_randkrylov.imaging.problems import add_noise, layered_earth, star_field


def difference_matrices(shape, dims):
    n = int(np.prod(shape))
    images = torch.eye(n, dtype=torch.float64).reshape(n, *shape)
    steps = [images.diff(dim=d, append=images.narrow(d, -1, 1)) for d in range(-dims, 0)]
    return torch.stack([step.reshape(n, n).T for step in steps])


def small_problem(shape=(12, 12), psf_dims=2):
    A = rk.Blur(rk.gaussian_psf(1.0, size=5, ndim=psf_dims).double(), shape)
    x = (randn(*shape).cumsum(-1).cumsum(-2) > 1).double()
    return A, dense(A), add_noise(A(x), 0.05)[0]


def primal_dual(A, b, L, weight, groups, lower=None):
    """Chambolle-Pock for ‖Ax − b‖² + weight · Σ‖(Lx)_group‖, run to convergence."""
    x, dual = torch.zeros(A.shape[1]).double(), torch.zeros(len(L)).double()
    fit, step = torch.zeros_like(b), 0.95 / torch.linalg.matrix_norm(torch.cat([A, L]), 2)
    ahead = x
    for _ in range(6000):
        fit = (fit + step * (A @ ahead - b)) / (1 + step / 2)
        dual = (dual + step * L @ ahead).view(groups, -1)
        dual = (dual / (dual.norm(dim=0) / weight).clamp(min=1)).flatten()
        new = x - step * (A.T @ fit + L.T @ dual)
        new = new if lower is None else new.clamp(min=lower)
        ahead, x = 2 * new - x, new
    return x


@pytest.mark.parametrize("method", ["lsqr", "lsmr", "cgls"])
@pytest.mark.parametrize("penalty", ["gradient", "laplacian", "matrix"])
def test_general_form_reaches_the_dense_minimizer(penalty, method):
    A, matrix, b = small_problem()
    G, prior, weights = (
        difference_matrices((12, 12), 2).flatten(0, 1),
        randn(12, 12),
        randn(12, 12, seed=4).abs(),
    )
    L = {"gradient": G, "laplacian": G.T @ G, "matrix": randn(150, 144) / 12}[penalty]
    options = {"penalty": L if penalty == "matrix" else penalty, "prior": prior, "weights": weights}
    x = rk.solve(A, b, method, 0.3, 300, **options).x
    w = weights.flatten()
    wanted = prior.flatten() + tikhonov(w[:, None] * matrix, w * (b - A(prior)).flatten(), 0.3, L)
    assert distance(x, wanted) < 1e-8


@pytest.mark.parametrize("nonnegative", [False, True])
@pytest.mark.parametrize(
    "penalty, shape, dims",
    [("tv", (12, 12), 2), ("tv", (3, 7, 8), 2), ("tv", (5, 5, 6), 3), ("l1", (12, 12), 2)],
)
@pytest.mark.slow
def test_reweighting_reaches_the_primal_dual_objective(penalty, shape, dims, nonnegative):
    A, matrix, b = small_problem(shape, dims)
    L, groups = torch.eye(matrix.shape[1]).double(), 1
    if penalty == "tv":
        L, groups = (
            difference_matrices(shape, dims).flatten(0, 1),
            dims * int(np.prod(shape[:-dims])),
        )

    def objective(x):
        return (matrix @ x - b.flatten()).square().sum() + 0.04 * (L @ x).view(groups, -1).norm(
            dim=0
        ).sum()

    best = objective(primal_dual(matrix, b.flatten(), L, 0.04, groups, 0 if nonnegative else None))
    x = rk.solve(A, b, lam=0.2, penalty=penalty, nonnegative=nonnegative, max_iter=400).x
    assert objective(x.flatten()) == pytest.approx(best.item(), rel=1e-3)
    assert x.min() >= 0 or not nonnegative


@pytest.mark.parametrize("penalty", [None, "gradient"])
@pytest.mark.parametrize("prior", [0.0, 0.3])
def test_nonnegative_equals_nnls(prior, penalty):
    A, matrix, b = small_problem()
    L = 0.05 * (
        torch.eye(144).double()
        if penalty is None
        else difference_matrices((12, 12), 2).flatten(0, 1)
    )
    wanted, _ = scipy.optimize.nnls(
        torch.cat([matrix, L]), torch.cat([b.flatten(), prior * L.sum(1)])
    )
    x = rk.solve(A, b, lam=0.05, prior=prior, penalty=penalty, nonnegative=True, max_iter=1000).x
    assert x.min() == 0 and distance(x, wanted) < 1e-5


@pytest.mark.parametrize(
    "options", [{"penalty": "tv"}, {"penalty": "gradient"}, {"nonnegative": True}]
)
def test_discrepancy_finds_the_lam_whose_minimizer_has_that_residual(options):
    A, _, b = small_problem()
    found = rk.solve(
        A, b, lam=rk.Discrepancy(0.08 * b.norm(), tau=1), max_iter=400, tol=1e-6, **options
    )
    again = rk.solve(A, b, lam=found.lam, max_iter=400, **options)
    for result in (found, again):
        assert (A(result.x) - b).norm() / b.norm() == pytest.approx(0.08, rel=0.01)


@pytest.mark.parametrize("lam", [0.2, "auto"])
@pytest.mark.parametrize("options", [{"penalty": "tv"}, {"penalty": "l1"}, {"nonnegative": True}])
def test_a_batch_equals_its_samples_at_any_scale(options, lam):
    A, _, b = small_problem()
    data = torch.stack([b, 0 * b, 3 * b.T])
    together = rk.solve(A, data, lam=lam, max_iter=20, **options)
    assert not together.x[1].any() and together.stop_reason[1] is rk.StopReason.ZERO_DATA
    for i in (0, 2):
        assert (
            distance(together.x[i], rk.solve(A, data[i], lam=lam, max_iter=20, **options).x) < 1e-5
        )
    for scale in (1e-12, 1e12) if lam == "auto" else ():
        assert (
            distance(
                rk.solve(A, scale * b.float(), max_iter=20, **options).x / scale, together.x[0]
            )
            < 0.05
        )


@pytest.mark.parametrize(
    "scene, options, gain",
    [
        ("earth", {"penalty": "tv"}, 0.6),
        ("earth", {"penalty": "gradient"}, 1.0),
        ("earth", {"nonnegative": True}, 0.9),
        ("stars", {"penalty": "l1"}, 0.6),
        ("stars", {"penalty": rk.Sparsity(0.5)}, 0.6),
        ("stars", {"nonnegative": True}, 0.8),
    ],
)
def test_the_right_penalty_beats_plain_tikhonov_with_automatic_lam(scene, options, gain):
    if scene == "earth":
        A, x = rk.RayTracing.parallel_beam(48, range(0, 180, 10), 69), layered_earth(48)
    else:
        A, x = rk.Blur(rk.gaussian_psf(1.5), (64, 64)), star_field(64)
    b, _ = add_noise(A(x), 0.03)
    assert distance(rk.solve(A, b, **options).x, x) < gain * distance(rk.solve(A, b).x, x)


def test_masked_pixels_may_hold_anything():
    x = photograph(size=64)
    A, alive = rk.Blur(rk.gaussian_psf(1.5), x.shape), randn(64, 64) > -1.5
    b, _ = add_noise(A(x), 0.01)
    masked = rk.solve(A, torch.where(alive, b, torch.nan), weights=alive)
    assert torch.equal(masked.x, rk.solve(A, torch.where(alive, b, 1e6), weights=alive).x)
    assert distance(masked.x, x) < 1.3 * distance(rk.solve(A, b).x, x)
