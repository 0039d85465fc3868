"""The steps' own gradient from V alone, with the small systems on the device."""

import torch
from torch import Tensor

from ..gradients.sources import Totals
from ..gradients.unrolled import KrylovSpace, backward_through_basis
from ..krylov.basis import Basis
from ..methods.base import Metric
from ..operators.products import Products
from .bases import Factors, combined, dots, projected
from .job import Steps


def add_gradients(
    steps: Steps,
    A: Products,
    b: Tensor,
    lam: Tensor,
    factors: Factors,
    grad: Tensor,
    totals: Totals,
) -> None:
    V, M, count = factors.V[:, :-1], factors.M, steps.number
    z, R = projected(factors, lam.detach(), steps.form)
    y = torch.cholesky_solve(dots(V, grad)[..., None], R.to(grad.dtype), upper=True)[..., 0]
    x, t = (combined(V, weights).requires_grad_() for weights in (z, y))
    with torch.enable_grad():
        misfit = b - A.forward(x).flatten(1)
        total = steps.method.optimality(A, Metric(), t, x, misfit, lam.square()[:, None]).sum()
    of_x, of_t = totals.add(total, also=(x, t))
    del x, t, misfit, total
    # AᴴA V = V MᴴM, and Aᴴb is the first of these lengths times v₁.
    H, basis = M.mT @ M, Basis.of([V.transpose(0, 1)], count)
    space = KrylovSpace(basis, H, M[:, 0, 0] * factors.beta[:, 0], M.diagonal(0, 1, 2) != 0)
    backward_through_basis(space, A, b, [(grad + of_x, z), (of_t.clone(), y)], totals)
