"""Carries out a plan, and a second one if only that has the gradient."""

import functools
from dataclasses import replace

import torch
from torch import Tensor

from ..objective.rules.automatic.equivalent import for_nonconvex_penalty
from ..objective.rules.fixed import Estimated, Fixed
from .engines.observer import Observer
from .gradients.attach import warn_in_backward_unless_close, with_gradient_of
from .plan import HybridPlan, PenaltyPlan, PhotonPlan, Plan, PreconditionedPlan
from .planner import plan_solve
from .running.finished import Finished
from .running.penalized import chosen_lam, run_with_penalty
from .running.photons import run_with_photons
from .running.quadratic import run_hybrid, run_preconditioned


def carry_out(plan: Plan, observer: Observer | None = None) -> Finished:
    observer = observer or Observer(plan.problem)
    if plan.convex is not None:
        return _from_convex_start(plan, plan.convex, observer)
    if isinstance(plan, HybridPlan):
        finished, gradient_request = run_hybrid(plan, observer), plan.gradient_request
    elif isinstance(plan, PreconditionedPlan):
        finished, gradient_request = run_preconditioned(plan, observer), None
    elif isinstance(plan, PhotonPlan):
        with torch.no_grad():
            first = None if plan.pilot is None else carry_out(plan.pilot)
        finished, gradient_request = run_with_photons(plan, first, observer), None
    else:
        assert isinstance(plan, PenaltyPlan)
        finished, shape = run_with_penalty(plan, observer), plan.problem.layout.batch
        if (gradient_request := plan.gradient_request) is not None:
            lam = chosen_lam(plan, finished.lam, functools.partial(_by_second_solve, plan))
            gradient_request = replace(gradient_request, rule=Fixed(lam.view(shape)))
    if gradient_request is None:
        return finished
    # The answer must not depend on whether a gradient is wanted, so only that is taken over.
    second = carry_out(plan_solve(gradient_request))
    x = with_gradient_of(finished.x, second.x)
    if isinstance(plan, PenaltyPlan):
        warn_in_backward_unless_close(finished.x, second.x, len(plan.problem.b))
    return replace(finished, x=x, lam=with_gradient_of(finished.lam, second.lam))


def _from_convex_start(plan: Plan, convex: Plan, observer: Observer) -> Finished:
    with torch.no_grad():
        first = carry_out(convex)
    request, found = plan.request, first.outcome
    request = replace(request, start=found.x) if request.start is None else request
    lam = for_nonconvex_penalty(found.lam, found.x.shape[1], plan.problem.b.shape[1])
    chooser = Estimated(lam) if request.rule.needs_pilot else plan.chooser
    last = carry_out(replace(plan, request=request, chooser=chooser, convex=None), observer)
    outcome = replace(last.outcome, noise_level=found.noise_level)
    return replace(last, outcome=outcome, report=replace(last.report, pilot=first.report))


def _by_second_solve(plan: PenaltyPlan, lam: Tensor) -> Tensor:
    second = plan_solve(replace(plan.request, rule=Fixed(lam.view(plan.problem.layout.batch))))
    return plan.problem.rows_of(carry_out(second).x)
