"""The one loop behind every solve: steps, stopping, history, callbacks and warnings."""

from dataclasses import dataclass

import numpy as np
from torch import Tensor

from ...core.stops import StopReason
from ...core.warnings import AccuracyWarning, warn
from .base import Engine, State, checkpoints
from .logs import Log
from .observer import Observer

# A residual misses its target if it is this far above: at λ = 0, and while λ is still falling.
_MISSED, _MISSED_WITH_LAM = 1.001, 1.02
# In epsilons of ‖b‖: a residual this small is rounding error.
_RESIDUAL_ROUNDING = 100
# The residual has stalled if the later half of the steps closed less than this share of the gap.
_STALLED = 0.01


@dataclass(frozen=True)
class Limits:
    # None suits the rule and the dtype, and 0 runs all steps.
    tol: float | None = None
    # Each sample stops at the first step with a residual norm this small.
    residual: Tensor | None = None


@dataclass(frozen=True)
class Outcome:
    """What an engine found for a flat batch, before the prior and the shapes are put back."""

    x: Tensor
    lam: Tensor
    residual: Tensor
    steps: np.ndarray
    reasons: np.ndarray
    # The relative change of x over each sample's last block of steps; NaN if it was not measured.
    last_change: np.ndarray
    noise_level: Tensor | None
    log: Log
    errors: Tensor | None


def drive(engine: Engine, limits: Limits, observer: Observer) -> Outcome:
    stops = engine.stops
    last_change = np.full(len(stops.ends), np.nan)
    for checkpoint in checkpoints(engine.last_step, engine.shortest_block):
        while stops.running.any() and engine.steps < checkpoint:
            seen = engine.steps
            engine.advance(checkpoint)
            for step in range(seen + 1, engine.steps + 1):
                _look_at(step, engine, limits, observer)
        if limits.tol != 0 and len(samples := np.flatnonzero(stops.running)):
            change, suited_tolerance, error_bound = engine.movement(samples)
            last_change[samples] = change
            has_converged = np.minimum(change, error_bound) <= (limits.tol or suited_tolerance)
            settled = engine.confirms(samples[has_converged])
            stalled = engine.stalled(settled)
            stops.stop(settled, checkpoint, StopReason.CONVERGED)
            stops.stop(stalled, checkpoint, StopReason.STALLED)
        if not stops.running.any():
            break
    stops.stop(np.flatnonzero(stops.running), engine.steps, StopReason.MAX_ITER)
    steps, last = stops.ends, int(stops.ends.max())
    log, final = engine.close(), engine.state(last)
    found = final.x, final.lam, final.residual, steps, stops.reasons, last_change
    for message in filter(
        None, (engine.accuracy_warning(), _unreachable_target(engine, final, log))
    ):
        warn(AccuracyWarning(message))
    return Outcome(*found, engine.chooser.noise_level(steps), log, observer.errors(last))


def _look_at(step: int, engine: Engine, limits: Limits, observer: Observer) -> None:
    """An engine may be some steps ahead; a stop here takes those back."""
    stops = engine.stops
    if step > stops.ends.max() or (limits.residual is None and not observer.is_watching):
        return
    state = engine.state(step)
    if step > 0 and observer.see(step, state):
        stops.stop(np.flatnonzero(stops.ends > step), step, StopReason.CALLBACK)
    if limits.residual is not None and (goes_on := stops.ends > step).any():
        is_reached = (state.residual_in_metric.cpu() <= limits.residual).numpy()
        stops.stop(np.flatnonzero(is_reached & goes_on), step, StopReason.DISCREPANCY)


def _unreachable_target(engine: Engine, final: State, log: Log) -> str | None:
    if (target := engine.chooser.target) is None:
        return None
    stops, residual = engine.stops, final.residual_in_metric.cpu().double()
    margin = np.where(final.lam.numpy() > 0, _MISSED_WITH_LAM, _MISSED)
    gap = residual.numpy() - margin * target.numpy()
    if not (gap > 0).any():
        return None
    gap -= _RESIDUAL_ROUNDING * engine.eps * log.at(0)[1].numpy()
    is_final = stops.is_settled
    if (half := int(stops.ends.max()) // 2) >= Engine.shortest_block:
        gain = (log.at(half)[1] - final.residual.cpu()).abs().numpy()
        is_final |= (stops.reasons == StopReason.MAX_ITER) & (gain < _STALLED * gap)
    if not (is_final & (gap > 0)).any():
        return None
    return (
        "no λ brings the residual down to noise_norm, so the solution is not regularized; "
        'raise noise_norm or use lam="auto"'
    )
