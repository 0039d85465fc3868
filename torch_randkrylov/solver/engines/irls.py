"""IRLS for general penalties and nonnegativity, in a small generalized Krylov space.

Each step majorizes the penalty by a weighted quadratic that touches it at the present image. It
then minimizes over the objective's gradient, the previous step and, when λ is being chosen, the
penalty's gradient. These carry LᴴL, so the space reaches the true minimizer, which the Krylov
space of A need not hold. Memory does not grow with the steps.
"""

import functools
import itertools
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...core.spaces import scale_of
from ...core.tensors import inner, safe_divisor, widened
from ...objective.objective import Objective
from ...objective.penalties.base import LocalModel, weighted
from ...objective.rules.base import Chooser
from ...operators.products import Products
from .base import Movement, tight_tolerance
from .logs import StoredLog
from .solution import Smoothing
from .stepping import SteppingEngine
from .subspace import Subspace, gram_of, require_finite_system

# Default tolerances. A chosen λ is itself only good to some percent, and under a smoothing that
# keeps narrowing, the image never comes to rest within rounding.
_TOL_WITH_RULE, _TOL_SMOOTHED = 1e-3, 1e-5
# From a convex penalty's minimizer, the image has gained all that it will by this change.
_TOL_FROM_START = 3e-3
# A chosen λ moves by at most this factor in a step, since so small a space misjudges it.
_LAM_STEP = 1.5
# |t| is rounded off over this multiple of its typical size at first. The width never falls below
# the second over the steps taken, which keeps the steps from stalling.
_FIRST_SMOOTHING, _NARROWEST = 0.15, 0.2
# A warm start counts as this many steps in, if at their smoothing it is nearer to a minimizer by
# the last factor. At the first smoothing, the solve would begin by undoing it.
_HEAD_STARTS, _CLEARLY_NEARER = [0, *(2**power for power in range(3, 12))], 0.7
# Any step below twice the best one descends. The whole step lands on the bound, so it is taken
# if the best is at least this share of it.
_WHOLE_STEP = 0.6
# Measured: the optimum comes sooner from this first smoothing, if a step's gain counts for so much
# less. It is for the caller who leaves the way there to the solver.
_ACCELERATED_SMOOTHING, _ACCELERATION = 0.22, 8


class Direction(NamedTuple):
    """Flat rows, with A and L applied to them."""

    x: Tensor
    Ax: Tensor
    Lx: Tensor

    def times(self, factor: Tensor) -> "Direction":
        return Direction(*(part * factor[:, None] for part in self))


