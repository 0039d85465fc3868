"""The implicit gradient through total variation, sparsity, a bound and counted photons.

The minimizer is taken for that of the penalty with |t| rounded off. Pixels at the bound stay there,
and on the others the objective's gradient vanishes.
"""

import functools
from typing import NamedTuple

import torch
from torch import Tensor

from ...core.spaces import scale_of
from ...core.tensors import Map, inner, safe_divisor
from ...core.warnings import AccuracyWarning, warn
from ...krylov.conjugate import conjugate_gradients
from ...objective.objective import Objective
from ...objective.penalties.base import weighted
from ...objective.poisson import Counts
from ...operators.products import Products
from ..engines.solution import Smoothing
from .first_order import following
from .sources import Fingerprint

# The rounded penalty is stiff where the image is flat, so its system takes many steps.
_STEPS_PER_STEP, _FEWEST_STEPS = 4, 300
# Relative residuals: the goal, and what earns a warning.
_TOL, _UNCONVERGED = 1e-3, 0.1
# After a convex start the goal is this multiple of the forward solve's tolerance: beyond it, the
# image's own error decides the gradient's.
_PER_CHANGE, _LOOSEST = 10, 0.03
# The share of ‖A‖² that stands in for AᴴA beside the penalty's diagonal.
_DATA_SHARE = 0.1
# Over ‖A‖²: a pixel counts as zero if a thresholded gradient step of this length takes it there.
_LONG_STEP = 10
# In epsilons: a pixel this near to its bound is at it.
_AT_BOUND = 8


class Effort(NamedTuple):
    """The forward solve's most steps, and its tolerance if one was given."""

    steps: int
    tol: float | None


