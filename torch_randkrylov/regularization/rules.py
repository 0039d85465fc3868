"""The rules that users can ask for, and their formulas on the projected problem."""

import math
import numbers
from dataclasses import dataclass

import torch
from torch import Tensor

from ..core.checks import require_nonnegative
from .projected import Projected
from .search import last_crossing, minimize

# Searches span these multiples of the projected problem's largest singular value.
SMALLEST, LARGEST = 1e-10, 1e4


@dataclass(frozen=True, kw_only=True)
class Auto:
    """Choose λ from a model of signal and noise that is fitted to the data, as ``"auto"`` does.

    ``operator_error`` is ‖A − the true operator‖ / ‖A‖. No measured operator is exact, and the
    data alone cannot tell its error from signal. 0.05 suits a measured PSF of camera shake.
    """

    operator_error: float = 0.0

    def __post_init__(self) -> None:
        if not (isinstance(self.operator_error, numbers.Real) and 0 <= self.operator_error < 1):
            raise ValueError(
                f"operator_error must be a share of ‖A‖ in [0, 1), not {self.operator_error!r}"
            )


@dataclass(frozen=True, eq=False)
class Discrepancy:
    """Choose λ so that ‖Ax − b‖ = ``tau`` · ``noise_norm``; λ is 0 until that can be reached.

    ``noise_norm`` is the norm of the whole noise vector: one number, or one per sample.
    """

    noise_norm: float | Tensor
    tau: float = 1.01

    def __post_init__(self) -> None:
        require_nonnegative(self.noise_norm, "noise_norm")
        if not 0 < self.tau < math.inf:
            raise ValueError(f"tau must be positive and finite, not {self.tau}")


@dataclass(frozen=True, eq=False)
class Optimal:
    """Choose the λ that brings x closest to ``x_true``: the yardstick for the other rules."""

    x_true: Tensor


@dataclass(frozen=True)
class WeightedGCV:
    """Generalized cross-validation with a given weight; ``lam="wgcv"`` adapts the weight."""

    weight: float

    def __post_init__(self) -> None:
        if not 0 < self.weight <= 1:
            raise ValueError(f"weight must lie in (0, 1], not {self.weight}")


def discrepancy_lam(problem: Projected, residual_norm: Tensor) -> Tensor:
    goal, scale = residual_norm.square()[:, None], problem.lam_scale
    return last_crossing(
        lambda lams: problem.squared_residuals(lams) - goal, SMALLEST * scale, LARGEST * scale
    )


def gcv_lam(problem: Projected, weight: Tensor | float = 1.0) -> Tensor:
    # The projected size k + 1 stands in for the paper's m, which all but removes the penalty.
    weights = torch.as_tensor(weight, dtype=torch.float64, device="cpu").reshape(-1, 1)

    def score(lams: Tensor) -> Tensor:
        remaining = problem.steps + 1 - weights * problem.degrees_of_freedom(lams)
        return problem.squared_residuals(lams) / remaining.square()

    return minimize(score, SMALLEST * problem.lam_scale, problem.lam_scale)


def stationary_weight(problem: Projected) -> Tensor:
    """The weight, at most 1, that makes the smallest singular value a stationary point of GCV."""
    values = problem.spectrum.values
    lam = values[:, -1:].abs().sqrt()
    misfit = problem.misfits(lam)
    # Derivatives are taken with respect to λ².
    slope = 2 * (misfit.conj() * (problem.images @ problem.filtered(lam, 2))).real.sum(1)
    freedom_slope = -(values / (values + lam.square()).square()).real.sum(1, keepdim=True)
    divisor = slope * problem.degrees_of_freedom(lam)
    divisor -= 2 * problem.squared_residuals(lam) * freedom_slope
    return ((problem.steps + 1) * slope / divisor).nan_to_num(1.0).clamp(0, 1)[:, 0]


def optimal_lam(problem: Projected, truth: Tensor, to_true: Tensor | None = None) -> Tensor:
    """``truth`` holds x_true's coordinates in the basis that ``to_true`` leads to."""
    vectors = problem.spectrum.vectors
    if to_true is not None:
        vectors = to_true.to(vectors) @ vectors

    def error(lams: Tensor) -> Tensor:
        return (vectors @ problem.filtered(lams) - truth[..., None]).abs().square().sum(1)

    return minimize(error, SMALLEST * problem.lam_scale, LARGEST * problem.lam_scale)
