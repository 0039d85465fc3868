"""The hybrid engine: a Krylov process on the device, and λ and z from its small factors."""

import copy
import functools
from dataclasses import dataclass, replace

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ...core.stops import StopReason
from ...core.tensors import safe_divisor
from ...krylov.basis import Window
from ...krylov.methods.base import Method, Metric
from ...krylov.methods.projected import Projected
from ...krylov.methods.projections import Projections
from ...krylov.process import KrylovProcess, ProcessSettings
from ...objective.rules.base import Chooser
from ...operators.products import Products
from .base import Engine, Movement, tight_tolerance
from .iterates import DIRECTIONS, Iterate, Iterates, directions_to_keep
from .logs import HybridLog
from .memory import streaming_window
from .solution import Solution, Tape
from .stacked import DataResiduals, Stacking
from .stalling import has_stalled, may_stall, skewness

# A sketch that changes a new direction's length by this factor earns a warning.
_WORST_STRETCH = 2.0
# With a chosen λ, the default tolerance is this times the root of the relative residual: the
# image's own error grows about so with the noise, and a change far below it does not show.
_SETTLED = 0.07
# That change is the last block's, and overstates what is to come. So it may be this many times
# larger once the objective's gradient is below a share of λ‖Ax − b‖, which bounds the distance to
# the minimizer by about the image's own error. While λ rises, the share is the smaller one.
_EARLY, _NEAR, _NEAR_WHILE_RISING = 4.8, 0.4, 0.05
# While λ may change, a restart keeps this share of the window, and the rest takes new steps.
_KEPT_SHARE = 2 / 3
# λ has matched the residual norm if they agree this well; else it is at the end of its range.
_MATCHED = 1e-6
_TINY = 1e-300


@dataclass(frozen=True, kw_only=True)
class HybridSettings:
    method: Method
    process: ProcessSettings
    # The most image vectors to hold. It needs the short recurrence.
    cap: int | None = None
    stacking: Stacking | None = None
    # After a warm start the engine finds a correction, to these rows of x − prior.
    start: Tensor | None = None
    # Is any image near the minimizer as good as another, whatever step it comes from?
    may_stop_early: bool = False


class _HybridState:
    def __init__(self, engine: "HybridEngine", step: int) -> None:
        self._engine, self._step = engine, step
        self._steps, self._window_start = (
            engine.stops.steps_at(step),
            engine.window.first_whole_step,
        )

    @functools.cached_property
    def iterate(self) -> Iterate:
        return self._engine.iterates.at(self._steps)

    @functools.cached_property
    def x(self) -> Tensor:
        if self._window_start != self._engine.window.first_whole_step:
            raise RuntimeError("this iterate is no longer stored; read x inside the callback")
        return self._engine.image(self.iterate.z)

    @property
    def lam(self) -> Tensor:
        return self._engine.log.lam(self.iterate)

    @property
    def residual(self) -> Tensor:
        self._engine.measure_true_residuals()
        return self._engine.log.residual(self._step, self.iterate)

    @property
    def residual_in_metric(self) -> Tensor:
        return self.residual if self._engine.settings.stacking else self.iterate.residual

    @property
    def condition(self) -> Tensor | None:
        return self._engine.process.condition(self._step)

    @property
    def distortion(self) -> Tensor | None:
        return self._engine.process.distortion(self._step)


def _norms(rows: Tensor) -> np.ndarray:
    return torch.linalg.vector_norm(rows, dim=1).numpy()


