"""The solve and its implicit system, as plain tensor operations that any transform can follow."""

import torch
from torch import Tensor

from ...core.modes import is_traced, may_be_true
from ...core.spaces import scale_of
from ...core.tensors import Map, Shape, inner
from ...krylov.methods.base import Metric
from .bases import Factors, bidiagonalized, combined, projected, sketched
from .filters import inverse_on_data
from .job import Parts, Steps


def conjugate_gradients(
    system: Map, right: Tensor, steps: int, inverse: Map | None
) -> tuple[Tensor, Tensor]:
    """The solution and its residual. Once that is rounding, the steps have length zero."""
    scale = scale_of(right.detach())
    residual = right / scale
    direction = residual if inverse is None else inverse(residual)
    energy, solution = inner(residual, direction), torch.zeros_like(residual)
    least = torch.finfo(right.dtype).eps ** 2 * energy.detach()

    def ratio(top: Tensor, bottom: Tensor) -> Tensor:
        is_spent = (energy <= least) | (bottom <= 0)
        return torch.where(is_spent, 0, top / torch.where(is_spent, 1, bottom))[:, None]

    for step in range(steps):
        product = system(direction)
        length = ratio(energy, inner(direction, product))
        solution = torch.addcmul(solution, direction, length)
        residual = torch.addcmul(residual, product, length, value=-1)
        if step == steps - 1 or not may_be_true(length != 0):
            break
        descent = residual if inverse is None else inverse(residual)
        earlier, energy = energy, inner(residual, descent)
        direction = torch.addcmul(descent, direction, ratio(energy, earlier))
    return solution * scale, residual * scale


def factors_of(steps: Steps, parts: Parts, b: Tensor, is_recorded: bool) -> Factors:
    if parts.sketches:
        return sketched(parts.A, b, steps.number, parts.sketches, steps.exact)
    return bidiagonalized(parts.A, b, steps.number, steps.form != "lsqr", is_recorded)


def iterate(steps: Steps, factors: Factors, lam: Tensor) -> Tensor:
    return combined(factors.V[:, :-1], projected(factors, lam, steps.form)[0])


def solution(steps: Steps, parts: Parts, batch: Shape, b: Tensor, lam: Tensor) -> Tensor:
    """For a caller that does not differentiate the steps."""
    if steps.on_data:
        return solve_system(steps, parts, batch, b, lam)
    return iterate(steps, factors_of(steps, parts, b, is_traced()), lam)


def solve_system(steps: Steps, parts: Parts, batch: Shape, right: Tensor, lam: Tensor) -> Tensor:
    """With the matrix that the exact ``solution`` satisfies."""
    A, shift = parts.A, lam.square()[:, None]
    if not steps.on_data:
        return conjugate_gradients(steps.converged.system(A, lam), right, steps.number, None)[0]

    def system(y: Tensor) -> Tensor:
        return torch.addcmul(A.forward(A.adjoint(y)).flatten(1), y, shift)

    inverse = inverse_on_data(parts.operator, batch, lam, right)
    return conjugate_gradients(system, right, steps.number, inverse)[0]


def optimality(
    steps: Steps, parts: Parts | None, t: Tensor, found: Tensor, b: Tensor, lam: Tensor
) -> Tensor:
    """⟨t, that system's residual⟩. On the data's side, ``parts`` may be left out as a constant."""
    shift = lam.square()[:, None]
    if steps.on_data:
        total = inner(t, b - shift * found).sum()
        return total - inner(parts.A.adjoint(t), parts.A.adjoint(found)).sum() if parts else total
    assert parts is not None
    misfit = b - parts.A.forward(found).flatten(1)
    return steps.converged.optimality(parts.A, Metric(), t, found, misfit, shift).sum()
