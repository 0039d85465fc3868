"""Total variation for rays, against the minimizer of a dense primal-dual iteration."""

import numpy as np
import pytest
import torch

import torch_randkrylov as rk
from tests.phantoms import noisy, sinogram
from tests.support import dense, distance, randn

pytestmark = pytest.mark.slow

DEGREES = np.arange(0, 180, 9.0)
OPTIONS = {"penalty": "tv", "precondition": "ramp"}


def minimizer(matrix, b, lam, nonnegative, side=16):
    """Of ‖Ax − b‖² + λ² TV(x), by the method of Chambolle and Pock."""
    step = torch.diag(torch.ones(side - 1), 1).double() - torch.eye(side)
    step[-1], same = 0, torch.eye(side).double()
    D, tau = torch.stack([torch.kron(step, same), torch.kron(same, step)]), 0.02
    resolvent = torch.linalg.inv(torch.eye(side**2) + 2 * tau * matrix.T @ matrix)
    x = ahead = bound = torch.zeros(side**2).double()
    dual, back = torch.zeros(2, side**2).double(), 2 * matrix.T @ b
    for _ in range(4000):
        dual = dual + D @ ahead / (10 * tau)
        dual = dual / (dual.norm(dim=0) / lam**2).clamp(min=1)
        bound = (bound + ahead / (10 * tau)).clamp(max=0) * nonnegative
        last, x = x, resolvent @ (x + tau * (back - D.flatten(0, 1).T @ dual.flatten() - bound))
        ahead = 2 * x - last
    return x


@pytest.mark.parametrize("nonnegative", [False, True])
@pytest.mark.parametrize("model", ["exact", "fourier"])
def test_it_reaches_the_minimizer(model, nonnegative):
    A = rk.Projector.parallel_beam(16, DEGREES, 24, model=model)
    b = torch.tensor(noisy(sinogram(16, DEGREES, 24), 0.1))
    result = rk.solve(A, b, lam=1.5, nonnegative=nonnegative, max_iter=500, **OPTIONS)
    assert distance(result.x, minimizer(dense(A), b.flatten(), 1.5, nonnegative)) < 3e-3
    assert result.stop_reason is rk.StopReason.CONVERGED and result.plan.preconditioner == "ramp"
    assert distance(result.residual, (A(result.x) - b).norm()) < 1e-2


def test_its_gradient_follows_finite_differences():
    A = rk.Projector.parallel_beam(16, DEGREES, 24)
    b = torch.tensor(noisy(sinogram(16, DEGREES, 24), 0.1))

    def loss(t):
        given = {"lam": 1.5 + t[0], "tol": 1e-7, "max_iter": 1500}
        return rk.solve(A, b + t[1] * randn(20, 24), **given, **OPTIONS).x.square().sum()

    at, steps = torch.zeros(2).double().requires_grad_(), 1e-3 * torch.eye(2).double()
    wanted = [float(loss(each) - loss(-each)) / 2e-3 for each in steps]
    assert torch.autograd.grad(loss(at), at)[0].tolist() == pytest.approx(wanted, 0.05)
