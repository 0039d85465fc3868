"""ADMM: one filter for x, then each term by itself, pixel by pixel.

The objective is split as f(Hx) + g(∇x) + h(x), and nothing is smoothed. The engine works in units
in which the blur's gain and the data's peak are 1.
"""

import numpy as np
import torch
from torch import Tensor

from ....core.spaces import scale_of
from ....core.tensors import power, safe_divisor, times
from ....objective.objective import Objective
from ....objective.penalties.base import Penalty
from ....objective.preconditioners.model import BlurModel
from ....objective.rules.base import Chooser
from ....operators.differences import derivative_order
from ....operators.products import Products
from ..base import Movement, tight_tolerance
from ..solution import Smoothing
from ..stepping import SteppingEngine
from .grid import Grid
from .rho import RhoHeuristic, is_time_to_tune
from .terms import DataTerm, DifferenceTerm, PixelTerm

# Default tolerances for the relative change in one step, with a chosen λ and with a given one.
# Light drifts slowly between the pixels of a sparse image, while an image of edges has its shape.
_TOL_WITH_RULE, _TOL_OF_EDGES, _TOL = 3e-4, 6e-4, 1e-4
# While a block cuts the change by this factor, the last digits are cheap and a given λ gets them.
_FAST = 3
# A chosen λ moves by at most this factor in a step. The weight that it starts from is the squared
# noise over this size, to the power p.
_LAM_STEP, _USUAL_SIZE = 1.5, 0.05
# Nothing is smoothed, but for the gradient what is this small beside the typical size counts as 0.
AS_IF_SMOOTHED = 5e-4
_LEAST_WEIGHT, _MOST_WEIGHT = 1e-12, 1e12


def suits_admm(objective: Objective, blur: BlurModel) -> bool:
    penalty = objective.penalty
    is_norm = type(penalty).weights is Penalty.weights and (penalty.p <= 1 or penalty.p == 2)
    return is_norm and derivative_order(penalty.operator, blur.dims) in (0, 1)


