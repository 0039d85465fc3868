"""The backward solve of the implicit gradient."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..core.spaces import scale_of
from ..core.tensors import Map
from ..core.warnings import AccuracyWarning, warn
from ..engines.base import is_unconverged
from ..krylov.conjugate import conjugate_gradients
from ..preconditioners.base import Preconditioner


@dataclass(frozen=True)
class Shortcut:
    """A preconditioner, at the λ of the finished solve."""

    preconditioner: Preconditioner
    lam: Tensor


def solve_backward(
    system: Map, right: Tensor, lam: Tensor, tol: float, limits: Tensor, shortcut: Shortcut | None
) -> Tensor:
    start = None
    if shortcut is not None:
        start = shortcut.preconditioner.solve_normal(system, right, shortcut.lam, tol, limits)
        if shortcut.preconditioner.is_exact:
            return start
    # Plain steps have the last word, so a preconditioner cannot change the gradient.
    solution, residual = conjugate_gradients(system, right, tol, limits, start=start)
    warn_unless_converged("backward", residual, right, solution, lam)
    return solution


def warn_unless_converged(
    which: str, residual: Tensor, right: Tensor, solution: Tensor, lam: Tensor
) -> None:
    scale = scale_of(right)
    left, total, size = (
        torch.linalg.vector_norm(v / scale, dim=1) for v in (residual, right, solution)
    )
    if is_unconverged(left, total, size, lam).any():
        warn(
            AccuracyWarning(
                f"the {which} solve is too far from converged for the implicit gradient to hold; "
                'raise max_iter or λ, lower tol, or use backward="unrolled" with precondition=False'
            )
        )
