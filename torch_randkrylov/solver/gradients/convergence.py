"""Whether an iterate is the minimizer, as far as its gradient goes.

Steps past convergence add directions that rounding has picked. They leave the image alone, but
the derivative of each multiplies the rounding of those before it. And where the data hardly
excites a direction, no step has fitted it. So a converged sample gets the minimizer's gradient.
"""

import torch
from torch import Tensor

from ...core.spaces import lengths_of, scale_of
from ...core.tensors import safe_divisor

# The image's relative error. Up to it, finite differences cannot tell the two gradients apart.
_CONVERGED = 1e-4
# In epsilons of the right side: a residual that no step can lower.
ROUNDING = 4


def has_small_residual(residual: Tensor, x: Tensor, lam: Tensor, right: Tensor) -> Tensor:
    """The normal equations' residual over λ² bounds the error; ``right`` is their right side."""
    scale = scale_of(x)
    left, size, whole = (lengths_of(v / scale) for v in (residual, x, right))
    rounding = ROUNDING * torch.finfo(x.dtype).eps * whole
    return left <= _CONVERGED * lam.square() * size + rounding


def tails(z: Tensor) -> Tensor:
    """For x = V z, the share of ‖x‖ that each step and those after it have added."""
    squares = (z / scale_of(z)).abs().square().flip(1).cumsum(1).flip(1)
    return (squares / safe_divisor(squares[:, :1])).sqrt()


def has_settled(z: Tensor, steps: Tensor | int) -> Tensor:
    """Have the last steps added nothing to x = V z? This needs no λ > 0.

    Slow convergence adds little in each step, so the fewer steps are looked at, the less they may
    have added.
    """
    share = 1 - torch.arange(z.shape[1], device=z.device) / steps
    is_late = (share > 0) & (share <= 0.5)
    return (is_late & (tails(z) <= _CONVERGED * share.abs() ** 1.5)).any(1)
