"""The entry point: keywords, a plan, its engine, the result."""

from typing import Unpack

import numpy as np
import torch
from torch import Tensor

from ..core.modes import full_precision, never_compiled
from ..core.tensors import Array
from ..core.warnings import warn
from ..krylov.methods import method_named
from ..objective.objective import Objective
from ..objective.poisson import counted
from ..objective.problem import Problem, prepare_problem, without_masks
from ..objective.rules.discrepancy import Discrepancy
from ..operators.adapters import operator_for_data, with_joined_data
from ..operators.base import OperatorLike, PreconditionerLike
from .engines.observer import Callback, Observer
from .factorization import Factorization
from .keywords import (
    Backward,
    KrylovOptions,
    Lam,
    NoiseModelLike,
    PenaltyLike,
    SketchLike,
    SketchSize,
)
from .options import Options, as_penalty, as_rule
from .outliers import weights_without, without_outliers
from .plan import Request
from .planner import plan_solve
from .result import History, Result
from .run import carry_out
from .running.finished import Finished


@never_compiled
def solve(
    A: OperatorLike,
    b: Array,
    method: str = "lsqr",
    lam: Lam = "auto",
    max_iter: int | None = None,
    tol: float | None = None,
    prior: Array | None = None,
    orthogonalize: str = "adaptive",
    exact: bool = True,
    damped: bool = False,
    sketch: SketchLike = "auto",
    sketch_size: SketchSize = None,
    seed: int = 0,
    x_true: Array | None = None,
    callback: Callback | None = None,
    *,
    penalty: PenaltyLike = None,
    nonnegative: bool = False,
    weights: Array | None = None,
    stop: Discrepancy | None = None,
    backward: Backward = "unrolled",
    keep_basis: bool = False,
    max_memory: float | None = None,
    x0: Array | None = None,
    check: bool = True,
    precondition: PreconditionerLike = None,
    noise: NoiseModelLike = "gaussian",
    reject_outliers: bool = False,
) -> Result:
    """Minimize Tikhonov's ‖Ax − b‖² + λ²‖x − prior‖² in a Krylov space.

    Hybrid LSMR alone has the data term ‖Aᴴ(Ax − b)‖²; with ``damped=True`` it has the common
    one. Dimensions of ``b`` in front of ``A.out_shape`` are a batch of independent problems.
    The solve runs on ``b``'s device, in its precision (float32 at least).

    Args:
        A: a ``LinearOperator``, or anything that ``as_operator`` takes.
        b: the data, ``(*batch, *A.out_shape)``. What a NumPy mask hides gets weight 0.
        method: ``"lsqr"``, ``"lsmr"``, ``"cgls"``, or for a square A ``"gmres"``. The paper's
            ``"rlsqr"``, ``"rlsmr"``, ``"rcgls"`` and ``"rgmres"`` are the same, always sketched.
        lam: a number, one per sample, ``"auto"``, ``"gcv"``, ``"wgcv"``, ``Auto``,
            ``Discrepancy``, ``WeightedGCV`` or ``Optimal``.
        max_iter: the most steps to take. None allows 100, and asks for the minimizer.
        tol: stop when x changes by less than this, relatively, over a block of steps. None
            suits the rule and the dtype; 0 runs ``max_iter`` steps.
        prior: an image, one per sample, or a number.
        orthogonalize: ``"adaptive"``, ``"sketched"``, ``"full"`` or ``"none"``; or ``"rgs"``, which
            is ``"sketched"`` with the paper's pass over the basis in every step.
        exact: False takes the norms through the sketches, as the paper does.
        damped: regularize first, then project. It needs a fixed λ.
        sketch: ``"auto"``, ``"srht"``, ``"hadamard"``, ``"gaussian"``, ``"sparse"``, a module,
            or a pair of these for the data side and the image side.
        sketch_size: a number, a fraction, ``"heuristic"``, ``"theory"``, or a pair.
        seed: of all randomness in the solve.
        x_true: the truth, so that the history holds errors.
        callback: called with a ``Progress`` for each step; returning True stops the solve.
        penalty: in place of ‖·‖²: ``"gradient"``, ``"laplacian"`` or an operator L for ‖L·‖²;
            ``"tv"``, ``"l1"``, ``"learned"``, ``TotalVariation``, ``Sparsity`` or
            ``LearnedPenalty``. λ² stays in front.
        nonnegative: constrain x ≥ 0.
        weights: w in ‖w · (Ax − b)‖²: the inverse noise level of each entry, 0 to mask it.
        stop: a ``Discrepancy`` at which to stop early, for a fixed λ such as 0.
        backward: ``"unrolled"`` differentiates the steps taken, ``"implicit"`` the minimizer.
        keep_basis: keep the bases, for ``factorization``, ``at_lam`` and ``lam_path``.
        max_memory: bytes that the bases may take; beyond that the solve restarts.
        x0: an image to start from, at a given λ or with a penalty. The objective stays as it is.
        check: test an operator that is not built in, as ``check_operator`` does, the first time.
        precondition: ``"auto"`` for the operator's own, False for none, or about (AᴴA + λ²I)⁻¹ as
            an operator, ``f(images)`` or ``f(images, lam)``. None is ``"auto"`` unless the call
            fixes its steps: by ``max_iter``, ``tol=0``, ``lam=0``, ``x0`` or a Krylov option.
            For rays, ``"ramp"`` also serves total variation at a given λ.
        noise: ``"poisson"`` or a ``Poisson`` for counted photons. Their deviance is then the data
            term, x ≥ 0, and the penalty of an image is ``"gradient"`` unless another is given.
            An automatic λ may then take ``"sqrt-gradient"`` or ``"log-gradient"`` instead, as
            ``result.plan.penalties`` says.
        reject_outliers: give no weight to readings that the fit misses by far more than their
            neighbours, and solve again. ``callback`` sees the steps of every solve.

    Returns:
        A ``Result``, whose ``x`` is ``(*batch, *A.in_shape)``.

    An option that has no effect on the solve gives an ``OptionWarning``.

    Source: Chung and Gazzola, "Randomized Krylov methods for inverse problems".

    >>> solve(torch.eye(2), torch.tensor([2.0, 4.0]), lam=1.0).x
    tensor([1., 2.])
    """
    options, rule = Options.among(locals()), as_rule(lam)
    A, b = with_joined_data(A, b)
    b, weights = without_masks(b, weights)
    has_adjoint, photons = method_named(method).needs_adjoint, options.photons
    x_true = rule.known_truth() if x_true is None else x_true

    def fit(outliers: Tensor | None) -> Result:
        own, regularizer, counts = weights_without(outliers, weights, b), penalty, None
        problem = prepare_problem(A, b, prior, own, has_adjoint=has_adjoint, check=check)
        if photons is not None:
            problem, counts = counted(photons, problem, b, own)
            if penalty is None and len(problem.layout.in_shape) > 1:
                regularizer = "gradient"
        is_bounded = bool(nonnegative or photons)
        objective = Objective(problem, as_penalty(regularizer, problem), is_bounded)
        start = None if x0 is None else problem.image_rows(x0, "x0")
        may_choose = regularizer is not penalty and prior is None and not rule.is_fixed
        plan = plan_solve(
            Request(objective, rule, options, start, counts=counts, may_choose_penalty=may_choose)
        )
        observer = Observer(plan.problem, x_true, callback, options.step_limit)
        for operator in (problem.operator, objective.penalty.operator) if check else ():
            problem.check_once(operator, has_adjoint)
        for warning in plan.ignored:
            warn(warning)
        return _result(problem, carry_out(plan, observer))

    with full_precision(b.device):
        if reject_outliers:
            result = without_outliers(fit, A := operator_for_data(A, b), b, weights, photons)
        else:
            result = fit(None)
    if hasattr(callback, "finish"):
        callback.finish(result)  # type: ignore[union-attr]
    return result


