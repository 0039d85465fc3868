"""Solves with a nonsmooth penalty, a bound or a rule for a general penalty."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ...core.stops import StopReason
from ...core.tensors import Map, inner
from ...core.warnings import AccuracyWarning, warn
from ...objective.rules.fixed import Constant
from ..engines.admm.engine import ADMMEngine
from ..engines.admm.inexact import InexactADMMEngine
from ..engines.driver import Limits, Outcome, drive
from ..engines.irls import IRLSEngine
from ..engines.observer import Observer
from ..engines.solution import Smoothing
from ..gradients.attach import with_gradient_of
from ..gradients.nonsmooth import Effort, Stationary
from ..plan import PenaltyPlan, PhotonPlan
from ..result import Report
from .finished import Finished
from .quadratic import run_pilot

# λ has met its target if a Newton step would move it by less than this share. Else it is at the
# end of its range, where it does not follow the data.
_MET = 0.1
# The relative change over the last block of steps from which an image is no minimizer yet.
_STILL_MOVING = 0.02
# From a convex start the default stop suits the image, but not its gradient, which is taken at a
# point further on.
_FURTHER_STEPS, _FURTHER_TOL = 300, 2e-5


@torch.no_grad()
def _driven_with_penalty(
    plan: PenaltyPlan, observer: Observer
) -> tuple[Outcome, Report, Smoothing | None]:
    request, chooser, start, pilot_report = plan.request, plan.chooser, plan.request.start, None
    if plan.pilot is not None:
        chooser, pilot, pilot_report = run_pilot(plan.pilot)
        chooser = chooser.after_pilot(pilot, request.objective)
        start = pilot.x if start is None else start
        del pilot
    common = plan.products, chooser, request.options.step_limit, start
    report = Report(engine="majorizing", changes=plan.changes, pilot=pilot_report)
    engine: IRLSEngine | ADMMEngine | InexactADMMEngine
    if plan.blur is not None:
        engine = ADMMEngine(request.objective, plan.blur, *common)
        report = replace(report, engine="splitting", preconditioner=engine.grid.transform.name)
    elif plan.is_inexact:
        engine = InexactADMMEngine(request.objective, *common)
        report = replace(report, engine="splitting", preconditioner="ramp")
    else:
        engine = IRLSEngine(request.objective, *common)
        if request.start is not None:
            engine.resume_smoothing()
        elif plan.may_accelerate:
            engine.accelerate()
    del start, common
    outcome = drive(engine, plan.limits, observer)
    return outcome, report, engine.final_smoothing() if plan.is_differentiated else None


@torch.no_grad()
def _taken_further(plan: PenaltyPlan, found: Outcome, effort: Effort) -> Outcome:
    common = plan.products, Constant(found.lam), effort.steps, found.x
    engine = IRLSEngine(plan.request.objective, *common)
    return drive(engine, Limits(effort.tol), Observer(plan.problem))


def warn_in_backward_if_moving(d: Tensor, outcome: Outcome, most: float) -> None:
    if (outcome.last_change[outcome.reasons == StopReason.MAX_ITER] > most).any():
        warning = "the solve is too far from converged for its gradient to hold; raise max_iter"
        d.register_hook(lambda _: warn(AccuracyWarning(warning)))


def run_with_penalty(plan: PenaltyPlan, observer: Observer) -> Finished:
    outcome, report, smoothing = _driven_with_penalty(plan, observer)
    d, lam, request = outcome.x, outcome.lam, plan.request
    if smoothing is not None:
        effort, at = Effort(request.options.step_limit, request.options.tol), outcome
        if request.objective.penalty.convex_start and effort.tol is None:
            effort = Effort(max(effort.steps, _FURTHER_STEPS), _FURTHER_TOL)
            at = _taken_further(plan, outcome, effort)
        rows_at = Stationary(request.objective, at.x, lam, smoothing, effort).rows_at
        lam = plan.given if request.rule.is_fixed else chosen_lam(plan, lam, rows_at)
        lam = with_gradient_of(outcome.lam, lam)
        d = rows_at(lam) if at is outcome else with_gradient_of(d, rows_at(lam))
        warn_in_backward_if_moving(d, at, _STILL_MOVING)
    return finished(plan, outcome, d, lam, report)


def finished(
    plan: PenaltyPlan | PhotonPlan, outcome: Outcome, d: Tensor, lam: Tensor, report: Report
) -> Finished:
    with torch.set_grad_enabled(plan.is_differentiated):
        x = plan.problem.layout.image(d)
    return Finished(outcome, x, lam, report, np.zeros_like(outcome.steps))


def chosen_lam(plan: PenaltyPlan, found: Tensor, rows_at: Map) -> Tensor:
    """After a Newton step on ‖Ax − b‖ = target, λ has its dependence on the inputs."""
    if plan.chooser.target is None:
        return found
    misfit = plan.problem.misfit(rows_at(lam := found.clone().requires_grad_()))
    excess = inner(misfit, misfit).cpu() - plan.given.square()
    (slope,) = torch.autograd.grad(excess.sum(), lam, retain_graph=True)
    is_met = excess.detach().abs() < _MET * found * slope
    return found - torch.where(is_met, excess / torch.where(is_met, slope, 1), 0)
