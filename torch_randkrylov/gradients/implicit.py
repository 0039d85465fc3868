"""The backward solve of the implicit gradient."""

import warnings

import torch
from torch import Tensor

from ..core.tensors import Map, inner, nonzero
from ..core.warnings import AccuracyWarning

_BLOCK = 8
# A solve is trusted if its error is surely below the first, or its residual below the second.
_ERROR_BOUND = 0.05
_RESIDUAL = 1e-4


def _largest(rows: Tensor) -> Tensor:
    return nonzero(rows.abs().amax(1, keepdim=True))


def conjugate_gradients(
    system: Map, right: Tensor, tol: float, limits: Tensor
) -> tuple[Tensor, Tensor]:
    """Solve each sample in at most its limit of steps; return the solution and its residual."""
    scale = _largest(right)
    residual = right / scale
    solution, direction = torch.zeros_like(residual), residual.clone()
    energy = inner(residual, residual)
    goal = tol**2 * energy
    for step in range(int(limits.max())):
        running = (energy > goal) & (limits > step)
        if step % _BLOCK == 0 and not running.any():
            break
        image = system(direction)
        curvature = inner(direction, image)
        length = torch.where(running & (curvature > 0), energy / curvature, 0)[:, None]
        solution.addcmul_(direction, length)
        residual.addcmul_(image, length, value=-1)
        del image
        previous, energy = energy, inner(residual, residual)
        momentum = torch.where(running, energy / previous, 0)[:, None]
        torch.addcmul(residual, direction, momentum, out=direction)
    return solution.mul_(scale), residual.mul_(scale)


def warn_unless_converged(
    which: str, residual: Tensor, right: Tensor, solution: Tensor, lam: Tensor
) -> None:
    scale = _largest(right)
    left, total, size = (
        torch.linalg.vector_norm(v / scale, dim=1) for v in (residual, right, solution)
    )
    unconverged = left > torch.maximum(_ERROR_BOUND * lam.square() * size, _RESIDUAL * total)
    if unconverged.any():
        warnings.warn(
            f"the {which} solve is too far from converged for the implicit gradient to hold; "
            'raise max_iter or λ, lower tol, or use backward="unrolled"',
            AccuracyWarning,
            stacklevel=2,
        )