class IRLSEngine(SteppingEngine):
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
        self.lam, self.residual_target = widened(self.lam, b.device), None
        # A rule that has no residual target needs the host at each step.
        if (residual_target := chooser.residual_target) is not None and not b.is_cpu:
            self.residual_target = [widened(each, b.device) for each in residual_target]
        self.A, self.L, self.penalty = A, objective.products_of_penalty, objective.penalty
        x = b.new_zeros(len(b), A.domain.length)
        x = x if start is None else torch.where(self.is_trivial[:, None], x, start)
        self.point = self._direction(x if self.lower is None else torch.maximum(x, self.lower))
        self._fit(None)
        self.previous: Direction | None = None
        self.smoothing = torch.full_like(self.lam, _FIRST_SMOOTHING)
        self._head_start, self._acceleration = torch.zeros_like(self.lam), 1
        self._at_checkpoint = self.point.x

    def image(self) -> Tensor:
        return self.point.x

    def residual(self) -> Tensor:
        return self.A.codomain.norm(self.misfit)

    def movement(self, samples: np.ndarray) -> Movement:
        suited = _TOL_WITH_RULE
        if self.penalty.convex_start:
            suited = _TOL_FROM_START
        elif self.chooser.is_fixed:
            suited = max(tight_tolerance(self.eps), _TOL_SMOOTHED * (not self.penalty.is_quadratic))
        require_finite_system(change := self.change().cpu())
        return Movement(change.numpy()[samples], suited)

    def close(self) -> StoredLog:
        log = super().close()
        require_finite_system(log.at(self.steps)[1])
        return log

    def final_smoothing(self) -> Smoothing:
        return Smoothing(self.smoothing)

    def accelerate(self) -> None:
        if self.penalty.coupled and self.chooser.is_fixed:
            self.smoothing, self._acceleration = (
                torch.full_like(self.lam, _ACCELERATED_SMOOTHING),
                _ACCELERATION,
            )

    def resume_smoothing(self) -> None:
        """Take up the smoothing under which the start is most nearly a minimizer, for some λ."""
        if self.penalty.is_quadratic or self.penalty.is_smooth:
            return
        counts = torch.tensor(_HEAD_STARTS, dtype=self.lam.dtype, device=self.lam.device)
        widths = (_NARROWEST / counts).clamp(max=_FIRST_SMOOTHING)
        is_free = True if self.lower is None else self.point.x > self.lower
        of_data = self.A.adjoint(self.misfit).flatten(1) * is_free
        of_data, cosines = of_data / scale_of(of_data), []
        for width in widths:
            of_penalty = self._penalty_gradient(
                self.penalty.local_model(self.point.Lx, width.expand_as(self.lam))
            )
            of_penalty = of_penalty / scale_of(of_penalty) * is_free
            cosines.append(
                inner(of_data, of_penalty)
                / safe_divisor(inner(of_data, of_data) * inner(of_penalty, of_penalty)).sqrt()
            )
        # At a minimizer the gradients of the two terms are parallel.
        angles = torch.stack(cosines, 1).clamp(-1, 1).acos()
        least, best = angles.min(1)
        best = torch.where(least < _CLEARLY_NEARER * angles[:, 0], best, 0)
        self._head_start, self.smoothing = counts[best], widths[best]

    def _fit(self, move: Direction | None) -> None:
        """Follow the point with ``misfit``: minus half the data term's gradient in A x."""
        self.misfit: Tensor = self.b - self.point.Ax if move is None else self.misfit.sub_(move.Ax)

    def _gram_of_fit(self, space: list[Direction]) -> Tensor:
        fit = [each.Ax for each in space] + [self.misfit]
        return gram_of(fit, fit)

    def _penalty_gradient(self, model: LocalModel) -> Tensor:
        return self.L.adjoint(model.gradient).flatten(1)

    @functools.cached_property
    def _squared_norm(self) -> Tensor:
        """The Rayleigh quotient of Aᴴb, which is close to ‖A‖²."""
        A = self.A
        back_projection = A.adjoint(self.b / scale_of(self.b)).flatten(1)
        forward = A.codomain.norm(A.forward(back_projection).flatten(1))
        return (forward / safe_divisor(A.domain.norm(back_projection))).square()[:, None, None]

    def _direction(self, x: Tensor) -> Direction:
        return Direction(x, self.A.forward(x).flatten(1), self.L.forward(x).flatten(1))

    def _preconditioner(self, weights: Tensor | None, shift: Tensor) -> Tensor | None:
        if weights is None or (curvature := self.penalty.curvature(weights)) is None:
            return None
        data_part = safe_divisor(curvature.share * self._squared_norm)
        return torch.addcmul(data_part, curvature.diagonal, shift[..., None]).reciprocal_()

    def _space(self, model: LocalModel) -> list[Direction]:
        shift = self.lam.square().to(self.b.real)[:, None]
        of_penalty = self._penalty_gradient(model)
        back_projection = self.A.adjoint(self.misfit).flatten(1)
        rows = [torch.addcmul(back_projection, of_penalty, shift, value=-1)]
        # To steer the residual, the space needs the two terms' gradients apart.
        rows += [] if self.chooser.is_fixed else [of_penalty]
        if (diagonal := self._preconditioner(model.weights, shift)) is not None:
            rows = [weighted(row, diagonal) for row in rows]
        if self.lower is not None:
            is_free = (self.point.x > self.lower) | (rows[0] > 0)
            rows = [row * is_free for row in rows]
        space = [self._direction(row / scale_of(row)) for row in rows]
        return space if self.previous is None else [*space, self.previous]

    def _subspace(self, space: list[Direction], model: LocalModel) -> Subspace:
        penalty = [each.Lx for each in space] + [self.point.Lx]
        bounded = itertools.chain(map(model.apply, penalty[:-1]), [model.gradient])
        return Subspace(self._gram_of_fit(space), gram_of(penalty, bounded), self.eps)

    def _choose_lam(self, subspace: Subspace, running: Tensor) -> None:
        if self.residual_target is None:
            lam = self.chooser.choose(subspace.projected(), np.arange(len(running))).to(self.lam)
        else:
            lam = subspace.matching(self.residual_target[0], self.lam, _LAM_STEP).maximum(
                self.residual_target[1]
            )
        lam = torch.where(subspace.penalty[:, 0, 0].real > 0, lam, 0)
        limited = lam.clamp(self.lam / _LAM_STEP, self.lam * _LAM_STEP)
        self.lam = torch.where(running, torch.where(self.lam > 0, limited, lam), self.lam)

    def _narrow_smoothing(self, subspace: Subspace, gain: Tensor) -> None:
        cost = self.smoothing * self.lam.square() * subspace.penalty[:, -1, -1].real
        narrowed = self.smoothing * (1 - self.penalty.narrowing(gain / (self._acceleration * cost)))
        self.smoothing = narrowed.clamp(min=_NARROWEST / (self._head_start + self.steps + 1))

    def step(self) -> None:
        running = self.running
        model = self.penalty.local_model(self.point.Lx, self.smoothing)
        space = self._space(model)
        subspace = self._subspace(space, model)
        if not self.chooser.is_fixed:
            self._choose_lam(subspace, running)
        z, gain = subspace.minimize(self.lam)
        if not self.penalty.is_smooth:
            self._narrow_smoothing(subspace, gain)
        z = (z * running[:, None]).to(self.b)
        move = space[0].times(z[:, 0])
        for column, direction in enumerate(space[1:], 1):
            for total, part in zip(move, direction, strict=True):
                total.addcmul_(part, z[:, column, None])
        if self.lower is not None:
            move = self._feasible(move.x, self.lower, model)
        self.point = Direction(*(a + b for a, b in zip(self.point, move, strict=True)))
        if self.lower is not None:
            self.point.x.clamp_(min=self.lower)
        self._fit(move)
        self.previous = move

    def _feasible(self, move: Tensor, lower: Tensor, model: LocalModel) -> Direction:
        """The move projected onto the constraint, and shortened if that made it overshoot."""
        cut = self._direction(torch.maximum(move, lower - self.point.x))
        shift = self.lam.square().to(self.b)
        bounded = model.apply(cut.Lx)
        slope = inner(cut.Ax, self.misfit) - shift * inner(bounded, self.point.Lx)
        best = slope / safe_divisor(inner(cut.Ax, cut.Ax) + shift * inner(bounded, cut.Lx))
        return cut.times(torch.where(best > _WHOLE_STEP, 1, best.clamp(min=0)))
