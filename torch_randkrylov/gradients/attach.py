"""Decides what a solve must keep for its gradient, and hands it to autograd."""

import dataclasses

import numpy as np
import torch
from torch import Tensor

from ..core.stops import StopReason
from ..operators.products import Products
from ..regularization.choosers import MatchResidual
from ..solver.hybrid import HybridSolve
from ..solver.problem import Problem
from ..solver.result import Outcome
from ..solver.stopping import tight_tolerance
from .function import Recipe, SolveGradient
from .implicit import warn_unless_converged
from .objective import Conditions
from .sources import OperatorSources
from .unrolled import Tape

# Without a stored basis, the backward solve may need more steps than a converged forward one.
_BACKWARD_STEPS = 4


def _tape(run: HybridSolve, steps: np.ndarray) -> Tape:
    process = run.process
    stayed_orthonormal = not process.way.amplifies_rounding
    recurrence = process.orthonormalize()
    run.iterates.factors = process.factors()
    weights = run.iterates.factors.stored_weights(run.final.z)[:, : steps.max()]
    small = (run.iterates, steps, run.final.lam, weights * torch.from_numpy(steps > 0)[:, None])
    return Tape(*small, *recurrence, process.U is process.V, not stayed_orthonormal)


def attach_gradient(
    run: HybridSolve,
    outcome: Outcome,
    problem: Problem,
    control: Tensor,
    may_be_singular: bool,
) -> Outcome:
    settings, process, lam = run.settings, run.process, run.final.lam
    b, batch = problem.b, problem.layout.batch
    sources = OperatorSources(problem.operator, batch, b)
    reasons = np.array(outcome.reasons)
    # After a breakdown x is the solution itself, and further steps would follow any change.
    is_solved = (outcome.steps == 0) | (
        (reasons == StopReason.EXACT) & (not settings.sketched_metric)
    )
    is_implicit = is_solved | (settings.backward == "implicit")
    is_normal = settings.form == "normal" and bool(lam.numpy().any())
    converged = Conditions("normal" if is_normal else "residual")
    projected = Conditions(settings.form)
    if settings.sketched_metric:
        projected = Conditions(settings.form, process.U.sketches.theta, process.V.sketches.theta)
    follows_data = None
    if isinstance(run.iterates.chooser, MatchResidual):
        target = run.iterates.chooser.residual_norm.numpy()
        follows_data = (lam.numpy() > 0) & np.isclose(run.final.residual.numpy(), target, 1e-6, 0)
    with torch.no_grad():
        tape = None if is_implicit.all() else _tape(run, outcome.steps * ~is_implicit)
        chunks = [] if tape is None else list(process.V.basis.chunks)
        if tape is None and not settings.keep_basis:
            process.U.basis.chunks.clear()
            process.V.basis.chunks.clear()
        if settings.backward == "implicit":
            _check_forward(converged, process.products, outcome.x, b, lam.to(b.real))
    limits = settings.max_iter * np.where(reasons == StopReason.MAX_ITER, 1, _BACKWARD_STEPS)
    tol = settings.tol or tight_tolerance(process.eps)
    recipe = Recipe(
        sources,
        batch,
        is_implicit,
        converged,
        limits,
        tol,
        may_be_singular,
        tape,
        projected,
        follows_data,
    )
    x, lam = SolveGradient.apply((recipe, outcome.x, lam, chunks), b, control, *sources.inputs)
    return dataclasses.replace(outcome, x=x, lam=lam)


def _check_forward(conditions: Conditions, A: Products, x: Tensor, b: Tensor, lam: Tensor) -> None:
    right = conditions.right_side(A, b)
    warn_unless_converged("forward", right - conditions.system(A, lam)(x), right, x, lam)
