"""The gradient of the steps from V alone, with the small systems on the device."""

import torch
from torch import Tensor

from ...core.modes import may_be_true
from ...krylov.basis import Basis
from ...krylov.methods.base import Method, Metric
from ...operators.products import Products
from ..gradients.implicit import is_solved
from ..gradients.sources import Totals
from ..gradients.unrolled import KrylovSpace, backward_through_basis
from .bases import DeviceFactors, combined, dots, projected
from .converged import deflation, is_minimizer, solve_with_basis, without_converged_steps
from .job import Steps


def add_gradients(
    steps: Steps,
    A: Products,
    b: Tensor,
    lam: Tensor,
    factors: DeviceFactors,
    grad: Tensor,
    totals: Totals,
) -> None:
    def add_direct(method: Method, t: Tensor, x: Tensor, *also: Tensor) -> list[Tensor]:
        with torch.enable_grad():
            misfit = b - A.forward(x).flatten(1)
            total = method.optimality(A, Metric(), t, x, misfit, lam.square()[:, None]).sum()
        return totals.add(total, also=also)

    V, z = factors.V[:, :-1], projected(factors, lam, steps.form)[0]
    x = combined(V, z)
    is_implicit = is_minimizer(steps, A, b, lam, factors, z, x)[:, None]
    if may_be_true(is_implicit):
        system, right = steps.converged.system(A, lam), grad * is_implicit
        t, residual = solve_with_basis(steps, system, right, V, *deflation(steps, factors, lam))
        # Where so many steps do not solve this system, the steps' own gradient is the better one.
        is_implicit = is_implicit & is_solved(residual, t, right, lam)[:, None]
        add_direct(steps.converged, torch.where(is_implicit, t, 0), x)
    if not may_be_true(~is_implicit):
        return
    grad, factors = grad * ~is_implicit, without_converged_steps(factors, z)
    M, (z, R) = factors.M, projected(factors, lam, steps.form)
    taken = M.diagonal(0, 1, 2) != 0
    y = torch.cholesky_solve((dots(V, grad) * taken)[..., None], R.to(grad.dtype), upper=True)
    x, t = x.requires_grad_(), combined(V, y[..., 0]).requires_grad_()
    of_x, of_t = add_direct(steps.method, t, x, x, t)
    del x, t
    # AᴴA V = V MᴴM, and Aᴴb is the first of these lengths times v₁.
    basis = Basis.of([V.transpose(0, 1)], steps.number)
    space = KrylovSpace(basis, M.mT @ M, M[:, 0, 0] * factors.beta[:, 0], taken)
    backward_through_basis(space, A, b, [(grad + of_x, z), (of_t.clone(), y[..., 0])], totals)
