"""``reject_outliers`` against a solve that is told which readings are bad."""

import pytest
import torch

import torch_randkrylov as rk
from tests.support import distance, photograph, randn


def spoilt(b, share, size):
    is_bad = torch.rand(b.shape, generator=torch.Generator().manual_seed(1)) < share
    return b + is_bad * size, is_bad


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128])
@pytest.mark.parametrize("seed", range(3))
def test_it_is_least_squares_without_the_bad_rows(dtype, seed):
    A, x = randn(300, 20, seed=seed, dtype=dtype), randn(2, 20, seed=9, dtype=dtype)
    b, is_bad = spoilt(x @ A.T + 0.01 * randn(2, 300, seed=5, dtype=dtype), 0.05, 30)
    found = rk.solve(A, b, lam=1e-3, reject_outliers=True)
    assert torch.equal(found.outliers, is_bad)
    for i, kept in enumerate(~is_bad):
        assert distance(found.x[i], torch.linalg.lstsq(A[kept], b[i, kept, None])[0][:, 0]) < 1e-3


OPERATORS = {
    "blur": lambda: rk.Blur(rk.gaussian_psf(1.5), (48, 48)),
    "rays": lambda: rk.Projector.parallel_beam(48, range(0, 180, 3), 68),
}


@pytest.mark.parametrize("name", OPERATORS)
@pytest.mark.parametrize("options", [{}, {"penalty": "gradient"}])
def test_images(name, options):
    A, x = OPERATORS[name](), photograph(size=48).float()
    clean = A(x) + 0.01 * A(x).mean() * randn(*A.out_shape).float()
    sound = rk.solve(A, clean, reject_outliers=True, **options)
    assert not sound.outliers.any() and torch.equal(sound.x, rk.solve(A, clean, **options).x)
    b, is_bad = spoilt(clean, 0.01, 3 * clean.max())
    found = rk.solve(A, b, reject_outliers=True, **options)
    assert torch.equal(found.outliers, is_bad) and distance(found.x, x) < 1.1 * distance(sound.x, x)


def test_weights_and_the_gradient_are_those_of_the_last_solve():
    A, weights = randn(200, 10), (randn(200, seed=3) > -1) * 2.0
    b, is_bad = spoilt(A @ randn(10, seed=1) + 0.01 * randn(200, seed=2), 0.05, 30)
    gradients = [
        torch.autograd.grad(rk.solve(A, b.requires_grad_(), lam=0.1, **options).x.sum(), b)[0]
        for options in (
            {"weights": weights, "reject_outliers": True},
            {"weights": weights * ~is_bad},
        )
    ]
    assert torch.allclose(*gradients) and not gradients[0][is_bad].any()


def test_photons_are_judged_by_their_own_noise():
    A, x = OPERATORS["blur"](), 2000 * photograph(size=48).float() ** 3
    b, is_bad = spoilt(torch.poisson(A(x), torch.Generator().manual_seed(0)), 0.003, 5000)
    found = rk.solve(A, b, lam=0.01, noise="poisson", reject_outliers=True)
    assert torch.equal(found.outliers, is_bad)


def test_fixed_steps_refuse_it():
    with pytest.raises(ValueError, match="reject_outliers"):
        rk.Reconstruction(torch.eye(3), lam=1.0, max_iter=2, fixed_steps=True, reject_outliers=True)
