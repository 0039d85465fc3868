"""Carries out a plan: its pilot, its engine and its gradient."""

import functools
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ..core.stops import StopReason
from ..core.tensors import Map, inner, nonzero
from ..core.warnings import AccuracyWarning, warn
from ..engines.driver import Limits, Outcome, drive
from ..engines.hybrid import HybridEngine
from ..engines.likelihood import LikelihoodEngine
from ..engines.majorizing import MajorizingEngine
from ..engines.observer import Observer
from ..engines.preconditioned import engine_for
from ..engines.solution import Rounding, Solution
from ..engines.splitting.engine import SplittingEngine
from ..gradients.attach import attach_gradient, warn_in_backward_unless_close, with_gradient_of
from ..gradients.implicit import Shortcut
from ..gradients.nonsmooth import Stationary
from ..methods.lsqr import LSQR
from ..objective.poisson import Counts
from ..rules.base import Chooser, Pilot
from ..rules.fixed import Constant, Estimated, Fixed
from ..rules.thinning import HELD_OUT, cross_validated
from .factorization import KeptBases
from .plan import HybridPlan, PenaltyPlan, PhotonPlan, Plan, PreconditionedPlan
from .planner import plan_solve
from .result import Report

# λ has met its target if a Newton step would move it by less than this share. Else it is at the
# end of its range, where it does not follow the data.
_MET = 0.1
# The relative change over the last block of steps from which an image is no minimizer yet.
_STILL_MOVING = 0.02
# Tolerances with counted photons: while λ is sought, and once it is found.
_ROUGHLY, _SETTLED = 3e-3, 1e-3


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
    elif isinstance(plan, PhotonPlan):
        finished, twin = _with_photons(plan, observer), None
    else:
        assert isinstance(plan, PenaltyPlan)
        finished, shape = _with_penalty(plan, observer), plan.problem.layout.batch
        if (twin := plan.twin) is not None:
            lam = _chosen_lam(plan, finished.lam, functools.partial(_by_twin, plan))
            twin = replace(twin, rule=Fixed(lam.view(shape)))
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
def _driven_with_penalty(
    plan: PenaltyPlan, observer: Observer
) -> tuple[Outcome, Report, Rounding | None]:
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
    return outcome, report, engine.rounding() if plan.is_differentiated else None


def _with_penalty(plan: PenaltyPlan, observer: Observer) -> Finished:
    outcome, report, rounding = _driven_with_penalty(plan, observer)
    d, lam, request = outcome.x, outcome.lam, plan.request
    if rounding is not None:
        steps = request.options.step_limit
        rows_at = Stationary(request.objective, d, lam, rounding, steps).rows_at
        lam = plan.given if request.rule.is_fixed else _chosen_lam(plan, lam, rows_at)
        lam = with_gradient_of(outcome.lam, lam)
        d = rows_at(lam)
        if (outcome.last_change[outcome.reasons == StopReason.MAX_ITER] > _STILL_MOVING).any():
            doubt = "the solve is too far from converged for its gradient to hold; raise max_iter"
            d.register_hook(lambda _: warn(AccuracyWarning(doubt)))
    with torch.set_grad_enabled(plan.is_differentiated):
        x = plan.problem.layout.image(d)
    return Finished(outcome, x, lam, report, np.zeros_like(outcome.steps))


@torch.no_grad()
def _with_photons(plan: PhotonPlan, observer: Observer) -> Finished:
    request, counts, report = plan.request, plan.counts, Report(engine="likelihood")
    chooser, start, limits = plan.chooser, request.start, plan.limits

    def engine(counts: Counts, chooser: Chooser, start: Tensor | None) -> LikelihoodEngine:
        steps = request.options.step_limit
        return LikelihoodEngine(request.objective, counts, plan.products, chooser, steps, start)

    if plan.pilot is not None:
        first, (kept, held_out) = (
            carry_out(plan.pilot),
            counts.thinned(HELD_OUT, request.options.seed),
        )

        def attempt(lam: Tensor, start: Tensor) -> tuple[Tensor, Tensor]:
            x = drive(
                engine(kept, Constant(lam), start), Limits(_ROUGHLY), Observer(plan.problem)
            ).x
            return x, held_out.deviance(held_out.mean(plan.products.forward(x).flatten(1)))

        # Near the data, the deviance is the squared residual over this variance.
        variance = counts.gain**2 * counts.per_value((counts.trust * counts.photons).sum(1))
        guess = first.outcome.lam / nonzero(variance).sqrt()
        lam, start = cross_validated(attempt, guess, first.outcome.x if start is None else start)
        chooser, report = Estimated(lam), replace(report, pilot=first.report)
        limits = replace(limits, tol=_SETTLED if limits.tol is None else limits.tol)
    outcome = drive(engine(counts, chooser, start), limits, observer)
    x = plan.problem.layout.image(outcome.x)
    return Finished(outcome, x, outcome.lam, report, np.zeros_like(outcome.steps))


def _by_twin(plan: PenaltyPlan, lam: Tensor) -> Tensor:
    second = plan_solve(replace(plan.request, rule=Fixed(lam.view(plan.problem.layout.batch))))
    return plan.problem.rows_of(carry_out(second).x)


def _chosen_lam(plan: PenaltyPlan, found: Tensor, rows_at: Map) -> Tensor:
    """After a Newton step on ‖Ax − b‖ = target, λ has its dependence on the inputs."""
    if plan.chooser.target is None:
        return found
    misfit = plan.problem.misfit(rows_at(lam := found.clone().requires_grad_()))
    excess = inner(misfit, misfit).cpu() - plan.given.square()
    (slope,) = torch.autograd.grad(excess.sum(), lam, retain_graph=True)
    is_met = excess.detach().abs() < _MET * found * slope
    return found - torch.where(is_met, excess / torch.where(is_met, slope, 1), 0)
