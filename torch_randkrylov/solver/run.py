"""Carries out a plan: its pilot, its engine and its gradient."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ..core.stops import StopReason
from ..core.tensors import inner
from ..engines.driver import Outcome, drive
from ..engines.hybrid import HybridEngine
from ..engines.majorizing import MajorizingEngine
from ..engines.observer import Observer
from ..engines.preconditioned import engine_for
from ..engines.solution import Solution
from ..engines.splitting.engine import SplittingEngine
from ..gradients.attach import attach_gradient, warn_in_backward_unless_close, with_gradient_of
from ..gradients.implicit import Shortcut
from ..methods.lsqr import LSQR
from ..rules.base import Chooser, Pilot
from ..rules.fixed import Estimated, Fixed
from .factorization import KeptBases
from .plan import HybridPlan, PenaltyPlan, Plan, PreconditionedPlan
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


def carry_out(plan: Plan, observer: Observer | None = None) -> Finished:
    observer = observer or Observer(plan.problem)
    if isinstance(plan, HybridPlan):
        finished, twin = _hybrid(plan, observer), plan.twin
    elif isinstance(plan, PreconditionedPlan):
        finished, twin = _preconditioned(plan, observer), None
    else:
        assert isinstance(plan, PenaltyPlan)
        finished, shape = _with_penalty(plan, observer), plan.problem.layout.batch
        twin = plan.twin and replace(
            plan.twin, rule=Fixed(_chosen_lam(plan, finished.lam).view(shape))
        )
    if twin is None:
        return finished
    # The answer must not depend on whether a gradient is wanted, so only that is taken over.
    second = carry_out(plan_solve(twin))
    x = with_gradient_of(finished.x, second.x)
    if isinstance(plan, PenaltyPlan):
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
        own_lam = lam if settings.stacking is None else settings.stacking.lam
        is_served = bool(own_lam.all())
        x, lam = attach_gradient(
            solution,
            problem,
            given,
            plan.sources,
            max_iter=options.step_limit,
            tol=options.tol,
            check_convergence=not is_unrolled,
            shortcut=Shortcut(plan.preconditioner, own_lam)
            if plan.preconditioner and is_served
            else None,
        )
    lam = lam if settings.stacking is None else plan.given
    return Finished(outcome, problem.layout.image(x), lam, report, sketched_steps, kept)


@torch.no_grad()
def _driven_preconditioned(
    plan: PreconditionedPlan, observer: Observer
) -> tuple[PreconditionedPlan, Outcome, Report]:
    """The plan comes back with another chooser if the rule has thought better of its λ."""
    request = plan.request

    def hybrid() -> tuple[Chooser, np.ndarray]:
        second = plan_solve(
            replace(request, options=replace(request.options, precondition=False), start=None)
        )
        assert isinstance(second, HybridPlan)
        return second.chooser, _driven(second, Observer(plan.problem))[1].steps

    common = request.options.step_limit, request.start
    engine = engine_for(plan.preconditioner, plan.chooser, *common)
    outcome = drive(engine, plan.limits, observer)
    is_wanted = not (outcome.reasons == StopReason.CALLBACK).any()
    if is_wanted and (revised := plan.chooser.revised(engine.settled_misfit, hybrid)):
        why = "the data does not obey the boundary, so a second solve took λ from a Krylov space"
        plan = replace(plan, chooser=revised, changes=(*plan.changes, why))
        del engine, outcome
        observer.forget()
        outcome = drive(engine_for(plan.preconditioner, revised, *common), plan.limits, observer)
    name = plan.preconditioner.name
    return plan, outcome, Report(engine="preconditioned", preconditioner=name, changes=plan.changes)


def _preconditioned(plan: PreconditionedPlan, observer: Observer) -> Finished:
    plan, outcome, report = _driven_preconditioned(plan, observer)
    options, preconditioner = plan.request.options, plan.preconditioner
    x, lam, is_stacked = outcome.x, outcome.lam, plan.differentiated is not plan.problem
    if plan.sources:
        was_cut_short = outcome.reasons == StopReason.MAX_ITER
        with torch.no_grad():
            products = plan.differentiated.products()
        own = torch.zeros_like(lam) if is_stacked else lam
        x, own = attach_gradient(
            Solution(x, own, LSQR(), products, was_cut_short, is_stacked, None, None, []),
            plan.differentiated,
            own if is_stacked else plan.given,
            plan.sources,
            max_iter=options.step_limit,
            tol=options.tol,
            check_convergence=not preconditioner.is_exact
            and bool(options.tol or was_cut_short.any()),
            shortcut=Shortcut(preconditioner, lam),
        )
        lam = plan.given if is_stacked else own
    return Finished(
        outcome, plan.problem.layout.image(x), lam, report, np.zeros_like(outcome.steps)
    )


def _pilot(plan: HybridPlan | PreconditionedPlan) -> tuple[Chooser, Pilot, Report]:
    unwatched = Observer(plan.problem)
    if isinstance(plan, HybridPlan):
        engine, first, report = _driven(plan, unwatched)
        return plan.chooser, Pilot(first.x, first.steps, engine.image_at), report
    done, first, report = _driven_preconditioned(plan, unwatched)

    def image_at(lam: Tensor) -> Tensor:
        return _driven_preconditioned(replace(done, chooser=Estimated(lam)), unwatched)[1].x

    return done.chooser, Pilot(first.x, first.steps, image_at), report


@torch.no_grad()
def _with_penalty(plan: PenaltyPlan, observer: Observer) -> Finished:
    request, chooser, start, pilot_report = plan.request, plan.chooser, plan.request.start, None
    if plan.pilot is not None:
        chooser, pilot, pilot_report = _pilot(plan.pilot)
        chooser = chooser.after_pilot(pilot, request.objective)
        start = pilot.x if start is None else start
        del pilot
    common = plan.products, chooser, request.options.step_limit, start
    report = Report(engine="majorizing", changes=plan.changes, pilot=pilot_report)
    engine: MajorizingEngine | SplittingEngine
    if plan.blur is not None:
        engine = SplittingEngine(request.objective, plan.blur, *common)
        report = replace(report, engine="splitting", preconditioner=engine.grid.transform.name)
    else:
        engine = MajorizingEngine(request.objective, *common)
        if request.start is not None:
            engine.resume_smoothing()
        elif plan.may_hurry:
            engine.hurry()
    del start, common
    outcome = drive(engine, plan.limits, observer)
    x = plan.problem.layout.image(outcome.x)
    return Finished(outcome, x, outcome.lam, report, np.zeros_like(outcome.steps))


def _chosen_lam(plan: PenaltyPlan, found: Tensor) -> Tensor:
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
