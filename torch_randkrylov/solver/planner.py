"""Decides how a solve will run. Every refusal, override and ignored option is decided from here."""

import itertools
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..core.memory import describe, require_room
from ..core.modules import tensors_of
from ..core.tensors import safe_divisor
from ..core.warnings import OptionWarning
from ..krylov.methods import is_randomized, method_named
from ..krylov.methods.base import Method
from ..krylov.orthogonalize import POLICIES
from ..krylov.process import ProcessSettings
from ..objective.objective import Objective
from ..objective.penalties.quadratic import gradient, identity
from ..objective.poisson import Counts
from ..objective.preconditioners.base import OnImages, Preconditioner
from ..objective.problem import Problem
from ..objective.rules.base import Chooser, Context
from ..objective.rules.fixed import Constant, Fixed
from ..operators.products import Products
from .engines.driver import Limits
from .engines.hybrid import HybridSettings
from .engines.memory import Footprint, image_size, irls_size, preconditioned_size
from .engines.stacked import Stacking
from .gradients.first_order import refuse_tangents
from .gradients.sources import wanted_sources
from .options import Options
from .plan import HybridPlan, PenaltyPlan, PhotonPlan, Plan, PreconditionedPlan, Request
from .preconditioning import Preconditioning
from .refusals import (
    damps_by_stacking,
    in_sketched_metric,
    policy_of,
    refuse_for_penalty,
    refuse_for_photons,
    refuse_negative_light,
    refuse_request,
)

# With more dimensions than this per step, a Krylov space is far from filling its whole space.
_DIMENSIONS_PER_STEP = 100
_OF_A_BASIS = "method", "orthogonalize", "sketch", "sketch_size", "exact", "damped"
_FEWER = "solve fewer samples at once, or crop the image"


def plan_solve(request: Request) -> Plan:
    refuse_request(request)
    objective, rule = request.objective, request.rule
    if request.counts is not None:
        return _Planner(request).with_photons(request.counts)
    if objective.is_plain or (objective.is_quadratic and rule.is_fixed):
        return _Planner(request).quadratic()
    return _Planner(request).with_penalty()


