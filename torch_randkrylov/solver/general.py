"""Sets up a solve with a general penalty or a constraint."""

import dataclasses
from typing import Any

import torch
from torch import Tensor

from ..core.modules import tensors_of
from ..core.tensors import inner, nonzero
from ..operators.base import LinearOperator
from ..operators.products import products_of
from ..regularization.automatic import Automatic
from ..regularization.choosers import Chooser, Fixed, MatchResidual
from ..regularization.equivalent import NUDGE, least_lam
from ..regularization.penalties import Penalty
from ..regularization.rules import Auto, Discrepancy
from .hybrid import HybridSolve
from .observer import Observer
from .plain import control_of, is_rule, solve_plain, stacked, wants_gradient
from .problem import Problem
from .result import Outcome
from .reweighted import ReweightedSolve
from .settings import Settings


def _unwatched(problem: Problem) -> Observer:
    return Observer(problem.layout, problem.operator.vector_spaces()[0], None, None, 0)


def _residual(problem: Problem, x: Tensor) -> Tensor:
    A = products_of(problem.operator, problem.layout.batch, x.dtype)
    return A.forward(x).flatten(1) - problem.b


def solve_stacked(
    problem: Problem, L: LinearOperator, lam: Tensor, settings: Settings, observer: Observer
) -> tuple[Outcome, HybridSolve]:
    told = lam.detach().clone()
    outcome, run = solve_plain(stacked(problem, L, lam), 0.0, settings, observer, stacked_lam=told)
    with torch.no_grad():
        residual = _residual(problem, outcome.x)
        largest = nonzero(residual.abs().amax(1))
        norm = torch.linalg.vector_norm(residual / largest[:, None], dim=1) * largest
    return dataclasses.replace(outcome, lam=lam, residual=norm), run


def _pilot(
    problem: Problem, rule: Auto, penalty: Penalty, nonnegative: bool, settings: Settings
) -> tuple[Tensor, Chooser, Tensor]:
    """The plain solution with automatic λ, what chooses λ from there, and the noise level."""
    settings = dataclasses.replace(settings, method="lsqr", tol=None, exact=True, damped=False)
    outcome, run = solve_plain(problem, rule, settings, _unwatched(problem))
    assert isinstance(run.iterates.chooser, Automatic)
    found, x, layout = run.iterates.chooser.finding(outcome.steps), outcome.x, problem.layout
    detail = x - run.image_at(NUDGE * found.lam)
    del run
    L = products_of(penalty.operator, layout.batch, x.dtype)
    whole = layout.image(x).reshape(len(x), *layout.in_shape)
    least = least_lam(found, x, detail, whole, penalty, L, nonnegative)
    return x, MatchResidual(found.residual, least), found.noise_level


def _check_options(problem: Problem, lam: Any, nonnegative: bool, settings: Settings) -> None:
    if is_rule(lam) and not isinstance(lam, Auto | Discrepancy):
        raise ValueError(
            f"lam={lam!r} needs the whole Krylov space; with a penalty or nonnegative=True "
            'use a number, "auto" or Discrepancy'
        )
    if nonnegative and problem.b.is_complex():
        raise ValueError("nonnegative=True needs a real problem")
    if settings.sketched_metric or settings.keep_basis:
        raise ValueError("exact=False and keep_basis do not apply with this penalty or constraint")


def _reweighted(
    problem: Problem,
    lam: Any,
    penalty: Penalty,
    nonnegative: bool,
    settings: Settings,
    observer: Observer,
) -> Outcome:
    b, layout = problem.b.detach(), problem.layout
    start = noise_level = None
    if isinstance(lam, Auto):
        start, chooser, noise_level = _pilot(problem, lam, penalty, nonnegative, settings)
    else:
        chooser = (MatchResidual if is_rule(lam) else Fixed)(control_of(lam, problem).detach())
    lower = None
    if nonnegative:
        lower = b.new_zeros(()) if layout.prior is None else -layout.prior.detach()
    A, L = (
        products_of(operator, layout.batch, b.dtype)
        for operator in (problem.operator, penalty.operator)
    )
    outcome = ReweightedSolve(settings, A, L, penalty, b, chooser, observer, lower, start).run()
    return dataclasses.replace(outcome, noise_level=noise_level)


def _following_the_data(
    problem: Problem, L: LinearOperator, found: Tensor, target: Tensor, settings: Settings
) -> Tensor:
    """λ after a Newton step on ‖Ax − b‖ = target, which gives it its dependence on the inputs."""
    lam = found.clone().requires_grad_()
    x = solve_stacked(problem, L, lam, settings, _unwatched(problem))[0].x
    residual = _residual(problem, x)
    excess = inner(residual, residual).cpu() - target.square()
    (slope,) = torch.autograd.grad(excess.sum(), lam, retain_graph=True)
    is_matched = excess.detach().abs() < 0.1 * found * slope
    return found - torch.where(is_matched, excess / torch.where(is_matched, slope, 1), 0)


def solve_general(
    problem: Problem,
    lam: Any,
    penalty: Penalty,
    nonnegative: bool,
    settings: Settings,
    observer: Observer,
) -> tuple[Outcome, HybridSolve | None]:
    if settings.arnoldi:
        raise ValueError('a penalty or nonnegative=True needs the adjoint; use method="lsqr"')
    L, control = penalty.operator, control_of(lam, problem)
    L.require_device_of(problem.b, "b")
    is_quadratic = penalty.p == 2 and not nonnegative
    if is_quadratic and not is_rule(lam):
        return solve_stacked(problem, L, control, settings, observer)
    _check_options(problem, lam, nonnegative, settings)
    needs_gradient = wants_gradient(problem, control, *tensors_of(L))
    if needs_gradient and not is_quadratic:
        raise NotImplementedError(
            "total variation, sparsity and nonnegative=True have no gradient, but an input "
            "requires one; detach it, solve under torch.no_grad(), or use a quadratic penalty"
        )
    with torch.no_grad():
        watcher = _unwatched(problem) if needs_gradient else observer
        outcome = _reweighted(problem, lam, penalty, nonnegative, settings, watcher)
    if not needs_gradient:
        return outcome, None
    found = outcome.lam
    if isinstance(lam, Discrepancy):
        found = _following_the_data(problem, L, found, control, settings)
    recorded, run = solve_stacked(problem, L, found, settings, observer)
    return dataclasses.replace(recorded, noise_level=outcome.noise_level), run
