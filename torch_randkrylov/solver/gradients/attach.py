"""Hands a finished solve to autograd."""

import torch
from torch import Tensor

from ...core.spaces import Space
from ...core.warnings import AccuracyWarning, warn
from ...krylov.conjugate import conjugate_gradients
from ...krylov.methods.base import Method
from ...krylov.methods.lsqr import LSQR
from ...objective.problem import Problem
from ..engines.base import tight_tolerance
from ..engines.solution import Solution
from .function import BackwardContext, SolveGradient
from .implicit import BoundPreconditioner, StepLimits, norms
from .sources import Fingerprint, OperatorSources

# Without a stored basis, the backward solve may need more steps than a converged forward one.
_BACKWARD_STEPS = 4
# A correction may take this many, which is enough for a condition number of 10⁶.
_MOST_STEPS = 4000
# An image with this relative error is surely no minimizer.
_FAR = 0.05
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
    preconditioner: BoundPreconditioner | None,
    is_exact: bool = False,
) -> tuple[Tensor, Tensor]:
    """x and λ, as functions of the data, the operator and ``given``."""
    b, x, lam, tape = problem.b, solution.x, solution.lam, solution.tape
    # At convergence all methods agree, but for one that λ gives an objective of its own.
    converged = solution.method if solution.method.has_own_objective and lam.any() else LSQR()
    # The backward pass works the residual out, unless it is known by then.
    residual = _checked_residual(converged, solution, b) if check_convergence else x[:0]
    own_lam = lam if solution.stacked_lam is None else solution.stacked_lam
    is_unfinished = torch.from_numpy(solution.was_cut_short) & (tape is None)
    first = max_iter * torch.where(is_unfinished, 1, _BACKWARD_STEPS)
    # Without λ, the normal equations of a solve that is stopped early may have no useful end.
    most = torch.where(is_unfinished & (own_lam == 0), first, first.clamp(min=_MOST_STEPS))
    context = BackwardContext(
        sources=sources,
        fingerprint=Fingerprint(solution.products, b),
        batch=problem.layout.batch,
        converged=converged,
        lam=own_lam,
        is_stacked=solution.stacked_lam is not None,
        tol=tol or tight_tolerance(torch.finfo(b.dtype).eps),
        limits=StepLimits(first, most),
        preconditioner=preconditioner,
        is_exact=is_exact,
        was_cut_short=solution.was_cut_short,
        tape=tape,
        follows_data=solution.follows_data,
    )
    found = context, x, lam, residual, solution.basis
    return SolveGradient.apply(found, b, given, *sources.inputs)


@torch.no_grad()
def _checked_residual(method: Method, solution: Solution, b: Tensor) -> Tensor:
    """Warns early of an error that one more step would show. The backward pass measures it."""
    A, x, lam = solution.products, solution.x, solution.lam.to(b.real)
    residual, far = method.residual(A, b, x, lam), _FAR * norms(x)
    one_step = norms(residual) > lam.square() * far
    if one_step.any():
        step, _ = conjugate_gradients(method.system(A, lam), residual, 0.0, one_step)
        if (norms(step) > far).any():
            warn(
                AccuracyWarning(
                    "the forward solve is too far from converged for the implicit gradient to "
                    'hold; raise max_iter or λ, lower tol, or use backward="unrolled" with '
                    "precondition=False"
                )
            )
    return residual


def with_gradient_of(value: Tensor, surrogate: Tensor) -> Tensor:
    """``value``, which autograd takes for ``surrogate``."""
    return value.detach() + (surrogate - surrogate.detach())


def warn_in_backward_unless_close(value: Tensor, surrogate: Tensor, batch: int) -> None:
    """The answer is right either way, so only those who use the gradient need to know."""
    rows, others = (each.detach().reshape(batch, -1) for each in (value, surrogate))
    gap, size = map(Space(rows.shape[1:]).safe_norm, (others - rows, rows))
    if surrogate.requires_grad and (gap > _CLOSE_ENOUGH * size).any():
        warning = AccuracyWarning(
            "this gradient comes from a second solve, whose image is still far from the returned "
            "one; raise max_iter so that both converge"
        )
        surrogate.register_hook(lambda _: warn(warning))
