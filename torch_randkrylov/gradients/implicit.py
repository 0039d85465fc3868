"""The backward solve of the implicit gradient."""

import torch
from torch import Tensor

from ..core.spaces import scale_of
from ..core.tensors import Map, inner
from ..core.warnings import AccuracyWarning, warn

# Steps between read-backs.
_BLOCK = 8
# A solve is trusted if its error is surely below the first, or its residual below the second.
_ERROR_BOUND = 0.05
_RESIDUAL = 1e-4


def conjugate_gradients(
    system: Map, right: Tensor, tol: float, limits: Tensor
) -> tuple[Tensor, Tensor]:
    """Solve each sample in at most its limit of steps; return the solution and its residual."""
    scale = scale_of(right)
    residual = right / scale
    solution, direction = torch.zeros_like(residual), residual.clone()
    energy = inner(residual, residual)
    goal = tol**2 * energy
    for step in range(int(limits.max())):
        running = (energy > goal) & (limits > step)
        if step % _BLOCK == 0 and not running.any():
            break
        product = system(direction)
        curvature = inner(direction, product)
        length = torch.where(running & (curvature > 0), energy / curvature, 0)[:, None]
        solution.addcmul_(direction, length)
        residual.addcmul_(product, length, value=-1)
        del product
        previous, energy = energy, inner(residual, residual)
        momentum = torch.where(running, energy / previous, 0)[:, None]
        torch.addcmul(residual, direction, momentum, out=direction)
    return solution.mul_(scale), residual.mul_(scale)


def warn_unless_converged(
    which: str, residual: Tensor, right: Tensor, solution: Tensor, lam: Tensor
) -> None:
    scale = scale_of(right)
    left, total, size = (
        torch.linalg.vector_norm(v / scale, dim=1) for v in (residual, right, solution)
    )
    unconverged = left > torch.maximum(_ERROR_BOUND * lam.square() * size, _RESIDUAL * total)
    if unconverged.any():
        warn(
            AccuracyWarning(
                f"the {which} solve is too far from converged for the implicit gradient to hold; "
                'raise max_iter or λ, lower tol, or use backward="unrolled"'
            )
        )