class Stationary:
    """The rows ``d`` of x − prior, as a solve within these ``limits`` found them at ``lam``."""

    @torch.no_grad()
    def __init__(
        self, objective: Objective, d: Tensor, lam: Tensor, smoothing: Smoothing, limits: Effort
    ) -> None:
        self.objective, self.d, self.smoothing = objective, d, smoothing.width
        self.A, self.L = objective.problem.products(), objective.products_of_penalty
        self.fingerprints = Fingerprint(self.A, d), Fingerprint(self.L, d)
        self.shift, self.steps = lam.to(d.real).square()[:, None], limits.steps
        self.tol = _TOL
        if objective.penalty.convex_start:
            self.tol = min(_PER_CHANGE * (limits.tol or 1), _LOOSEST)
        self.is_free = torch.ones_like(d, dtype=torch.bool)
        if (lower := objective.lower_bound()) is not None:
            self.is_free = d > lower + _AT_BOUND * torch.finfo(d.dtype).eps * lower.abs()
        self.Ld = self._with_its_zeros() if smoothing.Ld is None else smoothing.Ld

    def rows_at(self, lam: Tensor) -> Tensor:
        """``d`` as a function of the inputs and of ``lam``."""
        problem, penalty, d = self.objective.problem, self.objective.penalty, self.d
        if self.objective.nonnegative and (prior := problem.layout.prior) is not None:
            d = d - (prior - prior.detach()) * ~self.is_free
        # These products are made anew, for autograd to see the operators' tensors.
        A, L = problem.products(), problem.products(penalty.operator)
        Ld = L.forward(d).flatten(1)
        of_penalty = L.adjoint(
            penalty.gradient(self.Ld + (Ld - Ld.detach()), self.smoothing)
        ).flatten(1)
        of_data = self._descent(A, d)
        return following(d, of_data - lam.to(d.real).square()[:, None] * of_penalty, self._solve)

    def _descent(self, A: Products, d: Tensor) -> Tensor:
        """Minus half the data term's gradient."""
        return A.adjoint(self.objective.problem.b - A.forward(d).flatten(1)).flatten(1)

    def _normal(self, t: Tensor) -> Tensor:
        """Half the data term's Hessian, times ``t``."""
        return self.A.normal(t)

    @functools.cached_property
    def _gain(self) -> Tensor:
        """About ‖A‖², as a column."""
        probe = self.d / scale_of(self.d)
        return safe_divisor(inner(probe, self._normal(probe)) / safe_divisor(inner(probe, probe)))[
            :, None
        ]

    def _with_its_zeros(self) -> Tensor:
        """L d. Reweighting reaches zeros only in the limit, so a gradient step decides each."""
        penalty, d = self.objective.penalty, self.d
        if not (penalty.favours_points and penalty.p == 1):
            return self.L.forward(d).flatten(1)
        of_data = self._descent(self.A, d)
        threshold = (
            self.shift
            / 2
            * (1 if penalty.magnitude_weights is None else penalty.magnitude_weights[:, 0])
        )
        return d * ((d * (self._gain / _LONG_STEP) + of_data).abs() > threshold)

    def _solve(self, right: Tensor) -> Tensor:
        """With half the Hessian on the free pixels."""
        A, L, penalty = self.A, self.L, self.objective.penalty
        for fingerprint, products in zip(self.fingerprints, (A, L), strict=True):
            fingerprint.require_same(products)
        hessian = penalty.hessian(self.Ld, self.smoothing)

        def system(t: Tensor) -> Tensor:
            of_penalty = L.adjoint(hessian(L.forward(t).flatten(1))).flatten(1)
            return torch.addcmul(self._normal(t), of_penalty, self.shift).mul_(self.is_free)

        inverse, weights = None, penalty.weights(self.Ld, self.smoothing)
        if weights is not None and (curvature := penalty.curvature(weights)) is not None:
            diagonal = _DATA_SHARE * self._gain + self.shift * curvature.diagonal[:, 0]
            inverse = functools.partial(weighted, weights=diagonal.reciprocal()[:, None])
        t = self._converged(system, right, inverse)
        if (of_scale := penalty.scale_gradient(self.Ld)) is None:
            return t
        # The scale follows the image, which adds a term of rank one (Sherman and Morrison).
        response = self._converged(system, L.adjoint(of_scale).flatten(1), inverse)
        effect = self.shift * L.adjoint(hessian(self.Ld)).flatten(1)
        return t + response * (inner(effect, t) / (1 - inner(effect, response)))[:, None]

    def _converged(self, system: Map, right: Tensor, inverse: Map | None) -> Tensor:
        right, most = right * self.is_free, max(_STEPS_PER_STEP * self.steps, _FEWEST_STEPS)
        limits, norm = torch.full_like(self.shift[:, 0], most), self.A.domain.safe_norm
        is_nonconvex = self.objective.penalty.is_smooth
        t, residual = conjugate_gradients(
            system, right, self.tol, limits, inverse, None, is_nonconvex
        )
        if not (norm(residual) <= _UNCONVERGED * norm(right)).all():
            warn(
                AccuracyWarning(
                    "the backward solve is too far from converged for the gradient to hold; "
                    "raise max_iter"
                )
            )
        return t


class StationaryLikelihood(Stationary):
    """With the deviance as the data term."""

    @torch.no_grad()
    def __init__(
        self,
        counts: Counts,
        objective: Objective,
        d: Tensor,
        lam: Tensor,
        smoothing: Smoothing,
        limits: Effort,
    ) -> None:
        mean = counts.mean(objective.problem.products().forward(d).flatten(1))
        self.counts, self.curvature = (
            counts,
            counts.trust * counts.photons / (counts.gain * mean) ** 2,
        )
        super().__init__(objective, d, lam, smoothing, limits)

    def _descent(self, A: Products, d: Tensor) -> Tensor:
        it = self.counts
        ratio = it.photons / it.mean(A.forward(d).flatten(1))
        return A.adjoint((ratio - 1) * (it.trust / it.gain)).flatten(1)

    def _normal(self, t: Tensor) -> Tensor:
        return self.A.adjoint(self.curvature * self.A.forward(t).flatten(1)).flatten(1)
