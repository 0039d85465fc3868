"""The discrepancy principle."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ...core.checks import require_nonnegative
from ...krylov.methods.projected import Projected
from ..problem import Problem
from .base import Chooser, Context, ResidualTarget, Rule
from .search import LARGEST, SMALLEST, last_crossing


def discrepancy_lam(projected: Projected, residual_norm: Tensor) -> Tensor:
    goal, scale = residual_norm.square()[:, None], projected.lam_scale
    return last_crossing(
        lambda lams: projected.squared_residuals(lams) - goal, SMALLEST * scale, LARGEST * scale
    )


class MatchResidual(Chooser):
    def __init__(self, residual_norm: Tensor) -> None:
        self.residual_norm = residual_norm

    @property
    def target(self) -> Tensor:
        return self.residual_norm

    @property
    def residual_target(self) -> ResidualTarget:
        return ResidualTarget(self.residual_norm, torch.zeros_like(self.residual_norm))

    def choose(self, projected: Projected, samples: np.ndarray) -> Tensor:
        return discrepancy_lam(projected, self.residual_norm[samples])


@dataclass(frozen=True, eq=False)
class Discrepancy(Rule):
    """Choose λ so that ‖Ax − b‖ = ``tau`` · ``noise_norm``; λ is 0 until that can be reached.

    Args:
        noise_norm: the norm of the whole noise vector: one number, or one for each sample.
        tau: a margin of safety.

    >>> import torch, torch_randkrylov as rk
    >>> result = rk.solve(torch.eye(4), torch.ones(4), lam=Discrepancy(0.5, tau=1))
    >>> round(result.residual.item(), 3)
    0.5
    """

    noise_norm: float | Tensor
    tau: float = 1.01
    suits_any_penalty = has_residual_target = True

    def __post_init__(self) -> None:
        require_nonnegative(self.noise_norm, "noise_norm")
        if not 0 < self.tau < math.inf:
            raise ValueError(f"tau must be positive and finite, not {self.tau}")

    def given(self, problem: Problem) -> Tensor:
        return self.tau * problem.layout.per_sample(self.noise_norm, "noise_norm")

    def chooser(self, context: Context) -> Chooser:
        return MatchResidual(context.given)
