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

from ..core.modes import full_precision
from ..core.tensors import Shape, inner
from ..engines.solution import Tape
from ..krylov.basis import Basis
from ..krylov.conjugate import conjugate_gradients
from ..methods.base import Method, Metric
from ..methods.lsqr import LSQR
from ..operators.products import Products, products_of
from .implicit import Shortcut, solve_backward
from .limits import final
from .sources import OperatorSources, Totals
from .unrolled import KrylovSpace, backward_through_basis


@dataclass(frozen=True)
class Recipe:
    """All that the backward pass needs beside the saved tensors."""

    sources: OperatorSources
    batch: Shape
    # The samples that get the implicit gradient, and the method and step limits for it.
    is_implicit: np.ndarray
    converged: Method
    limits: np.ndarray
    tol: float
    shortcut: Shortcut | None
    may_be_singular: bool
    tape: Tape | None
    # With the discrepancy principle, the samples whose λ follows the data.
    follows_data: np.ndarray | None


class _Backward:
    def __init__(self, recipe: Recipe, saved: tuple[Tensor, ...], needs: tuple[bool, ...]) -> None:
        self.recipe = recipe
        x, lam, b, given = (tensor.detach() for tensor in saved[:4])
        self.x, self.b = x, b.requires_grad_(needs[0])
        self.given = given.requires_grad_(needs[1])
        self.lam = lam.to(x.real).requires_grad_(needs[1] and recipe.follows_data is None)
        self.totals = Totals([self.b, self.lam, self.given, *recipe.sources.leaves])
        with torch.enable_grad():
            self.A: Products = products_of(recipe.sources.twin, recipe.batch, x.dtype)

    def _mask(self, samples: np.ndarray) -> Tensor:
        return torch.from_numpy(samples).to(self.x.device)

    def _differentiate(
        self,
        method: Method,
        metric: Metric,
        solve: Callable[[Tensor], Tensor],
        samples: np.ndarray,
        grad: Tensor,
        grad_lam: Tensor,
        in_subspace: bool,
    ) -> list[Tensor]:
        """Add the direct gradients; in a subspace, also return those of x and t, and t."""
        t = solve(grad)
        x = self.x.detach().requires_grad_(in_subspace or self.recipe.follows_data is not None)
        with torch.enable_grad():
            total = x.new_zeros(len(x)).real
            misfit = self.b - self.A.forward(x).flatten(1)
            if self.recipe.follows_data is not None:
                # λ is an unknown too, bound by ‖Ax − b‖ = the target, with a multiplier μ.
                follows = self._mask(self.recipe.follows_data & samples)
                half = metric.of_data(misfit, misfit) / 2
                (slope,) = torch.autograd.grad(half, x, follows.to(half), retain_graph=True)
                with torch.no_grad():
                    response = solve(slope)
                    pull, stiffness = (2 * self.lam * metric.of_images(v, x) for v in (t, response))
                    multiplier = torch.where(
                        follows & (stiffness != 0), (grad_lam - pull) / stiffness, 0
                    )
                    t = t + multiplier[:, None] * response
                total = multiplier * (half - self.given.to(half).square() / 2)
            t, shift = t.requires_grad_(in_subspace), self.lam.square()[:, None]
            total = total + method.optimality(self.A, metric, t, x, misfit, shift)
            del misfit
            return [*self.totals.add(total.sum(), also=(x, t) if in_subspace else ()), t.detach()]

    def implicit(self, grad: Tensor, grad_lam: Tensor) -> None:
        recipe, method = self.recipe, self.recipe.converged
        limits = self._mask(recipe.limits * recipe.is_implicit)
        system = method.system(self.A, self.lam)

        def solve(right: Tensor) -> Tensor:
            return solve_backward(system, right, self.lam, recipe.tol, limits, recipe.shortcut)

        unregularized = ((self.lam == 0) & (limits > 0))[:, None]
        if recipe.may_be_singular and unregularized.any():
            # x is the solution of least norm. The null space's part of the gradient has no
            # solve, and reaches only the operator, by turning that space.
            unseen = (grad - solve(system(grad * unregularized))) * unregularized
            grad = grad - unseen
            if recipe.sources.leaves:
                normal = LSQR().system(self.A, self.lam)
                dual, _ = conjugate_gradients(normal, self.x * unregularized, recipe.tol, limits)
                with torch.enable_grad():
                    self.totals.add(inner(self.A.forward(unseen), self.A.forward(dual)).sum())
        self._differentiate(method, Metric(), solve, recipe.is_implicit, grad, grad_lam, False)

    def unrolled(
        self, tape: Tape, chunks: tuple[Tensor, ...], grad: Tensor, grad_lam: Tensor
    ) -> None:
        basis = Basis.of(chunks, int(tape.steps.max()))

        def weights_for(right: Tensor) -> Tensor:
            dots = basis.dots(right).cpu().to(tape.weights)
            return tape.projections.solve_adjoint(tape.steps, tape.lam, dots)

        def solve(right: Tensor) -> Tensor:
            return basis.combine(weights_for(right))

        samples = ~self.recipe.is_implicit
        grad_x, grad_t, t = self._differentiate(
            tape.projections.method, tape.metric, solve, samples, grad, grad_lam, True
        )
        seeds = [(grad + grad_x, tape.weights), (grad_t.clone(), basis.dots(t))]
        taken = torch.from_numpy(np.arange(basis.count) < tape.steps[:, None])
        is_arnoldi = tape.projections.method.recurrence.has_one_basis
        space = KrylovSpace(
            basis, tape.hessenberg, tape.start_norm, taken, is_arnoldi, tape.needs_projection
        )
        backward_through_basis(space, self.A, self.b, seeds, self.totals)


class SolveGradient(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        found: tuple[Recipe, Tensor, Tensor, list[Tensor]],
        b: Tensor,
        given: Tensor,
        *sources: Tensor,
    ) -> tuple[Tensor, Tensor]:
        """``given`` is λ if that was given, or the residual norm that it was chosen to match."""
        ctx.recipe, x, lam, chunks = found
        ctx.chunk_count = len(chunks)
        # The sources are saved only so that changing one before the backward pass is an error.
        ctx.save_for_backward(x, lam, b, given, *chunks, *sources)
        return x.clone(), lam.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor, grad_lam: Tensor) -> tuple[Tensor | None, ...]:
        recipe, saved = ctx.recipe, ctx.saved_tensors
        upstream = grad, grad_lam
        with torch.no_grad(), full_precision(grad.device):
            work = _Backward(recipe, saved, ctx.needs_input_grad[1:3])
            grad, grad_lam = grad.detach().resolve_conj(), grad_lam.detach().to(work.lam)
            is_implicit = work._mask(recipe.is_implicit)[:, None]
            if recipe.is_implicit.any():
                work.implicit(grad if recipe.tape is None else grad * is_implicit, grad_lam)
            if recipe.tape is not None:
                work.unrolled(
                    recipe.tape, saved[4 : 4 + ctx.chunk_count], grad * ~is_implicit, grad_lam
                )
        for_b, for_lam, for_given, *for_sources = work.totals.values
        if for_lam is not None:
            for_given = (for_lam + grad_lam).to(work.given)
        inputs = *upstream, *saved[2:4], *saved[4 + ctx.chunk_count :]
        return None, *(final(each, inputs) for each in (for_b, for_given, *for_sources))
