"""Solves of a quadratic objective, by plain or by preconditioned steps."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ...core.stops import StopReason
from ...krylov.methods.lsqr import LSQR
from ...objective.rules.base import Chooser, Pilot
from ...objective.rules.fixed import Estimated
from ..engines.driver import Outcome, drive
from ..engines.hybrid import HybridEngine
from ..engines.observer import Observer
from ..engines.preconditioned import engine_for
from ..engines.solution import Solution
from ..factorization import KeptBases
from ..gradients.attach import attach_gradient
from ..gradients.implicit import BoundPreconditioner
from ..plan import HybridPlan, PreconditionedPlan
from ..planner import plan_solve
from ..result import Report
from .finished import Finished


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


def run_hybrid(plan: HybridPlan, observer: Observer) -> Finished:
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
            preconditioner=BoundPreconditioner(plan.preconditioner, own_lam)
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


def run_preconditioned(plan: PreconditionedPlan, observer: Observer) -> Finished:
    plan, outcome, report = _driven_preconditioned(plan, observer)
    options, preconditioner = plan.request.options, plan.preconditioner
    x, lam, is_stacked = outcome.x, outcome.lam, plan.differentiated is not plan.problem
    if plan.sources:
        was_cut_short = outcome.reasons == StopReason.MAX_ITER
        with torch.no_grad():
            products = plan.differentiated.products()
        own = torch.zeros_like(lam) if is_stacked else lam
        stacked_lam = lam if is_stacked else None
        x, own = attach_gradient(
            Solution(x, own, LSQR(), products, was_cut_short, stacked_lam, None, None, []),
            plan.differentiated,
            own if is_stacked else plan.given,
            plan.sources,
            max_iter=options.step_limit,
            tol=options.tol,
            check_convergence=not preconditioner.is_exact
            and bool(options.tol or was_cut_short.any()),
            preconditioner=BoundPreconditioner(preconditioner, lam),
            is_exact=preconditioner.is_exact,
        )
        lam = plan.given if is_stacked else own
    return Finished(
        outcome, plan.problem.layout.image(x), lam, report, np.zeros_like(outcome.steps)
    )


def run_pilot(plan: HybridPlan | PreconditionedPlan) -> tuple[Chooser, Pilot, Report]:
    unwatched = Observer(plan.problem)
    if isinstance(plan, HybridPlan):
        engine, first, report = _driven(plan, unwatched)
        return plan.chooser, Pilot(first.x, first.steps, engine.image_at), report
    done, first, report = _driven_preconditioned(plan, unwatched)

    def image_at(lam: Tensor) -> Tensor:
        return _driven_preconditioned(replace(done, chooser=Estimated(lam)), unwatched)[1].x

    return done.chooser, Pilot(first.x, first.steps, image_at), report