class _Planner:
    """One method for each decision. Those that depart from the request say so in a list."""

    def __init__(self, request: Request) -> None:
        self.request, self.options = request, request.options
        self.objective, self.rule = request.objective, request.rule
        self.given = self.rule.given(self.objective.problem)
        operators = self.objective.problem.operator, self.objective.penalty.operator
        inputs = (
            self.objective.problem.b,
            self.given,
            *(() if request.start is None else [request.start]),
        )
        refuse_tangents(self.objective.penalty.tensors())
        refuse_tangents(itertools.chain(inputs, *map(tensors_of, operators)))
        self.changes: list[str] = []
        self.ignored: list[OptionWarning] = []
        self.preconditioning = Preconditioning(request, self.given.detach())

    def quadratic(self) -> HybridPlan | PreconditionedPlan:
        with torch.no_grad():
            found = self.preconditioning.for_quadratic()
        return self.hybrid() if found is None else self.preconditioned(*found)

    def preconditioned(
        self, preconditioner: Preconditioner, chooser: Chooser
    ) -> PreconditionedPlan:
        objective, problem = self.objective, self.objective.problem
        names = ["sketch", "sketch_size"]
        names += ["orthogonalize"] * POLICIES[self.options.orthogonalize].stores_bases
        self._ignore_if_set(names, "a preconditioned solve builds no Krylov basis")
        if self.request.start is not None and not isinstance(preconditioner, OnImages):
            self.ignored.append(_ignored("x0", "a solve by this blur's transform needs no start"))
        size = preconditioned_size(problem, preconditioner.is_exact)
        require_room(size, problem.b.device, "this solve", _FEWER)
        differentiated = problem
        if not objective.is_plain and torch.is_grad_enabled():
            differentiated = problem.stacked(objective.penalty.operator, self.given)
        sources = wanted_sources(differentiated, self.given)
        if sources is not None and self.options.backward == "unrolled":
            self.changes.append("a preconditioned solve has the implicit gradient of its minimizer")
        return PreconditionedPlan(
            **self._common(problem, chooser, None),
            preconditioner=preconditioner,
            sources=sources,
            differentiated=problem if sources is None else differentiated,
        )

    def hybrid(self) -> HybridPlan:
        options, problem, rule = self.options, self.objective.problem, self.rule
        method = self._method()
        start, stacking, given = self._warm_start(method), None, self.given
        is_warm_and_regularized = start is not None and bool(given.any())
        if not self.objective.is_plain or damps_by_stacking(options) or is_warm_and_regularized:
            stacking = Stacking(given.detach().clone(), problem.b.shape[1])
            problem = problem.stacked(self.objective.penalty.operator, given)
            rule, given = Fixed(0.0), torch.zeros_like(stacking.lam)
        if start is not None:
            problem, start = problem.started_at(start), start.detach()
        sources = wanted_sources(problem, given)
        gradient_request = None if sources is None else self._request_with_a_basis()
        with torch.no_grad():
            products = problem.products()
            context = Context(problem, products, method, options.seed, given.detach().clone())
            chooser = rule.chooser(context)
        policy = self._policy(method, products)
        process = self._process(method, products, policy)
        footprint = Footprint.of(products, problem.b, stacking.data_length if stacking else 0)
        is_unrolled = (
            sources is not None and gradient_request is None and options.backward == "unrolled"
        )
        is_implicit = sources is not None and not is_unrolled and not method.has_own_objective
        cap = self._cap(process, footprint, chooser, is_unrolled)
        if cap and process.policy.stores_bases:
            policy, process = "none", replace(process, policy=POLICIES["none"])
        if not process.policy.may_sketch:
            self._ignore_if_set(("sketch", "sketch_size", "exact"), "this solve draws no sketch")
        return HybridPlan(
            **self._common(problem, chooser, gradient_request),
            products=products,
            settings=HybridSettings(
                method=method,
                process=process,
                cap=cap,
                stacking=stacking,
                start=start,
                may_stop_early=self.preconditioning.may_accelerate and not self.request.is_pilot,
            ),
            preconditioner=self.preconditioning.for_backward() if is_implicit else None,
            policy=policy,
            sources=None if gradient_request else sources,
        )

    def with_penalty(self) -> PenaltyPlan:
        objective, options, problem = self.objective, self.options, self.objective.problem
        refuse_for_penalty(self.request)
        gradient_request, wants_gradient = None, self._wants_gradient()
        if wants_gradient and objective.is_quadratic:
            gradient_request = self.request
            self.changes.append("the gradient comes from a second solve, at the chosen λ")
        elif wants_gradient and options.backward == "unrolled":
            self.changes.append("this penalty or constraint has the implicit gradient alone")
        why = "with this penalty or constraint the steps build no Krylov basis"
        self._ignore_if_set(
            _OF_A_BASIS, why + " (a first, plain solve does)" * self.rule.needs_pilot
        )
        with torch.no_grad():
            products = problem.products()
            L = objective.products_of_penalty
            self._require_room(irls_size(products, L, problem.b, self.rule.is_fixed))
            is_inexact = self.preconditioning.takes_inexact_admm()
            blur = None if is_inexact else self.preconditioning.for_admm()
            convex = self._convex()
            pilot = self._pilot() if self.rule.needs_pilot and not convex else None
            given = self.given.detach().clone()
            context = Context(problem, products, method_named("lsqr"), options.seed, given)
            first = convex if convex and self.rule.needs_pilot else pilot
            chooser = first.chooser if first else self.rule.chooser(context)
        return PenaltyPlan(
            **self._common(problem, chooser, gradient_request),
            products=products,
            blur=blur,
            is_inexact=is_inexact,
            is_differentiated=wants_gradient and gradient_request is None,
            may_accelerate=self.preconditioning.may_accelerate,
            pilot=pilot,
            convex=convex,
        )

    def with_photons(self, counts: Counts) -> PhotonPlan:
        objective, options, problem = self.objective, self.options, self.objective.problem
        refuse_for_photons(self.request)
        self._ignore_if_set(_OF_A_BASIS, "the steps for counted photons build no Krylov basis")
        self.preconditioning.obstacle = "the steps for counted photons have a scaling of their own"
        products, pilot = problem.products(), None
        self._require_room(2 * irls_size(products, objective.products_of_penalty, problem.b, True))
        with torch.no_grad():
            ones = problem.b.new_ones(len(problem.b), products.domain.length)
            refuse_negative_light(spread := products.forward(ones).flatten(1))
            seen = safe_divisor(spread.sum(1, keepdim=True) / products.domain.length)
        objective.penalty.calibrate(one_photon := counts.gain / seen)
        if not (convex := self._convex()) and not self.rule.is_fixed:
            settings = Options(seed=options.seed, max_memory=options.max_memory)
            penalty = (
                gradient(problem.operator) if objective.penalty.needs_photons else objective.penalty
            )
            with torch.no_grad():
                pilot = plan_solve(
                    Request(Objective(counts.as_gaussian, penalty), self.rule, settings)
                )
        common = self._common(problem, Constant(self.given.clone()), None)
        recorded = (counts.photons, counts.known, counts.trust)
        is_differentiated = self._wants_gradient() or any(each.requires_grad for each in recorded)
        return PhotonPlan(
            **common,
            products=products,
            counts=counts,
            one_photon=one_photon,
            pilot=pilot,
            is_differentiated=is_differentiated,
            convex=convex,
        )

    def _common(
        self, problem: Problem, chooser: Chooser, gradient_request: Request | None
    ) -> dict[str, Any]:
        stop = self.options.stop
        residual = None if stop is None else stop.given(self.objective.problem).detach()
        return {
            "request": self.request,
            "problem": problem,
            "chooser": chooser,
            "limits": Limits(self.options.tol, residual),
            "given": self.given,
            "changes": tuple(self.changes),
            "ignored": (*self.ignored, *self.preconditioning.complaints()),
            "gradient_request": gradient_request,
        }

    def _ignore_if_set(self, names: Iterable[str], why: str) -> None:
        self.ignored += [_ignored(name, why) for name in names if self.options.is_set(name)]

    def _method(self) -> Method:
        options, method = self.options, method_named(self.options.method)
        damped, undamped = (method.variant(d, in_sketched_metric(options)) for d in (True, False))
        if not self.objective.is_plain:
            self._ignore_if_set(["damped"], "with this penalty a solve always regularizes first")
        elif type(damped) is type(undamped) and not damps_by_stacking(options):
            self._ignore_if_set(["damped"], "for this method both orders give the same iterate")
        return damped if options.damped else undamped

    def _warm_start(self, method: Method) -> Tensor | None:
        """With λ > 0 the start's own penalty becomes data, which takes a solve on [A; λL]."""
        if self.request.start is None or (self.rule.is_fixed and not self.given.any()):
            return self.request.start
        if not self.rule.is_fixed:
            why = "the rule reads λ off the Krylov space of the data; pass λ as a number"
        elif not method.needs_adjoint:
            why = "with λ > 0 a warm start needs the adjoint, which GMRES does not use"
        elif method.has_own_objective and self.objective.is_plain:
            why = "hybrid LSMR starts at the prior; with damped=True it takes a warm start"
        elif self.objective.problem.operator.vector_spaces()[0].is_sharded:
            why = "a sharded solve takes a warm start only at λ = 0"
        else:
            return self.request.start
        self.ignored.append(_ignored("x0", why))
        return None

    def _request_with_a_basis(self) -> Request | None:
        """The unrolled gradient is wrong once its basis has lost orthogonality."""
        options = self.options
        if options.backward != "unrolled" or POLICIES[policy_of(options)].stores_bases:
            return None
        why = (
            "the unrolled gradient comes from a second solve, which keeps an orthogonal basis; its "
            "image is another once this one has lost orthogonality"
        )
        self.changes.append(why)
        self.ignored.append(OptionWarning("orthogonalize", f"saves nothing here: {why}"))
        return replace(self.request, options=replace(options, orthogonalize="adaptive", exact=True))

    def _wants_gradient(self) -> bool:
        penalty = self.objective.penalty
        others = [self.given, *tensors_of(penalty.operator), *penalty.tensors()]
        return wanted_sources(self.objective.problem, *others) is not None

    @torch.no_grad()
    def _convex(self) -> Plan | None:
        request, penalty = self.request, self.objective.penalty.convex_start
        if penalty is None or (request.start is not None and not self.rule.needs_pilot):
            return None
        options = replace(self.options, max_iter=None, tol=None, stop=None)
        objective = replace(self.objective, penalty=penalty)
        plan = plan_solve(replace(request, objective=objective, options=options, start=None))
        if not any(each.option == "precondition" for each in plan.ignored):
            self.preconditioning.obstacle = None
        return plan

    def _pilot(self) -> HybridPlan | PreconditionedPlan:
        problem, options = self.objective.problem, self.options
        options = replace(
            options,
            method="lsqr",
            orthogonalize=policy_of(options),
            # Steps that are fixed stay so, although the pilot has its own tolerance.
            max_iter=options.max_iter
            if self.preconditioning.seeks_minimizer
            else options.step_limit,
            tol=None,
            exact=True,
        )
        plain = Objective(problem, identity(problem.operator))
        return _Planner(Request(plain, self.rule, options, is_pilot=True)).quadratic()

    def _policy(self, method: Method, products: Products) -> str:
        options = self.options
        dimension = min(products.domain.dimension, products.codomain.dimension)
        if (
            options.backward == "implicit"
            and self.rule.is_fixed
            and dimension > _DIMENSIONS_PER_STEP * options.step_limit
            and policy_of(options) == Options.orthogonalize
            and method.needs_adjoint
            and not options.keep_basis
        ):
            self.changes.append(
                "the implicit gradient at a given λ needs no basis, so none is kept"
            )
            return "none"
        return policy_of(options)

    def _process(self, method: Method, products: Products, policy: str) -> ProcessSettings:
        sketches, steps = self.options.sketches(), self.options.step_limit
        for source, space in zip(sketches, (products.codomain, products.domain), strict=True):
            source.check_length(space)
            # An orthogonal basis cannot outgrow its space.
            steps = min(steps, space.dimension) if POLICIES[policy].stores_bases else steps
        return ProcessSettings(
            max_steps=steps,
            recurrence=method.recurrence,
            policy=POLICIES[policy],
            in_sketched_metric=in_sketched_metric(self.options),
            sketches=sketches,
        )

    def _cap(
        self, process: ProcessSettings, footprint: Footprint, chooser: Chooser, is_unrolled: bool
    ) -> int | None:
        """How many image vectors ``max_memory`` allows, or None if the whole bases fit under it."""
        b, options, cap = self.objective.problem.b, self.options, self.options.max_memory
        size, window = footprint.bases(process, chooser, len(b)), None
        if cap is not None and size > cap:
            if process.recurrence.has_one_basis or process.in_sketched_metric or options.keep_basis:
                raise MemoryError(
                    f"the bases need {describe(size)}, more than max_memory, and GMRES, "
                    "exact=False and keep_basis cannot restart; lower max_iter or raise max_memory"
                )
            if cap < footprint.smallest_cap:
                raise MemoryError(
                    f"max_memory of {describe(cap)} is too small: a restart needs "
                    f"{describe(footprint.smallest_cap)} at least"
                )
            if not self.rule.survives_restarts:
                raise MemoryError(
                    f"{type(self.rule).__name__} needs the whole basis; lower max_iter or raise "
                    "max_memory"
                )
            if is_unrolled:
                raise MemoryError(
                    "the unrolled gradient needs the whole basis, which exceeds max_memory; use "
                    'backward="implicit"'
                )
            size, window = int(cap), footprint.window(cap)
            why = "the bases would exceed the memory cap, so the short recurrence runs and restarts"
            self.changes.append(why)
            if is_randomized(options.method):
                self.ignored.append(OptionWarning("method", f"takes no sketched step: {why}"))
            elif process.policy.stores_bases:
                self._ignore_if_set(["orthogonalize"], why)
        remedy = (
            "lower max_iter, solve fewer samples at once, or set max_memory to restart under a cap"
        )
        require_room(
            size + footprint.workspace, b.device, f"a solve of {process.max_steps} steps", remedy
        )
        return window

    def _require_room(self, size: int) -> None:
        problem = self.objective.problem
        size += self.objective.penalty.own_images * image_size(problem)
        device, cap = problem.b.device, self.options.max_memory
        require_room(size, device, "this solve", _FEWER)
        if cap is not None and size > cap:
            why = f"these steps keep no basis to restart, and need about {describe(size)}"
            self.ignored.append(OptionWarning("max_memory", f"is exceeded: {why}"))


def _ignored(name: str, why: str) -> OptionWarning:
    return OptionWarning(name, f"has no effect: {why}")
