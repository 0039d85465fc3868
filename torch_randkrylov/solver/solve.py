"""The entry point: it owns validation, the choice of engine and the result."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..core.modes import full_precision, never_compiled
from ..core.tensors import as_tensor
from ..regularization.penalties import resolve_penalty
from ..regularization.rules import Auto, Discrepancy, Optimal
from ..sketches.selection import sketch_sources
from .factorization import Factorization
from .general import solve_general, solve_stacked
from .hybrid import HybridSolve
from .observer import Callback, Observer
from .plain import control_of, is_rule, kept_bases, solve_plain
from .problem import Problem, prepare_problem
from .result import History, Outcome, Result
from .settings import Settings


@never_compiled
def solve(
    A: Any,
    b: Any,
    method: str = "lsqr",
    lam: Any = "auto",
    max_iter: int = 100,
    tol: float | None = None,
    prior: Any = None,
    orthogonalize: str = "adaptive",
    exact: bool = True,
    damped: bool = False,
    sketch: Any = "auto",
    sketch_size: Any = None,
    seed: int = 0,
    x_true: Any = None,
    callback: Callback | None = None,
    *,
    penalty: Any = None,
    nonnegative: bool = False,
    weights: Any = None,
    stop: Discrepancy | None = None,
    backward: str = "unrolled",
    keep_basis: bool = False,
    max_memory: float | None = None,
) -> Result:
    """Minimize ‖Ax − b‖² + λ²‖x − prior‖² in a Krylov space.

    Hybrid LSMR alone has the data term ‖Aᴴ(Ax − b)‖²; with ``damped=True`` it has the common
    one. Dimensions of ``b`` in front of ``A.out_shape`` are a batch of independent problems.
    The solve runs on ``b``'s device, in its precision (float32 at least).

    Args:
        A: a ``LinearOperator``, or anything that ``as_operator`` takes.
        b: the data.
        method: ``"lsqr"``, ``"lsmr"``, ``"cgls"``, or for a square A ``"gmres"``.
        lam: a number, one per sample, ``"auto"``, ``"gcv"``, ``"wgcv"``, ``Auto``,
            ``Discrepancy``, ``WeightedGCV`` or ``Optimal``.
        max_iter: the most steps to take.
        tol: stop when x changes by less than this, relatively, over a block of steps. None
            suits the rule and the dtype; 0 runs ``max_iter`` steps.
        prior: an image, one per sample, or a number.
        orthogonalize: ``"adaptive"``, ``"sketched"``, ``"full"`` or ``"none"``.
        exact: False takes the norms through the sketches, as the paper does.
        damped: regularize first, then project. It needs a fixed λ.
        sketch: ``"auto"``, ``"srht"``, ``"hadamard"``, ``"gaussian"``, ``"sparse"``, a module,
            or a pair of these for the data side and the image side.
        sketch_size: a number, a fraction, ``"heuristic"``, ``"theory"``, or a pair.
        seed: of all randomness in the solve.
        x_true: the truth, so that the history holds errors.
        callback: called with a ``Progress`` for each step; returning True stops the solve.
        penalty: in place of ‖·‖²: ``"gradient"``, ``"laplacian"`` or an operator L for ‖L·‖²;
            ``"tv"``, ``"l1"``, ``TotalVariation`` or ``Sparsity``. λ² stays in front.
        nonnegative: constrain x ≥ 0.
        weights: w in ‖w · (Ax − b)‖²: the inverse noise level of each entry, 0 to mask it.
        stop: a ``Discrepancy`` at which to stop early, for a fixed λ such as 0.
        backward: ``"unrolled"`` differentiates the steps taken, ``"implicit"`` the minimizer.
        keep_basis: keep the bases, for ``factorization``, ``at_lam`` and ``lam_path``.
        max_memory: bytes that the bases may take; beyond that the solve restarts.

    Source: Chung and Gazzola, "Randomized Krylov methods for inverse problems".

    >>> solve(torch.eye(2), torch.tensor([2.0, 4.0]), lam=1.0).x
    tensor([1., 2.])
    """
    sketches = sketch_sources(sketch, sketch_size, seed)
    settings = Settings(
        method,
        max_iter,
        tol,
        orthogonalize,
        exact,
        damped,
        sketches,
        seed,
        backward,
        keep_basis,
        max_memory,
    )
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be callable, not {type(callback).__name__}")
    if stop is not None and not isinstance(stop, Discrepancy):
        raise TypeError(f"stop must be a Discrepancy, not {stop!r}")
    if is_rule(lam) and (damped or stop is not None):
        raise ValueError(
            f"{'damped=True' if damped else 'stop'} needs a fixed λ; pass a number as lam"
        )
    lam = Auto() if isinstance(lam, str) and lam == "auto" else lam
    b = as_tensor(b, "b")
    with full_precision(b.device):
        problem = prepare_problem(A, b, prior, weights)
        x_true = lam.x_true if x_true is None and isinstance(lam, Optimal) else x_true
        truth = None if x_true is None else problem.image_rows(x_true, "x_true")
        domain, codomain = problem.operator.vector_spaces()
        if settings.arnoldi and (domain.dimension, domain.length) != (
            codomain.dimension,
            codomain.length,
        ):
            raise ValueError(
                f"GMRES needs a square operator, but this one maps {domain.shape} to "
                f'{codomain.shape}; use method="lsqr"'
            )
        observer = Observer(problem.layout, domain, truth, callback, max_iter)
        chosen = resolve_penalty(penalty, problem.operator)
        is_plain = chosen.is_plain and not nonnegative
        stacks = damped and method == "lsqr" and settings.sketched_metric
        if domain.length != domain.dimension and (stacks or not is_plain):
            raise ValueError(
                "a sharded solve takes no penalty, nonnegative or sketched damped LSQR"
            )
        if stop is not None and (stacks or not is_plain):
            raise ValueError("stop applies to the identity penalty only; use lam=Discrepancy(...)")
        run: HybridSolve | None
        if not is_plain:
            outcome, run = solve_general(problem, lam, chosen, nonnegative, settings, observer)
        elif stacks:
            control = control_of(lam, problem)
            outcome, run = solve_stacked(problem, chosen.operator, control, settings, observer)
        else:
            outcome, run = solve_plain(problem, lam, settings, observer, stop)
    result = _result(problem, outcome, run if keep_basis else None)
    if hasattr(callback, "finish"):
        callback.finish(result)  # type: ignore[union-attr]
    return result


def _result(problem: Problem, outcome: Outcome, run: HybridSolve | None) -> Result:
    batch, like = problem.layout.batch, problem.b.real
    if not outcome.x.detach().sum().isfinite() and not outcome.x.isfinite().all():
        raise FloatingPointError(f"the solution overflows {like.dtype}; scale the data or raise λ")

    def shaped(values: Tensor) -> Tensor:
        return values.to(like).reshape(batch)

    return Result(
        problem.layout.image(outcome.x),
        shaped(outcome.lam),
        torch.tensor(outcome.steps, device=like.device).reshape(batch),
        np.array(outcome.reasons, dtype=object).reshape(batch).tolist(),
        shaped(outcome.residual),
        History(outcome.records, batch, int(outcome.steps.max())),
        None if run is None else kept_bases(run, problem),
        None if outcome.noise_level is None else shaped(outcome.noise_level),
        outcome.last_change.reshape(batch),
    )


def golub_kahan(A: Any, b: Any, steps: int, **options: Any) -> Factorization:
    """``steps`` steps of randomized Golub-Kahan from ``b``.

    ``options`` are ``solve``'s ``orthogonalize``, ``exact``, ``sketch``, ``sketch_size``, ``seed``.
    """
    with torch.no_grad():
        return solve(A, b, "lsqr", 0.0, steps, 0, keep_basis=True, **options).factorization


def arnoldi(A: Any, b: Any, steps: int, **options: Any) -> Factorization:
    """``steps`` steps of randomized Arnoldi from ``b``, with ``golub_kahan``'s options."""
    with torch.no_grad():
        return solve(A, b, "gmres", 0.0, steps, 0, keep_basis=True, **options).factorization
