"""ADMM for total variation and rays, where no filter solves for x.

In its place each step takes one step of steepest descent, preconditioned by the convolution that
is nearest to the system. That costs one product with AᴴA, and no read-back.
"""

import numpy as np
import torch
from torch import Tensor

from ....core.spaces import scale_of
from ....core.tensors import inner, power, safe_divisor, times
from ....objective.objective import Objective
from ....objective.preconditioners.ramp import circulant_of_rays
from ....objective.rules.base import Chooser
from ....operators.differences import derivative_order
from ....operators.products import Products
from ..base import Movement
from ..solution import Smoothing
from ..stepping import SteppingEngine
from ..subspace import require_finite_system
from .engine import AS_IF_SMOOTHED
from .rho import is_time_to_tune
from .terms import ADMMTerm, BoundTerm, NormTerm

# Measured, and for speed alone: the threshold over the typical difference, and the bound's ρ over
# the c in AᴴA's spectrum c / f.
_THRESHOLD, _OF_BOUND = 1.5, 5.0
_TINY = 1e-7
# The preconditioner's own step is 1. A much longer one follows the errors of a shortcut to AᴴA.
_LONGEST_STEP = 4.0
# With such a shortcut, b − Ax is worked out anew after so many steps.
_REFRESH = 24
# For the relative change in one step: with a given λ, and with one that is only an estimate.
_TOL, _TOL_OF_ESTIMATE = 1e-4, 8e-4
# What fewer rays meet than this share of those through the middle drifts for hundreds of steps. It
# lies beside the field of view, and with an estimated λ the solve does not wait for it. If it is
# most of the image, it pulls the rest along at a steady rate, which is under the second figure.
_WELL_SEEN, _TOL_OF_DRIFT = 0.95, 2e-3


def suits_inexact_admm(objective: Objective) -> bool:
    penalty, shape = objective.penalty, objective.problem.layout.in_shape
    is_variation = derivative_order(penalty.operator, len(shape)) == 1 and penalty.coupled == 1
    return (
        is_variation and penalty.p == 1 and len(shape) > 1 and not objective.problem.b.is_complex()
    )


