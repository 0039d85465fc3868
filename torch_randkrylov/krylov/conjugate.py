"""Conjugate gradients on a batch of Hermitian positive definite systems."""

import torch
from torch import Tensor

from ..core.spaces import scale_of
from ..core.tensors import Map, inner

# Steps between read-backs, without and with a preconditioner. On the CPU they cost nothing.
_BLOCK, _PRECONDITIONED_BLOCK = 8, 2


def ratio(top: Tensor, bottom: Tensor, running: Tensor) -> Tensor:
    """As a column; 0 for samples that have stopped or broken down."""
    return torch.where(running & (bottom > 0), top / bottom, 0)[:, None]


class ConjugateGradients:
    """``system`` y = ``right``, on flat rows. ``inverse`` roughly undoes ``system``."""

    def __init__(
        self, system: Map, right: Tensor, inverse: Map | None = None, start: Tensor | None = None
    ) -> None:
        self.system, self.inverse = system, inverse
        self.solution = torch.zeros_like(right) if start is None else start
        self.residual = right.clone() if start is None else right - system(start)
        self.direction = self.residual.clone() if inverse is None else inverse(self.residual)
        # With a good ``inverse``, about the squared error in the system's norm.
        self.energy = inner(self.residual, self.direction)

    def step(self, running: Tensor) -> Tensor:
        """Returns by how much the squared error in the system's norm has fallen."""
        product = self.system(self.direction)
        # An inexact ``inverse`` spoils conjugacy, but with these two forms every step descends.
        slope = self.energy if self.inverse is None else inner(self.direction, self.residual)
        curvature = inner(self.direction, product)
        length = ratio(slope, curvature, running)
        self.solution.addcmul_(self.direction, length)
        self.residual.addcmul_(product, length, value=-1)
        descent = self.residual if self.inverse is None else self.inverse(self.residual)
        previous, self.energy = self.energy, inner(self.residual, descent)
        if self.inverse is None:
            momentum = ratio(self.energy, previous, running)
        else:
            momentum = -ratio(inner(descent, product), curvature, running)
        torch.addcmul(descent, self.direction, momentum, out=self.direction)
        return length[:, 0] * slope


def conjugate_gradients(
    system: Map,
    right: Tensor,
    tol: Tensor | float,
    limits: Tensor,
    inverse: Map | None = None,
    start: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """Solve each sample in at most its limit of steps; return the solution and its residual."""
    scale = scale_of(right)
    right = right / scale
    state = ConjugateGradients(system, right, inverse, None if start is None else start / scale)
    goal = tol**2 * inner(right, right)
    del right
    block = 1 if goal.is_cpu else _PRECONDITIONED_BLOCK if inverse else _BLOCK
    for step in range(int(limits.max())):
        left = state.energy if inverse is None else inner(state.residual, state.residual)
        running = (left > goal) & (limits > step)
        if step % block == 0 and not running.any():
            break
        state.step(running)
    return state.solution.mul_(scale), state.residual.mul_(scale)
