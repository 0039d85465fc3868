"""Attaches a finished solve to the autograd graph.

x solves F(x, θ) = c − (P + λ²I) x = 0, for inputs θ. With t from (P + λ²I)ᴴ t = the upstream
gradient, the gradient of θ is that of tᴴF at fixed t and x. The implicit mode solves for t in the
whole space. The unrolled mode solves for it in the Krylov space, and adds the motion of that space.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...core.modes import full_precision
from ...core.spaces import lengths_of
from ...core.tensors import Shape, inner, safe_divisor
from ...core.warnings import AccuracyWarning, warn
from ...krylov.basis import Basis
from ...krylov.conjugate import conjugate_gradients
from ...krylov.methods.base import Method, Metric
from ...krylov.methods.lsqr import LSQR
from ...operators.products import Products, products_of
from ..engines.solution import Tape
from .convergence import has_settled, has_small_residual
from .first_order import final
from .implicit import BoundPreconditioner, NormalEquations, StepLimits, norms
from .sources import Fingerprint, OperatorSources, Totals
from .unrolled import KrylovSpace, backward_through_basis

# The image's relative error from which the loss has seen another image than the minimizer. One
# that has met the caller's tolerance may be further off.
_CLOSE, _CLOSE_IF_TOLERATED = 2e-3, 0.05
# Where singular values repeat, as symmetry makes them, the backward recurrence can grow and then
# cancel. The operator's gradient sums its terms before they cancel, and so bears the least growth.
_TOLERATED_GROWTH = {torch.float32: (10, 1e4), torch.float64: (1e3, 1e12)}


@dataclass(frozen=True)
class BackwardContext:
    """All that the backward pass needs beside the saved tensors."""

    sources: OperatorSources
    fingerprint: Fingerprint
    batch: Shape
    # The method at convergence, and what ``NormalEquations`` needs to solve its system.
    converged: Method
    lam: Tensor
    is_stacked: bool
    tol: float
    limits: StepLimits
    preconditioner: BoundPreconditioner | None
    # Is x the minimizer to rounding, by a transform?
    is_exact: bool
    was_cut_short: np.ndarray
    tape: Tape | None
    # With the discrepancy principle, the samples whose λ follows the data.
    follows_data: np.ndarray | None


class _Backward:
    def __init__(
        self,
        context: BackwardContext,
        saved: tuple[Tensor, ...],
        needs: tuple[bool, ...],
        grad_lam: Tensor,
    ) -> None:
        self.context = context
        x, lam, b, given = (tensor.detach() for tensor in saved[:4])
        self.x, self.b = x, b.requires_grad_(needs[0])
        self.given = given.requires_grad_(needs[1])
        self.lam = lam.to(x.real).requires_grad_(needs[1] and context.follows_data is None)
        self.grad_lam = grad_lam.detach().to(self.lam)
        self.totals = Totals([self.b, self.lam, self.given, *context.sources.leaves])
        with torch.enable_grad():
            self.A: Products = products_of(
                context.sources.detached_operator, context.batch, x.dtype
            )
        context.fingerprint.require_same(self.A)

    def run(self, grad: Tensor, residual: Tensor, chunks: tuple[Tensor, ...]) -> None:
        context, tape = self.context, self.context.tape
        if not (len(residual) or context.is_exact):
            residual = context.converged.residual(self.A, self.b, self.x, self.lam)
        is_implicit = torch.ones_like(self.lam, dtype=torch.bool)
        if tape is not None:
            is_implicit = self._has_converged(tape, residual)
            while not is_implicit.all():
                is_unstable = self._unrolled(tape, chunks, grad, ~is_implicit)
                if not is_unstable.any():
                    break
                is_implicit |= is_unstable
                self.totals = Totals(self.totals.leaves)
        if is_implicit.any():
            self._implicit(grad * is_implicit[:, None], is_implicit, residual)

    def _mask(self, samples: np.ndarray) -> Tensor:
        return torch.from_numpy(samples).to(self.x.device)

    def _has_converged(self, tape: Tape, residual: Tensor) -> Tensor:
        is_done = tape.steps == 0
        if tape.tends_to_minimizer:
            steps = torch.from_numpy(tape.steps).clamp(min=1)[:, None]
            is_done |= has_settled(tape.weights, steps).numpy()
        if is_done.all():
            return self._mask(is_done)
        right = self.context.converged.right_side(self.A, self.b)
        return self._mask(is_done) | has_small_residual(residual, self.x, self.lam, right)

    def _differentiate(
        self,
        method: Method,
        metric: Metric,
        solve: Callable[[Tensor], list[Tensor]],
        samples: Tensor,
        terms: list[Tensor],
        error: Tensor | None = None,
        in_subspace: bool = False,
    ) -> list[Tensor]:
        """Add the direct gradients at x + ``error``, for t = the sum of ``terms``.

        In a subspace, also return the gradients of x and t, and t.
        """
        x = self.x.detach().requires_grad_(in_subspace or self.context.follows_data is not None)
        with torch.enable_grad():
            total = x.new_zeros(len(x)).real
            misfit, point = self.b - self.A.forward(x).flatten(1), x
            if error is not None:
                misfit, point = misfit - self.A.forward(error).flatten(1), x + error
            if self.context.follows_data is not None:
                # λ is an unknown too, bound by ‖Ax − b‖ = the target, with a multiplier μ.
                follows = self._mask(self.context.follows_data) & samples
                half = metric.of_data(misfit, misfit) / 2
                (slope,) = torch.autograd.grad(half, x, follows.to(half), retain_graph=True)
                with torch.no_grad():
                    t, response = _sum(terms), _sum(solve(slope))
                    by_lam, curvature = (
                        2 * self.lam * metric.of_images(v, point) for v in (t, response)
                    )
                    multiplier = torch.where(
                        follows & (curvature != 0), (self.grad_lam - by_lam) / curvature, 0
                    )
                    terms = [t + multiplier[:, None] * response]
                total = multiplier * (half - self.given.to(half).square() / 2)
            shift = self.lam.square()[:, None]
            for t in terms:
                t.requires_grad_(in_subspace)
                total = total + method.optimality(self.A, metric, t, point, misfit, shift)
            del misfit, point
            return [*self.totals.add(total.sum(), also=(x, t) if in_subspace else ()), t.detach()]

    def _implicit(self, grad: Tensor, samples: Tensor, residual: Tensor) -> None:
        context, method, x = self.context, self.context.converged, self.x
        limits = StepLimits(*(each.to(x.device) * samples for each in context.limits))
        system, lam = method.system(self.A.only_for(samples), self.lam), context.lam.to(self.lam)
        equations = NormalEquations(
            system, lam, context.is_stacked, context.tol, limits, context.preconditioner
        )
        unregularized = ((lam == 0) & samples)[:, None]
        if not context.is_stacked and unregularized.any():
            # x is the solution of least norm. The null space's part of the gradient has no
            # solve, and reaches only the operator, by turning that space.
            unseen = (grad - _sum(equations.solve(system(grad * unregularized)))) * unregularized
            grad = grad - unseen
            if context.sources.leaves:
                normal = LSQR().system(self.A, self.lam)
                dual, _ = conjugate_gradients(normal, x * unregularized, context.tol, limits.first)
                with torch.enable_grad():
                    self.totals.add(inner(self.A.forward(unseen), self.A.forward(dual)).sum())
        # The gradients of the data and the prior do not depend on x. All others do.
        needs_x = any(leaf.requires_grad for leaf in self.totals.leaves[1:])
        terms, error = equations.solve(grad, x if needs_x else None), None
        if not context.is_exact:
            size = torch.zeros_like(lam)
            if context.is_stacked or unregularized.any():
                size = norms(method.right_side(self.A, self.b))
            error = equations.error_of(x, residual, size, _sum(terms) if needs_x else None)
            self._warn_unless_close(error)
        self._differentiate(method, Metric(), equations.solve, samples, terms, error)

    def _warn_unless_close(self, error: Tensor | None) -> None:
        if error is None:
            return
        distances = (norms(error) / safe_divisor(norms(self.x + error))).cpu().numpy()
        # Whoever asked for the steps' own gradient is told sooner that it was replaced.
        close = _CLOSE if self.context.tape is None else _CLOSE / 2
        is_far = distances > np.where(self.context.was_cut_short, close, _CLOSE_IF_TOLERATED)
        if not is_far.any():
            return
        found = (
            "the gradient is the minimizer's, which the backward solve found "
            f"{distances[is_far].max():.2%} away from the returned image; raise max_iter or λ"
        )
        if self.context.tape is None:
            found += ', lower tol, or use backward="unrolled" with precondition=False'
        else:
            found = f"rounding swamps the derivative of these steps, so {found}, or use float64"
        warn(AccuracyWarning(found))

    def _unrolled(
        self, tape: Tape, chunks: tuple[Tensor, ...], grad: Tensor, samples: Tensor
    ) -> Tensor:
        """Returns the samples whose gradient rounding has spoilt."""
        basis, method = Basis.of(chunks, int(tape.steps.max())), tape.projections.method

        def solve(right: Tensor) -> list[Tensor]:
            dots = basis.dots(right).cpu().to(tape.weights)
            return [basis.combine(tape.projections.solve_adjoint(tape.steps, tape.lam, dots))]

        grad = grad * samples[:, None]
        grad_x, grad_t, t = self._differentiate(
            method, tape.metric, solve, samples, solve(grad), in_subspace=True
        )
        seeds = [(grad + grad_x, tape.weights), (grad_t.clone(), basis.dots(t))]
        taken = torch.from_numpy(np.arange(basis.count) < tape.steps[:, None])
        is_arnoldi = method.recurrence.has_one_basis
        space = KrylovSpace(
            basis, tape.hessenberg, tape.start_norm, taken, is_arnoldi, tape.needs_projection
        )
        A = self.A.only_for(samples)
        if not tape.needs_projection:
            backward_through_basis(space, A, self.b, seeds, self.totals)
            return torch.zeros_like(samples)
        gain = norms(self.x) / safe_divisor(tape.start_norm.abs()).to(self.lam)
        unit = safe_divisor(norms(grad) * gain)[:, None]
        sizes: list[Tensor] = []

        def watch(gradient: Tensor) -> None:
            sizes.append(lengths_of(gradient / unit))

        backward_through_basis(space, A, self.b, seeds, self.totals, watch)
        # In a stable recurrence, none exceeds the last by more than the factor ‖x‖.
        *later, last = sizes
        growth = torch.stack([0 * last, *later]).amax(0) / safe_divisor(norms(self.x) * (1 + last))
        of_operator, of_others = _TOLERATED_GROWTH[self.lam.dtype]
        is_stable = growth <= (of_operator if self.context.sources.leaves else of_others)
        return samples & ~is_stable & unit[:, 0].isfinite()


def _sum(terms: list[Tensor]) -> Tensor:
    return sum(terms[1:], terms[0])


class SolveGradient(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        found: tuple[BackwardContext, Tensor, Tensor, Tensor, list[Tensor]],
        b: Tensor,
        given: Tensor,
        *sources: Tensor,
    ) -> tuple[Tensor, Tensor]:
        """``given`` is λ if that was given, or the residual norm that it was chosen to match."""
        ctx.context, x, lam, residual, chunks = found
        ctx.first_source = 5 + len(chunks)
        # The sources are saved only so that changing one before the backward pass is an error.
        ctx.save_for_backward(x, lam, b, given, residual, *chunks, *sources)
        return x.clone(), lam.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor, grad_lam: Tensor) -> tuple[Tensor | None, ...]:
        saved = ctx.saved_tensors
        with torch.no_grad(), full_precision(grad.device), ctx.context.sources.without_hooks():
            work = _Backward(ctx.context, saved, ctx.needs_input_grad[1:3], grad_lam)
            work.run(grad.detach().resolve_conj(), saved[4], saved[5 : ctx.first_source])
        for_b, for_lam, for_given, *for_sources = work.totals.values
        if for_lam is not None:
            for_given = (for_lam + work.grad_lam).to(work.given)
        inputs = grad, grad_lam, *saved[2:4], *saved[ctx.first_source :]
        return None, *(final(each, inputs) for each in (for_b, for_given, *for_sources))
