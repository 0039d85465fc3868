"""Hands a finished solve to autograd."""

import numpy as np
import torch
from torch import Tensor

from ..core.spaces import Space
from ..core.warnings import AccuracyWarning, warn
from ..engines.base import tight_tolerance
from ..engines.solution import Solution
from ..methods.lsqr import LSQR
from ..objective.problem import Problem
from .function import Recipe, SolveGradient
from .implicit import Shortcut, warn_unless_converged
from .sources import OperatorSources

# Without a stored basis, the backward solve may need more steps than a converged forward one.
_BACKWARD_STEPS = 4
# A solve's gradient may stand for another's while their images are relatively this close.
_CLOSE_ENOUGH = 0.05


def attach_gradient(
    solution: Solution,
    problem: Problem,
    given: Tensor,
    sources: OperatorSources,
    *,
    max_iter: int,
    tol: float | None,
    check_convergence: bool,
    shortcut: Shortcut | None,
) -> tuple[Tensor, Tensor]:
    """x and λ, as functions of the data, the operator and ``given``."""
    b, x, lam, tape = problem.b, solution.x, solution.lam, solution.tape
    # At convergence all methods agree, but for one that λ gives an objective of its own.
    converged = solution.method if solution.method.has_own_objective and lam.any() else LSQR()
    if check_convergence:
        with torch.no_grad():
            A, shift = solution.products, lam.to(b.real)
            right = converged.right_side(A, b)
            warn_unless_converged("forward", right - converged.system(A, shift)(x), right, x, shift)
            del right
    recipe = Recipe(
        sources=sources,
        batch=problem.layout.batch,
        is_implicit=np.ones(len(b), bool) if tape is None else tape.steps == 0,
        converged=converged,
        limits=max_iter * np.where(solution.was_cut_short, 1, _BACKWARD_STEPS),
        tol=tol or tight_tolerance(torch.finfo(b.dtype).eps),
        shortcut=shortcut,
        may_be_singular=not solution.is_stacked,
        tape=tape,
        follows_data=solution.follows_data,
    )
    return SolveGradient.apply((recipe, x, lam, solution.basis), b, given, *sources.inputs)


def with_gradient_of(value: Tensor, twin: Tensor) -> Tensor:
    """``value``, which autograd takes for ``twin``."""
    return value.detach() + (twin - twin.detach())


def warn_in_backward_unless_close(value: Tensor, twin: Tensor, batch: int) -> None:
    """The answer is right either way, so only those who use the gradient need to know."""
    rows, others = (each.detach().reshape(batch, -1) for each in (value, twin))
    gap, size = map(Space(rows.shape[1:]).safe_norm, (others - rows, rows))
    if twin.requires_grad and (gap > _CLOSE_ENOUGH * size).any():
        doubt = AccuracyWarning(
            "this gradient comes from a second solve, whose image is still far from the returned "
            "one; raise max_iter so that both converge"
        )
        twin.register_hook(lambda _: warn(doubt))
