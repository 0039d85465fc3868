"""Sets up a hybrid solve with the identity penalty, or on a stacked operator."""

import dataclasses
from typing import Any

import torch
from torch import Tensor

from ..core.registry import require_choice
from ..gradients.attach import attach_gradient
from ..gradients.sources import OperatorSources
from ..operators.algebra import Stacked
from ..operators.base import LinearOperator, Scaled
from ..operators.products import Products, products_of
from ..regularization import choosers
from ..regularization.rules import Auto, Discrepancy, Optimal, WeightedGCV
from .automatic import automatic_chooser
from .factorization import KeptBases
from .hybrid import HybridSolve
from .observer import Observer
from .problem import Problem
from .result import Outcome
from .settings import Settings

_RULE_NAMES = ("auto", "gcv", "wgcv")


def is_rule(lam: Any) -> bool:
    if isinstance(lam, str):
        require_choice(lam, "rule for lam", _RULE_NAMES)
    return isinstance(lam, str | Auto | Discrepancy | Optimal | WeightedGCV)


def control_of(lam: Any, problem: Problem) -> Tensor:
    """What the user set, per sample and differentiable: λ, or the residual norm to match."""
    if isinstance(lam, Discrepancy):
        return lam.tau * problem.layout.per_sample(lam.noise_norm, "noise_norm").cpu()
    return problem.layout.per_sample(0.0 if is_rule(lam) else lam, "lam").cpu()


def chooser_for(
    lam: Any, control: Tensor, problem: Problem, products: Products, settings: Settings
) -> choosers.Chooser:
    if not is_rule(lam):
        return choosers.Fixed(control.detach().clone())
    if isinstance(lam, Discrepancy):
        return choosers.MatchResidual(control.detach().clone())
    if isinstance(lam, Optimal):
        return choosers.ClosestToTruth(problem.image_rows(lam.x_true, "x_true"))
    if isinstance(lam, Auto):
        return automatic_chooser(lam, problem, products, settings)
    weight = lam.weight if isinstance(lam, WeightedGCV) else 1.0 if lam == "gcv" else None
    return choosers.CrossValidation(weight)


def stacked(problem: Problem, L: LinearOperator, lam: Tensor) -> Problem:
    """The least-squares problem [A; λL] x ≈ [b; 0]."""
    layout, b = problem.layout, problem.b
    factor = lam.to(b.real).reshape(layout.batch + (1,) * len(L.out_shape))
    operator = Stacked(problem.operator, Scaled(L, factor))
    zeros = b.new_zeros(len(b), operator.out_shape[0] - b.shape[1])
    return Problem(operator, torch.cat([b, zeros], 1), layout, None)


def wants_gradient(problem: Problem, *tensors: Tensor) -> bool:
    if not torch.is_grad_enabled():
        return False
    if any(tensor.requires_grad for tensor in (problem.b, *tensors)):
        return True
    return bool(OperatorSources(problem.operator, problem.layout.batch, problem.b).inputs)


def _can_stream(problem: Problem, lam: Any, settings: Settings) -> bool:
    """The implicit mode with a given λ has no use for a basis, unless that could fill the space."""
    is_large = (
        min(space.dimension for space in problem.operator.vector_spaces()) > 100 * settings.max_iter
    )
    is_default = settings.orthogonalize == "adaptive" and not (
        settings.arnoldi or settings.keep_basis
    )
    return settings.backward == "implicit" and not is_rule(lam) and is_large and is_default


def solve_plain(
    problem: Problem,
    lam: Any,
    settings: Settings,
    observer: Observer,
    stop: Discrepancy | None = None,
    stacked_lam: Tensor | None = None,
) -> tuple[Outcome, HybridSolve]:
    b, batch = problem.b, problem.layout.batch
    control = control_of(lam, problem)
    stop_residual = None if stop is None else control_of(stop, problem).detach()
    needs_gradient = wants_gradient(problem, control)
    unrolls = needs_gradient and settings.backward == "unrolled"
    if unrolls and settings.orthogonalize == "none":
        # This gradient needs the basis anyway, and is wrong once that has lost orthogonality.
        settings = dataclasses.replace(settings, orthogonalize="adaptive", exact=True)
    if _can_stream(problem, lam, settings):
        settings = dataclasses.replace(settings, orthogonalize="none")
    with torch.no_grad():
        products = products_of(problem.operator, batch, b.dtype)
        for source, space in zip(
            settings.sketches, (products.codomain, products.domain), strict=True
        ):
            source.check_length(space)
        chooser = chooser_for(lam, control, problem, products, settings)
        run = HybridSolve(
            settings, products, b.detach(), chooser, observer, stop_residual, stacked_lam
        )
        if unrolls and run.cap:
            raise MemoryError(
                "the unrolled gradient needs the whole basis, which exceeds max_memory; use "
                'backward="implicit"'
            )
        outcome = run.run()
    if needs_gradient:
        outcome = attach_gradient(run, outcome, problem, control, stacked_lam is None)
    return outcome, run


def kept_bases(run: HybridSolve, problem: Problem) -> KeptBases:
    bases = run.process.U.basis, run.process.V.basis
    is_stacked = run.records.stacked_lam is not None
    return KeptBases(*bases, run.iterates, run.records.steps, problem.layout, is_stacked)