def _result(problem: Problem, finished: Finished) -> Result:
    batch, like, outcome = problem.layout.batch, problem.b.real, finished.outcome
    if not finished.x.detach().sum().isfinite() and not finished.x.isfinite().all():
        raise FloatingPointError(f"the solution overflows {like.dtype}; scale the data or raise λ")

    def shaped(values: Tensor) -> Tensor:
        return values.to(like).reshape(batch)

    def counts(values: np.ndarray) -> Tensor:
        return torch.tensor(values, device=like.device).reshape(batch)

    noise = outcome.noise_level
    return Result(
        x=finished.x,
        lam=shaped(finished.lam),
        iterations=counts(outcome.steps),
        stop_reason=outcome.reasons.reshape(batch).tolist(),
        residual=shaped(outcome.residual),
        history=History(outcome.log, outcome.errors, batch, int(outcome.steps.max())),
        _kept=finished.kept,
        noise_level=None if noise is None else shaped(noise * problem.entries_per_value**0.5),
        sketched_steps=counts(finished.sketched_steps),
        last_change=shaped(torch.from_numpy(outcome.last_change)),
        plan=finished.report,
    )


def golub_kahan(
    A: OperatorLike, b: Array, steps: int, **options: Unpack[KrylovOptions]
) -> Factorization:
    """Golub-Kahan bidiagonalization from b, randomized if asked: AVₖ = Uₖ₊₁M and AᴴUₖ₊₁ = Vₖ₊₁T.

    Args:
        A, b: as in ``solve``.
        steps: k.
        **options: ``orthogonalize``, ``exact``, ``sketch``, ``sketch_size`` and ``seed``.

    Returns:
        A ``Factorization``.

    >>> A = torch.arange(1.0, 7).diag()
    >>> found = golub_kahan(A, torch.ones(6), 3)
    >>> torch.allclose(A @ found.V[:, :3], found.U @ found.M, atol=1e-5)
    True
    """
    with torch.no_grad():
        return solve(A, b, "lsqr", 0.0, steps, 0, keep_basis=True, **options).factorization


def arnoldi(
    A: OperatorLike, b: Array, steps: int, **options: Unpack[KrylovOptions]
) -> Factorization:
    """The randomized Arnoldi process from b: AVₖ = Vₖ₊₁H, with H upper Hessenberg.

    Args:
        A, b: as in ``solve``. A must be square.
        steps: k.
        **options: ``orthogonalize``, ``exact``, ``sketch``, ``sketch_size`` and ``seed``.

    Returns:
        A ``Factorization``.

    >>> A = torch.arange(1.0, 7).diag()
    >>> found = arnoldi(A, torch.ones(6), 3)
    >>> torch.allclose(A @ found.V[:, :3], found.V @ found.H, atol=1e-5)
    True
    """
    with torch.no_grad():
        return solve(A, b, "gmres", 0.0, steps, 0, keep_basis=True, **options).factorization