class HybridEngine(Engine):
    def __init__(
        self, settings: HybridSettings, products: Products, b: Tensor, chooser: Chooser
    ) -> None:
        self.settings, self.chooser, self._b = settings, chooser, b
        self.process = process = KrylovProcess(products, b, settings.process)
        self.stops, self.eps, self.last_step = (
            process.stops,
            process.eps,
            settings.process.max_steps,
        )
        self.window = Window(process.V.basis, process.V.coefficients)
        self.iterates = Iterates(chooser)
        self.log = HybridLog(self.iterates, self.stops)
        if (stacking := settings.stacking) is not None:
            residuals = DataResiduals(process.U, stacking.data_length)
            self.log = HybridLog(self.iterates, self.stops, stacking.lam, residuals)
        self._earlier_z: dict[int, Tensor] = {}
        self._earlier_lam = np.zeros(len(b))

    @property
    def steps(self) -> int:
        return self.process.steps

    def advance(self, limit: int) -> None:
        steps = min(limit, max(self.steps, 0) + self._make_room())
        self.process.advance(steps, self.chooser.companion(self.process, steps))
        self.iterates.projections = self._projections()
        self.chooser.observe(self.process)

    def state(self, step: int) -> _HybridState:
        return _HybridState(self, step)

    def image(self, z: Tensor) -> Tensor:
        return self.window.combine(self.iterates.projections.factors.stored_weights(z))

    def image_at(self, lam: Tensor) -> Tensor:
        """The finished solve's image for another λ."""
        return self.image(self.iterates.at(self.stops.ends, lam).z)

    def measure_true_residuals(self) -> None:
        if self.settings.stacking is None:
            self.process.measure_true_norms([self.process.U])
            self.iterates.projections = self._projections()

    def movement(self, samples: np.ndarray) -> Movement:
        projected = self.iterates.projections.at(self.steps, samples)
        lam = self.iterates.lam(projected, samples)
        z = projected.solve(lam)
        earlier = torch.stack([self._earlier_z.get(sample, z[0, :0]) for sample in samples])
        self._earlier_z = dict(zip(samples, z, strict=True))
        # All in units of β, so that no square overflows.
        beta = safe_divisor(projected.data[:, :1].abs())
        size = np.maximum(self._size(z, beta, samples), _TINY)
        change = _norms((z - F.pad(earlier, (0, z.shape[1] - earlier.shape[1]))) / beta) / size
        misfit, z, tight = projected.misfit(z) / beta, z / beta, tight_tolerance(self.eps)
        slope = np.full(len(samples), np.inf)
        if self.settings.method.bounds_its_error:
            assert projected.T is not None
            of_penalty = lam.square()[:, None] * F.pad(z, (0, 1))
            slope = _norms((projected.T @ misfit[..., None])[..., 0] - of_penalty)
        if self.chooser.is_fixed:
            # The objective's gradient over λ² bounds the error, and ends easy solves sooner.
            with np.errstate(over="ignore"):
                return Movement(change, tight, slope / np.maximum(lam.numpy() ** 2 * size, _TINY))
        # Measured from the first step on, so that a bright background does not end it early.
        left = np.minimum(_norms(misfit) / _first_residual(projected, beta), 1)
        suited = _SETTLED * np.sqrt(left) * _norms(z[:, 1:]) / size
        if self.settings.may_stop_early and self.chooser.is_estimate:
            near = np.where(lam.numpy() > self._earlier_lam[samples], _NEAR_WHILE_RISING, _NEAR)
            suited[slope < near * lam.numpy() * _norms(misfit)] *= _EARLY
            self._earlier_lam[samples] = lam.numpy()
        return Movement(change, np.maximum(suited, tight))

    def stalled(self, samples: np.ndarray) -> np.ndarray:
        if self.settings.method.needs_adjoint or not len(samples):
            return samples[:0]
        self.measure_true_residuals()
        skew = skewness(self.process.factors(), self.steps)
        if not may_stall(skew[samples]).any():
            return samples[:0]
        state = self.state(self.steps)
        return samples[
            has_stalled(self.process.products, self._b, state.x, state.lam, skew)[samples]
        ]

    def close(self) -> HybridLog:
        self.chooser.close()
        self.measure_true_residuals()
        if self.log.data_residuals is not None:
            self.log.data_residuals.close(self.process.factors())
        if self.settings.start is not None:
            # No step was needed, but the answer is the start and not the prior.
            self.stops.reasons[self.stops.reasons == StopReason.ZERO_DATA] = StopReason.EXACT
        # A gradient's tape measures the bases anew, which must not change the history.
        return replace(self.log, iterates=copy.copy(self.iterates))

    def accuracy_warning(self) -> str | None:
        if (self.stops.reasons == StopReason.STALLED).any():
            return StopReason.STALLED.advice
        has_failed = (self.stops.reasons == StopReason.SKETCH_FAILED).any()
        if not has_failed and self.process.worst_stretch.max() <= _WORST_STRETCH:
            return None
        return (
            "the sketch is too small for these steps or blind to this data, so the sketched "
            "iterate may be far from the solution; raise sketch_size or use exact=True"
        )

    def solution(self, x: Tensor, is_unrolled: bool) -> Solution:
        """The finished solve, whose image is ``x``, for its gradient."""
        stops, final = self.stops, self.iterates.at(self.stops.ends)
        steps = stops.ends * is_unrolled
        if not self.settings.process.in_sketched_metric:
            # After a breakdown x is the minimizer, and further steps would follow any change.
            steps = steps * (stops.reasons != StopReason.EXACT)
        follows_data = None
        if (target := self.chooser.target) is not None:
            is_matched = np.isclose(final.residual.numpy(), target.numpy(), _MATCHED, 0)
            follows_data = (final.lam.numpy() > 0) & is_matched
        tape, stacking = self._tape(steps, final) if steps.any() else None, self.settings.stacking
        return Solution(
            x=x,
            lam=final.lam,
            method=self.settings.method,
            products=self.process.products,
            was_cut_short=stops.reasons == StopReason.MAX_ITER,
            stacked_lam=None if stacking is None else stacking.lam,
            follows_data=follows_data,
            tape=tape,
            basis=list(self.process.V.basis.chunks) if tape else [],
        )

    def _tape(self, steps: np.ndarray, final: Iterate) -> Tape:
        process, metric = self.process, Metric()
        if self.settings.process.in_sketched_metric:
            metric = Metric(process.U.sketches.theta, process.V.sketches.theta)
        recurrence = process.orthonormalize()
        self.iterates.projections = projections = self._projections()
        weights = projections.factors.stored_weights(final.z)[:, : steps.max()]
        weights = weights * torch.from_numpy(steps > 0)[:, None]
        return Tape(
            projections,
            steps,
            final.lam,
            weights,
            *recurrence,
            metric,
            process.stage.amplifies_rounding,
            self.settings.method.needs_adjoint and not self.settings.process.in_sketched_metric,
        )

    def _projections(self) -> Projections:
        return Projections(self.settings.method, self.process.factors(), self.eps)

    def _size(self, z: Tensor, beta: Tensor, samples: np.ndarray) -> np.ndarray:
        """‖x − prior‖ / β."""
        if self.settings.start is None:
            return _norms(z / beta)
        every = z.new_zeros(len(self.settings.start), z.shape[1])
        every[samples] = z
        size = self.process.V.space.safe_norm(self.image(every).add_(self.settings.start))
        return (size.cpu()[samples] / beta[:, 0]).numpy()

    def _make_room(self) -> int:
        """Restart if the window is full, and return how many more vectors it takes."""
        process, capacity = self.process, self.settings.cap or self.last_step + 2
        if self.chooser.is_fixed and not process.stage.stores_bases:
            capacity = min(capacity, streaming_window(self.steps))
        for basis in filter(None, (process.V.basis, process.U.heads)):
            basis.capacity = min(capacity, self.last_step + 1)
        if process.V.basis.count >= capacity:
            steps, projections = self.stops.steps_at(self.steps), self.iterates.projections
            directions = directions_to_keep(self.iterates, steps)
            if self.log.data_residuals is not None:
                misfit = projections.misfit(self.iterates.at(steps).z)
                self.log.data_residuals.restart(misfit, directions, projections.factors)
            kept = 0 if self.chooser.is_fixed else int(capacity * _KEPT_SHARE)
            self.window.restart(directions, max(DIRECTIONS, kept))
        return capacity - max(process.V.basis.count, 1)


def _first_residual(projected: Projected, beta: Tensor) -> np.ndarray:
    first = projected.at(1)
    misfit = first.misfit(first.solve(torch.zeros_like(beta[:, 0])))
    return np.maximum(_norms(misfit / beta), _TINY)