class ADMMEngine(SteppingEngine):
    def __init__(
        self,
        objective: Objective,
        blur: BlurModel,
        A: Products,
        chooser: Chooser,
        last_step: int,
        start: Tensor | None,
    ) -> None:
        b, p = objective.problem.b.detach(), objective.penalty.p
        super().__init__(b, chooser, last_step, objective.lower_bound())
        self.A, self.blur, self.grid = A, blur, Grid(blur)
        self.scale, gain = scale_of(b), safe_divisor(blur.gain)
        self.unit = self.scale / gain.to(self.scale)[:, None]
        # The penalty's weight is (λ over this)².
        self.lam_unit = self.scale[:, 0].cpu().double() ** (1 - p / 2) * gain ** (p / 2)
        self.response = self.grid.transform.response(blur.psf / blur.per_row(gain))
        self.squares = power(self.response)
        has_all_data = blur.weights is None and (
            not self.grid.gaps or self.grid.gaps.are_all_closed
        )
        self.heuristic = RhoHeuristic(self.grid.transform, self.squares, has_all_data)
        x = b.new_zeros(len(b), A.domain.length)
        x = x if start is None else torch.where(self.is_trivial[:, None], x, start.detach())
        self._x = self._at_checkpoint = x if self.lower is None else torch.maximum(x, self.lower)
        self._last_checkpoint, self._last_change = 0, np.full(len(b), np.inf)
        self._begin(
            objective.penalty, self._smooth_start() if start is None else self._x / self.unit
        )
        self._residual = self._true_residual(self._x)

    def image(self) -> Tensor:
        return self._x

    def residual(self) -> Tensor:
        return self._residual

    def step(self) -> None:
        fit, running = self.fit, self.running
        mapped = self._mapped(self._fitted_modes())
        for term, values in zip(self.terms, mapped, strict=False):
            term.follow(values)
        if self.residual_target is not None:
            self._choose_lam(running, *self.residual_target)
        for term in self.terms:
            term.split()
        # The pixels' own copy is sparse and within the bound, but overshoots.
        if self.pixels and (self.lower is not None or not self.differences):
            x = self.pixels.image.flatten(1) * self.unit
            x = x if self.lower is None else x.clamp_(min=self.lower)
        else:
            x = mapped[-1][self.grid.image].flatten(1) * self.unit
        residual = (
            self._true_residual(x) if self.pixels else self._norm(fit.misfit(mapped[0][fit.window]))
        )
        self._x = x if self.stops.running.all() else torch.where(running[:, None], x, self._x)
        self._residual = torch.where(running, residual, self._residual)
        is_calm = (
            self.differences is not None and self.residual_target is None and self.lower is None
        )
        if is_time_to_tune(self.steps + 1, is_calm):
            self._tune(mapped[1], self.steps + 1)

    def movement(self, samples: np.ndarray) -> Movement:
        steps, self._last_checkpoint = self.steps - self._last_checkpoint, self.steps
        change = self.change().cpu().numpy()
        if not np.isfinite(change).all():
            raise FloatingPointError(f"the solution overflows {self.b.dtype}; scale the data")
        is_fast, self._last_change = _FAST * change < self._last_change, change
        if self.residual_target is not None:
            suited = _TOL_OF_EDGES if self.differences else _TOL_WITH_RULE
            return Movement(change[samples], steps * suited)
        goes_on = is_fast[samples] & (self.steps < self.last_step)
        return Movement(change[samples], np.where(goes_on, tight_tolerance(self.eps), steps * _TOL))

    def final_smoothing(self) -> Smoothing:
        rows = self._x
        if (term := self.differences) is not None:
            rows = self.grid.penalized(term.sum[term.window] - term.dual).flatten(1) * self.unit
        return Smoothing(torch.full_like(self.scale[:, 0], AS_IF_SMOOTHED), rows)

    def _smooth_start(self) -> Tensor:
        """Aᴴb, evened out where the border or the weights make it darker or brighter."""
        gain = self.scale / self.unit
        ones = self.A.forward(self.b.new_ones(self._x.shape)).flatten(1) / gain
        x, seen = (self.A.adjoint(v / gain).flatten(1) for v in (self.b / self.scale, ones))
        return x / seen.abs().clamp(min=0.1)

    def _begin(self, penalty: Penalty, rows: Tensor) -> None:
        grid, shape = self.grid, (-1, *self.blur.in_shape)
        x, self.differences, self.pixels = grid.placed(rows.view(shape)), None, None
        data = (self.b / self.scale).view(-1, *self.blur.out_shape)
        blurred = grid.transform.values(times(grid.transform.modes(x), self.response))
        self.fit = DataTerm(blurred, grid, data, self.blur.weights)
        if derivative_order(penalty.operator, self.blur.dims):
            self.differences = DifferenceTerm(grid.gradient(x), grid, penalty.p, penalty.coupled)
        if self.differences is None or self.lower is not None or grid.has_margins:
            lower = self.lower
            if lower is not None:
                lower = (lower / self.unit).view(shape) if lower.numel() > 1 else lower[0]
            self.pixels = PixelTerm(x, grid, 2 if self.differences else penalty.p, lower)
        norms = [term for term in (self.differences, self.pixels) if term]
        self.terms, self.penalty, like = [self.fit, *norms], norms[0], self.scale
        if (factors := penalty.magnitude_weights) is not None:
            own = penalty.operator.out_shape[penalty.coupled :]
            self.penalty.factors = factors.detach().view(-1, *[1] * penalty.coupled, *own)
        weight, self.residual_target = (self.lam / self.lam_unit).square(), None
        if (residual_target := self.chooser.residual_target) is not None:
            residual = (residual_target.residual / self.scale[:, 0].cpu()).clamp(min=_LEAST_WEIGHT)
            least = (residual_target.least_lam / self.lam_unit).square().clamp(min=_LEAST_WEIGHT)
            weight = least.maximum(residual.square() / self.b.shape[1] / _USUAL_SIZE**penalty.p)
            self.residual_target = residual.to(like), least.to(like), self.lam_unit.to(like)
            self.lam = self.lam.to(like)
        self.penalty.weight = weight.clamp(_LEAST_WEIGHT**2, _MOST_WEIGHT).to(like)
        self._tune(self.penalty.sum, 0)
        for term in self.terms:
            term.split()

    def _norm(self, misfit: Tensor) -> Tensor:
        return self.A.codomain.norm(misfit.flatten(1)) * self.scale[:, 0]

    def _true_residual(self, x: Tensor) -> Tensor:
        if self.grid.gaps is None:
            return self._norm((self.b - self.A.forward(x).flatten(1)).div_(self.scale))
        transform, images = self.grid.transform, (x / self.unit).view(-1, *self.blur.in_shape)
        modes = times(transform.modes(self.grid.canvas.extend(images)), self.response)
        return self._norm(self.fit.misfit(transform.values(modes)[self.fit.window]))

    def _mapped(self, modes: Tensor) -> list[Tensor]:
        """K x for each term, and x itself at the end."""
        blurred = self.grid.transform.values(modes * self.response)
        x = self.grid.transform.values(modes)
        return [blurred, self.grid.gradient(x), x] if self.differences else [blurred, x]

    def _choose_lam(self, running: Tensor, residual: Tensor, least: Tensor, unit: Tensor) -> None:
        """More weight on the data is the same as less on the penalty."""
        fit, weight = self.fit, self.penalty.weight
        data_weight = fit.weight_for(residual)
        data_weight = data_weight.clamp(
            fit.data_weight / _LAM_STEP**2, fit.data_weight * _LAM_STEP**2
        )
        fit.data_weight = data_weight.clamp(weight / _MOST_WEIGHT, weight / least)
        self.lam = torch.where(running, (weight / fit.data_weight).sqrt() * unit, self.lam)

    def _tune(self, field: Tensor, steps: int) -> None:
        """Move the data's weight into the penalty's, and suit each ρ to the image."""
        factor, heuristic = self.fit.data_weight.reciprocal(), self.heuristic
        self.penalty.weight = self.penalty.weight * factor
        self.fit.data_weight = torch.ones_like(factor)
        rhos = [heuristic.of_differences(self.differences, field)] if self.differences else []
        if self.pixels:
            rhos.append(heuristic.of_pixels(self.pixels, steps, rhos[0] if rhos else None))
        for term, rho in zip(self.terms, [heuristic.of_data(rhos[-1]), *rhos], strict=True):
            term.reweigh(rho, factor)
        others = self._share(self.pixels) if self.pixels else 0
        if self.differences:
            others = others + self.grid.transform.roughness * self._share(self.differences)
        # A PSF that sums to zero leaves the mean free, and it stays at zero.
        self._filter = (self.squares + others).reciprocal_().nan_to_num_(posinf=0)
        if self.grid.gaps:
            self.grid.gaps.factor(others * self._filter)

    def _share(self, term: DifferenceTerm | PixelTerm) -> Tensor:
        return self.fit.like(term.rho / self.fit.rho)

    def _fitted_modes(self) -> Tensor:
        """argmin Σ ρ ‖K x − (z − u)‖², in which the blur counts only where there is data."""
        transform, gaps, targets = self.grid.transform, self.grid.gaps, []
        if self.differences:
            target = self.grid.gradient_adjoint(self.differences.target())
            targets.append(target.mul_(self._share(self.differences)))
        if self.pixels:
            targets.append(self.pixels.target().mul_(self._share(self.pixels)))
        modes, data = (
            transform.modes(sum(targets[1:], targets[0])),
            transform.modes(self.fit.target()),
        )
        if gaps:
            # Data is made up in the gaps, such that it leaves no misfit there.
            misfit = (data * gaps.inverse).addcmul_(modes * self._filter, self.response, value=-1)
            gaps.close(misfit, data)
        return times(modes.addcmul_(data, self.response.conj()), self._filter)
