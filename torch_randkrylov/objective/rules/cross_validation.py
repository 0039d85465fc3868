"""Generalized cross-validation, plain and weighted."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ...krylov.methods.projected import Projected
from .base import Chooser, Context, Rule
from .search import SMALLEST, minimize


def gcv_lam(projected: Projected, weight: Tensor | float = 1.0) -> Tensor:
    # The projected size k + 1 stands in for the paper's m, which all but removes the penalty.
    weights = torch.as_tensor(weight, dtype=torch.float64, device="cpu").reshape(-1, 1)

    def score(lams: Tensor) -> Tensor:
        remaining = projected.steps + 1 - weights * projected.degrees_of_freedom(lams)
        return projected.squared_residuals(lams) / remaining.square()

    return minimize(score, SMALLEST * projected.lam_scale, projected.lam_scale)


def stationary_weight(projected: Projected) -> Tensor:
    """The weight, at most 1, that makes the smallest singular value a stationary point of GCV."""
    values = projected.spectrum.values
    lam = values[:, -1:].abs().sqrt()
    misfit = projected.misfits(lam)
    # Derivatives are taken with respect to λ².
    slope = 2 * (misfit.conj() * (projected.mapped_vectors @ projected.filtered(lam, 2))).real.sum(
        1
    )
    freedom_slope = -(values / (values + lam.square()).square()).real.sum(1, keepdim=True)
    divisor = slope * projected.degrees_of_freedom(lam)
    divisor -= 2 * projected.squared_residuals(lam) * freedom_slope
    return ((projected.steps + 1) * slope / divisor).nan_to_num(1.0).clamp(0, 1)[:, 0]


class CrossValidation(Chooser):
    """GCV with the given weight, or with the mean of each step's stationary weight."""

    def __init__(self, weight: float | None) -> None:
        self.weight = weight
        # The first step counts as weight 0.
        self.sums: dict[int, list[float]] = {}

    def choose(self, projected: Projected, samples: np.ndarray) -> Tensor:
        if self.weight is not None:
            return gcv_lam(projected, self.weight)
        sums = [self.sums.setdefault(sample, [0.0]) for sample in samples]
        for step in range(min(map(len, sums)) + 1, projected.steps + 1):
            for own, weight in zip(
                sums, stationary_weight(projected.at(step)).tolist(), strict=True
            ):
                if len(own) < step:
                    own.append(own[-1] + weight)
        means = np.array([own[projected.steps - 1] for own in sums]) / projected.steps
        return gcv_lam(projected, torch.from_numpy(means))


@dataclass(frozen=True)
class WeightedGCV(Rule):
    """Generalized cross-validation with a given weight; ``lam="wgcv"`` adapts the weight.

    After k steps λ minimizes ‖Ax − b‖² / (k + 1 − ``weight`` · the fit's degrees of freedom)².

    Args:
        weight: in (0, 1]. 1 is plain GCV, and a smaller one gives a smaller λ.

    >>> import torch, torch_randkrylov as rk
    >>> A, b = torch.logspace(0, -3, 20).diag(), torch.logspace(0, -3, 20) + 0.01
    >>> plain, weighted = (rk.solve(A, b, lam=WeightedGCV(w)).lam for w in (1.0, 0.5))
    >>> bool(weighted <= plain)
    True
    """

    weight: float

    def __post_init__(self) -> None:
        if not 0 < self.weight <= 1:
            raise ValueError(f"weight must lie in (0, 1], not {self.weight}")

    def chooser(self, context: Context) -> Chooser:
        return CrossValidation(self.weight)


@dataclass(frozen=True)
class AdaptiveGCV(Rule):
    def chooser(self, context: Context) -> Chooser:
        return CrossValidation(None)


def plain_gcv() -> Rule:
    return WeightedGCV(1.0)
