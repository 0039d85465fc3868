"""The solves of the implicit gradient, each taken as far as the gradient's error demands.

No eigenvalue of K = P + λ²I is below λ², so a residual r leaves an error of at most ‖r‖ / λ². That
is compared with the solution. Beside the right side, r may be tiny while the gradient is far off.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ...core.spaces import Space
from ...core.tensors import Map, inner, safe_divisor
from ...core.warnings import AccuracyWarning, warn
from ...krylov.conjugate import conjugate_gradients
from ...objective.preconditioners.base import Preconditioner
from .convergence import ROUNDING

# Relative errors: above the first a solution is corrected, and above the second it earns a warning.
_CORRECTED_ABOVE, _WARNED_ABOVE = 2e-3, 1e-2
# A correction aims this far below its goal, so that one is usually enough.
_MARGIN, _CORRECTIONS = 0.1, 2
# The residual over the right side that must do where λ² bounds no eigenvalue.
_RESIDUAL = 1e-4
# An inner product that cancels further than this counts as zero.
_LEAST_ALIGNMENT = 0.01


@dataclass(frozen=True)
class BoundPreconditioner:
    """A preconditioner, at the λ of the finished solve."""

    preconditioner: Preconditioner
    lam: Tensor


class StepLimits(NamedTuple):
    """For each sample: the steps of a first solve, and those that a correction may take."""

    first: Tensor
    correction: Tensor


def norms(rows: Tensor) -> Tensor:
    return Space(rows.shape[1:]).safe_norm(rows)


def _tolerated_residual(y: Tensor, size: Tensor, lam: Tensor, error: Tensor | float) -> Tensor:
    """The norm at which ``y`` has that relative error at most; ``size`` is the right side's."""
    goal = torch.where(lam > 0, error * lam.square() * norms(y), _RESIDUAL * size)
    return torch.maximum(goal, ROUNDING * torch.finfo(y.dtype).eps * size)


def is_solved(residual: Tensor, y: Tensor, right: Tensor, lam: Tensor) -> Tensor:
    return norms(residual) <= _tolerated_residual(y, norms(right), lam, _WARNED_ABOVE)


@dataclass(frozen=True)
class NormalEquations:
    """K y = right for flat rows, where ``system`` applies K."""

    system: Map
    lam: Tensor
    # If the operator is [A; λL], then λ² is the scale of K's least eigenvalue, but no bound.
    is_stacked: bool
    tol: float
    limits: StepLimits
    preconditioner: BoundPreconditioner | None

    def solve(self, right: Tensor, x: Tensor | None = None) -> list[Tensor]:
        """Terms whose sum is y. With ``x``, ⟨y, x⟩ is to be accurate as well.

        They stay apart since a correction may be smaller than the first term's rounding, and yet
        make up all that the operator sees of it.
        """
        terms = [self._steps(right, self.tol, self.limits.first)]
        residual, size = right - self.system(terms[0]), norms(right)
        for attempt in range(_CORRECTIONS + 1):
            y = sum(terms[1:], terms[0])
            goal = self._goal(y, size, _CORRECTED_ABOVE * _alignment(y, x))
            if attempt == _CORRECTIONS or (term := self._correction(residual, goal)) is None:
                break
            terms.append(term)
            residual = residual - self.system(term)
        if (norms(residual) > self._goal(y, size, _WARNED_ABOVE))[self.limits.first > 0].any():
            warn(
                AccuracyWarning(
                    "the backward solve does not converge, so the gradient may be more than 1% "
                    'off; raise λ or max_iter, use float64, or take fewer steps with backward="'
                    'unrolled" and precondition=False'
                )
            )
        return terms

    def error_of(
        self, x: Tensor, residual: Tensor, size: Tensor, t: Tensor | None
    ) -> Tensor | None:
        """The minimizer less ``x``, or None if that is sure to be too small to matter.

        ``size`` is the right side's norm, which may be left 0 where λ² is a bound. With ``t``, the
        error of ⟨t, x⟩ matters as well.
        """
        return self._correction(residual, self._goal(x, size, _CORRECTED_ABOVE * _alignment(x, t)))

    def _goal(self, y: Tensor, size: Tensor, error: Tensor | float) -> Tensor:
        goal = _tolerated_residual(y, size, self.lam, error)
        return torch.minimum(goal, _RESIDUAL * size) if self.is_stacked else goal

    def _correction(self, residual: Tensor, goal: Tensor) -> Tensor | None:
        left = norms(residual)
        limits = self.limits.correction * (left > goal)
        if not limits.any():
            return None
        return self._steps(residual, torch.where(limits > 0, _MARGIN * goal / left, 1), limits)

    def _steps(self, right: Tensor, tol: Tensor | float, limits: Tensor) -> Tensor:
        start = None
        if (bound := self.preconditioner) is not None:
            least = float(tol.min()) if isinstance(tol, Tensor) else tol
            solve = bound.preconditioner.solve_normal
            start = solve(self.system, right, bound.lam, least, limits) * (limits > 0)[:, None]
            if bound.preconditioner.is_exact:
                return start
        # Plain steps have the last word, so a preconditioner cannot change the gradient.
        return conjugate_gradients(self.system, right, tol, limits, start=start)[0]


def _alignment(y: Tensor, other: Tensor | None) -> Tensor | float:
    """Below 1 where the inner product cancels further than that of unrelated vectors does."""
    if other is None:
        return 1.0
    cosine = inner(*(each / safe_divisor(norms(each))[:, None] for each in (y, other)))
    return (math.sqrt(y.shape[1]) * cosine.abs()).clamp(_LEAST_ALIGNMENT, 1)