class InexactADMMEngine(SteppingEngine):
    """It works in units in which the data's peak and the c of AᴴA are 1."""

    # Aᴴ(b − Ax), and the norm of b − Ax.
    _descent: Tensor
    _misfit_norm: Tensor
    _at_checkpoint: Tensor

    def __init__(
        self,
        objective: Objective,
        A: Products,
        chooser: Chooser,
        last_step: int,
        start: Tensor | None,
    ) -> None:
        b = objective.problem.b.detach()
        super().__init__(b, chooser, last_step, objective.lower_bound())
        self.A, self.L, self.scale = A, objective.products_of_penalty, scale_of(b)
        self.transform, self.spectrum, density = circulant_of_rays(A, b)
        self.prior = objective.problem.layout.prior
        self.gain = density.sqrt()[:, None]
        self.unit = self.scale / self.gain
        x = b.new_zeros(len(b), A.domain.length) if start is None else start.detach()
        self._x = self._at_checkpoint = self._feasible(x * ~self.is_trivial[:, None])
        self.x = self._x / self.unit
        self.field = self.L.forward(self.x)
        self.variation = NormTerm(self.field, ..., 1, (1,))
        self.variation.weight = (
            self.lam.square() / (self.scale * self.gain)[:, 0].cpu().double()
        ).to(b)
        if (factors := objective.penalty.magnitude_weights) is not None:
            self.variation.factors = factors.detach().view(len(factors), 1, *A.domain.shape)
        self.bound = None if self.lower is None else BoundTerm(self.x, self.lower / self.unit)
        self._last_checkpoint, self._tol = 0, _TOL_OF_ESTIMATE if chooser.is_estimate else _TOL
        self._counts: Tensor | int = 1
        if chooser.is_estimate and A.normal_map is None:
            self._counts = self._well_seen()
            self._tol = _TOL_OF_DRIFT if self._counts.float().mean() < 0.5 else self._tol
        self._refresh()
        self._tune()
        self.variation.split()

    def image(self) -> Tensor:
        return self._x

    def residual(self) -> Tensor:
        """Of the iterate before it is cut off at the bound."""
        return self._misfit_norm * self.scale[:, 0]

    def step(self) -> None:
        variation, bound = self.variation, self.bound
        direction, slope = self._direction()
        rise = self.L.forward(direction)
        curvature = variation.rho * inner(rise, rise)
        if bound:
            curvature += _OF_BOUND * inner(direction, direction)
        length = self._descend(direction, slope, curvature)
        self.field.addcmul_(rise, variation.like(length))
        pairs: list[tuple[ADMMTerm | None, Tensor]] = [(variation, self.field), (bound, self.x)]
        for term, mapped in pairs:
            if term:
                term.follow(mapped)
                term.split()
        x = self._feasible(self.x * self.unit)
        self._x = x if self.stops.running.all() else torch.where(self.running[:, None], x, self._x)
        if is_time_to_tune(self.steps + 1, is_calm=True):
            self._tune()

    def movement(self, samples: np.ndarray) -> Movement:
        steps, self._last_checkpoint = self.steps - self._last_checkpoint, self.steps
        x, moved, self._at_checkpoint = self._x, self._x - self._at_checkpoint, self._x
        size = self.A.domain.safe_norm(x * self._counts)
        if self.prior is not None:
            size = size.maximum(self.A.domain.safe_norm((x + self.prior) * self._counts))
        change = self.A.domain.safe_norm(moved.mul_(self._counts)) / safe_divisor(size)
        require_finite_system(change := change.cpu())
        return Movement(change.numpy()[samples], steps * self._tol)

    def final_smoothing(self) -> Smoothing:
        rows = (self.variation.sum - self.variation.dual).flatten(1) * self.unit
        return Smoothing(torch.full_like(self.scale[:, 0], AS_IF_SMOOTHED), rows)

    def _well_seen(self) -> Tensor:
        rays = self.A.adjoint(torch.ones_like(self.b)).view(-1, *self.A.domain.shape)
        middle = rays[(slice(None), *(slice(n * 3 // 8, n - n * 3 // 8) for n in rays.shape[1:]))]
        return rays.flatten(1) >= _WELL_SEEN * middle.flatten(1).mean(1, keepdim=True)

    def _feasible(self, x: Tensor) -> Tensor:
        return x if self.lower is None else x.clamp_(min=self.lower)

    def _direction(self) -> tuple[Tensor, Tensor]:
        """The preconditioned descent of the augmented Lagrangian, and its fall along that."""
        right = self.L.adjoint(self.variation.target().sub_(self.field)).flatten(1)
        right = torch.addcmul(self._descent, right, self.variation.rho[:, None])
        if self.bound:
            right.add_(self.bound.target().sub_(self.x), alpha=_OF_BOUND)
        shape = self.A.domain.shape
        modes = times(self.transform.modes(right.view(-1, *shape)), self._filter)
        direction = self.transform.values(modes)[(slice(None), *map(slice, shape))].flatten(1)
        return direction, inner(right, direction)

    def _descend(self, direction: Tensor, slope: Tensor, curvature: Tensor) -> Tensor:
        """Move x to the minimum along ``direction``, and return how far that is."""
        A = self.A
        if A.normal_map is None:
            projected = A.forward(direction).flatten(1) / self.gain
            of_data = inner(projected, projected)
        else:
            product = A.normal(direction).div_(self.gain.square())
            of_data = inner(direction, product).clamp(min=0)
        length = (slope / safe_divisor(curvature + of_data)).clamp(max=_LONGEST_STEP) * self.running
        self.x.addcmul_(direction, length[:, None])
        if A.normal_map is None:
            self._set_misfit(self._misfit.addcmul_(projected, length[:, None], value=-1))
        elif (self.steps + 1) % _REFRESH == 0:
            self._refresh()
        else:
            fall = length * (2 * inner(direction, self._descent) - length * of_data)
            self._misfit_norm = (self._misfit_norm.square() - fall).clamp(min=0).sqrt()
            self._descent.addcmul_(product, length[:, None], value=-1)
        return length

    def _refresh(self) -> None:
        self._set_misfit(self.b / self.scale - self.A.forward(self.x).flatten(1) / self.gain)

    def _set_misfit(self, misfit: Tensor) -> None:
        self._misfit, self._misfit_norm = misfit, self.A.codomain.norm(misfit)
        self._descent = self.A.adjoint(misfit).flatten(1) / self.gain

    def _tune(self) -> None:
        term = self.variation
        size = power(term.sum - term.dual).sum(1).flatten(1).mean(1).sqrt()
        # A start that is flat says nothing, so the data's size stands in for it.
        size = torch.where(size > _TINY, size, self._descent.abs().mean(1) / self.x.shape[1])
        weight = (
            term.weight if term.factors is None else term.weight * term.factors.flatten(1).mean(1)
        )
        rho = (weight / (2 * _THRESHOLD * size.clamp(min=_TINY))).clamp(min=_TINY)
        term.reweigh(rho, torch.ones_like(rho))
        rough = self.transform.roughness * rho.view(-1, *[1] * len(self.A.domain.shape))
        self._filter = rough.add_(self.spectrum + _OF_BOUND * bool(self.bound)).reciprocal_()
