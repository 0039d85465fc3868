"""Carries out a plan: its pilot, its engine and its gradient."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ..core.tensors import inner
from ..engines.driver import Outcome, drive
from ..engines.hybrid import HybridEngine
from ..engines.majorizing import MajorizingEngine
from ..engines.observer import Observer
from ..gradients.attach import attach_gradient, warn_in_backward_unless_close, with_gradient_of
from ..rules.base import Pilot
from ..rules.fixed import Fixed
from .factorization import KeptBases
from .plan import HybridPlan, MajorizingPlan
from .planner import plan_solve
from .result import Report

# λ has met its target if a Newton step would move it by less than this share. Else it is at the
# end of its range, where it does not follow the data.
_MET = 0.1


@dataclass(frozen=True)
class Finished:
    """``outcome``, with the whole image and with λ as autograd is to see them."""

    outcome: Outcome
    x: Tensor
    lam: Tensor
    report: Report
    sketched_steps: np.ndarray
    kept: KeptBases | None = None


def carry_out(plan: HybridPlan | MajorizingPlan, observer: Observer | None = None) -> Finished:
    observer = observer or Observer(plan.problem)
    if isinstance(plan, HybridPlan):
        finished, twin = _hybrid(plan, observer), plan.twin
    else:
        finished, shape = _majorizing(plan, observer), plan.problem.layout.batch
        twin = plan.twin and replace(
            plan.twin, rule=Fixed(_chosen_lam(plan, finished.lam).view(shape))
        )
    if twin is None:
        return finished
    # The answer must not depend on whether a gradient is wanted, so only that is taken over.
    second = carry_out(plan_solve(twin))
    x = with_gradient_of(finished.x, second.x)
    if isinstance(plan, MajorizingPlan):
        warn_in_backward_unless_close(finished.x, second.x, len(plan.problem.b))
    return replace(finished, x=x, lam=with_gradient_of(finished.lam, second.lam))


def _driven(plan: HybridPlan, observer: Observer) -> tuple[HybridEngine, Outcome, Report]:
    with torch.no_grad():
        engine = HybridEngine(plan.settings, plan.products, plan.problem.b.detach(), plan.chooser)
        outcome = drive(engine, plan.limits, observer)
    sizes = tuple(side.sketches.size for side in engine.process.sides if side.sketches.size)
    report = Report(
        engine="hybrid" if plan.settings.stacking is None else "stacked",
        method=plan.request.options.method,
        orthogonalize=plan.policy,
        exact=not plan.settings.process.in_sketched_metric,
        stages=engine.process.stages(),
        sketch_sizes=sizes,
        changes=plan.changes,
    )
    return engine, outcome, report


def _hybrid(plan: HybridPlan, observer: Observer) -> Finished:
    engine, outcome, report = _driven(plan, observer)
    problem, options, settings = plan.problem, plan.request.options, plan.settings
    x, lam, is_unrolled = outcome.x, outcome.lam, options.backward == "unrolled"
    with torch.no_grad():
        solution = plan.sources and engine.solution(x, is_unrolled)
    sketched_steps, kept = engine.process.sketched_steps(), None
    if options.keep_basis:
        bases = engine.process.U.basis, engine.process.V.basis
        is_built_in = settings.stacking is not None or settings.start is not None
        kept = KeptBases(*bases, engine.iterates, outcome.steps, problem.layout, is_built_in)
    # Frees the bases that are not needed any more.
    del engine
    if plan.sources and solution:
        # On a stacked operator, λ gets its gradient as a part of that.
        given = plan.given if settings.stacking is None else torch.zeros_like(lam)
        x, lam = attach_gradient(
            solution,
            problem,
            given,
            plan.sources,
            max_iter=options.max_iter,
            tol=options.tol,
            check_convergence=not is_unrolled,
        )
    lam = lam if settings.stacking is None else plan.given
    return Finished(outcome, problem.layout.image(x), lam, report, sketched_steps, kept)


@torch.no_grad()
def _majorizing(plan: MajorizingPlan, observer: Observer) -> Finished:
    request, chooser, pilot_report = plan.request, plan.chooser, None
    start = request.start
    if plan.pilot is not None:
        pilot, first, pilot_report = _driven(plan.pilot, Observer(plan.problem))
        chooser = chooser.after_pilot(
            Pilot(first.x, first.steps, pilot.image_at), request.objective
        )
        start = first.x if start is None else start
        del pilot, first
    steps = request.options.max_iter
    engine = MajorizingEngine(request.objective, plan.products, chooser, steps, start)
    del start
    if request.start is not None:
        engine.resume_smoothing()
    outcome = drive(engine, plan.limits, observer)
    report = Report(engine="majorizing", changes=plan.changes, pilot=pilot_report)
    x = plan.problem.layout.image(outcome.x)
    return Finished(outcome, x, outcome.lam, report, np.zeros_like(outcome.steps))


def _chosen_lam(plan: MajorizingPlan, found: Tensor) -> Tensor:
    """After a Newton step on ‖Ax − b‖ = target, λ has its dependence on the inputs."""
    if plan.chooser.target is None:
        return found
    lam = found.clone().requires_grad_()
    second = plan_solve(replace(plan.request, rule=Fixed(lam.view(plan.problem.layout.batch))))
    misfit = plan.problem.misfit(plan.problem.rows_of(carry_out(second).x))
    excess = inner(misfit, misfit).cpu() - plan.given.square()
    (slope,) = torch.autograd.grad(excess.sum(), lam, retain_graph=True)
    is_met = excess.detach().abs() < _MET * found * slope
    return found - torch.where(is_met, excess / torch.where(is_met, slope, 1), 0)
