"""The steps' own gradient from V alone, as ``gradients.unrolled`` has it, but on the device."""

import torch
from torch import Tensor

from ..core.tensors import nonzero
from ..gradients.sources import Totals
from ..methods.base import Metric
from ..operators.products import Products
from .bases import Factors, combined, dots, project_out, projected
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
    of_x, of_t = (each - combined(V, dots(V, each)) for each in (grad + of_x, of_t))
    # AᴴA V = V H, and Aᴴb is the first of these lengths times v₁.
    H, y = M.mT @ M, y.conj()
    lengths = torch.cat([M[:, :1, 0] * factors.beta, H.diagonal(-1, 1, 2)], 1)
    reciprocals = (lengths != 0) / nonzero(lengths)
    later: list[Tensor] = []
    for j in reversed(range(count)):
        cotangent = (of_x * z[:, j, None]).addcmul_(of_t, y[:, j, None])
        if later:
            with torch.enable_grad():
                pulled = A.normal(later[0])
            totals.add(pulled, V[:, j])
            cotangent += pulled
        for column, vector in enumerate(later, j):
            cotangent.addcmul_(vector, H[:, j, column, None], value=-1)
        # Within the space it is zero but for rounding, which the recurrence would amplify.
        project_out(V[:, : j + 1], cotangent)
        later = [cotangent.mul_(reciprocals[:, j, None]), *later[:1]]
    with torch.enable_grad():
        start = A.adjoint(b).flatten(1)
    totals.add(start, later[0])
