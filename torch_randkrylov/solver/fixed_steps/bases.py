"""Golub-Kahan with masks in place of stops: past a breakdown all vectors are zero.

This is a second copy of the step in ``krylov``. That one keeps its matrices on the host and lets
the host decide how to go on, neither of which a captured graph can do.
"""

from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ...core.spaces import lengths_of, scale_of
from ...core.tensors import inner
from ...operators.products import Products

# In epsilons of the longest product so far: a new direction this short is rounding error.
_BREAKDOWN = 20
# So is one of which this share may still lie in the basis.
_OVERLAP = 1e-3


class DeviceFactors(NamedTuple):
    """A V[:k] = U M and AᴴU = V T from b = β u₁; V is ``(batch, k + 1, length)``."""

    V: Tensor
    M: Tensor
    T: Tensor
    beta: Tensor


def dots(basis: Tensor, vector: Tensor) -> Tensor:
    return (vector.conj()[:, None] @ basis.mT)[:, 0].conj()


def combined(basis: Tensor, weights: Tensor) -> Tensor:
    return (weights.to(basis.dtype)[:, None] @ basis)[:, 0]


class _Lengths:
    def __init__(self, like: Tensor, is_recorded: bool) -> None:
        self.eps, self.is_recorded = torch.finfo(like.dtype).eps, is_recorded
        self.longest = like.real.new_zeros(())
        # An estimate of the basis's loss of orthogonality.
        self.overlap = self.longest + self.eps

    def of(
        self, vectors: Tensor, is_product: bool = True, removed: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Each row's length and its reciprocal as columns, or zeros. NaN stays NaN.

        ``removed`` are the weights that one pass of Gram-Schmidt took out. Where they exceed what
        is left, the pass multiplies the loss of orthogonality, and the steps would soon overflow.
        """
        least = _BREAKDOWN * self.eps * self.longest
        if removed is not None:
            left_in = self.overlap * torch.linalg.vector_norm(removed.detach(), dim=1, keepdim=True)
            least = least.add(left_in, alpha=1 / _OVERLAP)
        if self.is_recorded:
            # The root's derivatives must not see a zero.
            squares = inner(vectors, vectors)[:, None]
            is_spent = squares <= least.square()
            length = torch.where(is_spent, 1, squares).sqrt()
        else:
            length = lengths_of(vectors)[:, None]
            is_spent = length <= least
        length, factor = (torch.where(is_spent, 0, each) for each in (length, length.reciprocal()))
        if is_product:
            self.longest = torch.maximum(self.longest, length.detach())
        if removed is not None:
            self.overlap = (left_in * factor.detach()).clamp(min=self.eps)
        return length, factor


class _ShortSide:
    """The short recurrence. With room for a basis it keeps that orthogonal, in place if it may."""

    def __init__(self, lengths: _Lengths, room: Tensor | None) -> None:
        self.lengths, self.room, self.is_recorded = lengths, room, lengths.is_recorded
        self.vectors: list[Tensor] = []
        self.norms: list[Tensor] = []

    def extend(self, vector: Tensor, other: "_ShortSide | None") -> Tensor:
        count, removed, room = len(self.norms), None, self.room
        if count and other is not None:
            # Without a basis, the last vector is not needed again.
            spare = self.vectors[-1] if room is None and not self.is_recorded else None
            vector = torch.addcmul(vector, self.vectors[-1], other.norms[-1], value=-1, out=spare)
        if count and room is not None:
            earlier = torch.stack(self.vectors, 1) if self.is_recorded else room[:, :count]
            removed = dots(earlier, vector)
            if self.is_recorded:
                vector = vector - combined(earlier, removed)
            else:
                vector[:, None].baddbmm_(removed[:, None], earlier, alpha=-1)
        norm, factor = self.lengths.of(vector, other is not None, removed)
        self.norms.append(norm)
        if room is None:
            self.vectors = [vector * factor if self.is_recorded else vector.mul_(factor)]
        elif self.is_recorded:
            self.vectors.append(vector * factor)
        else:
            self.vectors.append(torch.mul(vector, factor, out=room[:, count]))
        return self.vectors[-1]


def _golub_kahan(A: Products, b: Tensor, steps: int, U: Any, V: Any, needs_T: bool) -> Tensor:
    """Extends both sides, and returns the scale by which it has divided the data."""
    scale = scale_of(b.detach())
    v = V.extend(A.adjoint(U.extend(b / scale, None)).flatten(1), U)
    for j in range(steps):
        u = U.extend(A.forward(v).flatten(1), V)
        if needs_T or j < steps - 1:
            v = V.extend(A.adjoint(u).flatten(1), U)
    return scale


def bidiagonalized(
    A: Products, b: Tensor, steps: int, needs_T: bool, is_recorded: bool
) -> DeviceFactors:
    """V is kept orthogonal, which is enough for the iterate."""
    lengths = _Lengths(b, is_recorded)
    basis = b.new_empty(b.shape[0], 0 if is_recorded else steps + 1, A.domain.length)
    U, V = _ShortSide(lengths, None), _ShortSide(lengths, basis)
    scale = _golub_kahan(A, b, steps, U, V, needs_T)
    if not needs_T:
        V.norms.append(torch.zeros_like(V.norms[0]))
        V.vectors.append(torch.zeros_like(V.vectors[0]) if is_recorded else basis[:, -1].zero_())
    alphas, betas = torch.cat(V.norms, 1), torch.cat(U.norms[1:], 1)
    lower = torch.diag_embed(alphas) + torch.diag_embed(betas, -1)
    basis = torch.stack(V.vectors, 1) if is_recorded else basis
    return DeviceFactors(basis, lower[..., :steps], lower.mT, U.norms[0] * scale)


class _SketchedSide:
    def __init__(self, sketch: Any, lengths: _Lengths, size: int) -> None:
        self.sketch, self.lengths, self.size = sketch, lengths, size
        self.vectors: list[Tensor] = []
        self.sketches: list[Tensor] = []
        self.columns: list[Tensor] = []

    def extend(self, vector: Tensor, other: "_SketchedSide | None") -> Tensor:
        sketch, weights = self.sketch(vector), vector[:, :0]
        if self.vectors:
            S = torch.stack(self.sketches, 1)
            weights = dots(S, sketch)
            weights = weights + dots(S, sketch - combined(S, weights))
            vector = vector - combined(torch.stack(self.vectors, 1), weights)
            sketch = self.sketch(vector)
        length, factor = self.lengths.of(sketch, other is not None)
        self.vectors.append(vector * factor)
        self.sketches.append(sketch * factor)
        column = torch.cat([weights, length.to(weights.dtype)], 1)
        self.columns.append(F.pad(column, (0, self.size - column.shape[1])))
        return self.vectors[-1]

    def triangle(self, exact: bool) -> Tensor:
        """R for which the basis times R⁻¹ is orthonormal, in the true or the sketched metric."""
        basis = torch.stack(self.vectors if exact else self.sketches, 1)
        gram = basis.conj() @ basis.mT
        is_spent = gram.diagonal(dim1=1, dim2=2) == 0
        return torch.linalg.cholesky_ex(gram + torch.diag_embed(is_spent.to(gram.dtype))).L.mH


def _over(matrix: Tensor, triangle: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(triangle, matrix, upper=True, left=False)


def sketched(
    A: Products, b: Tensor, steps: int, sketches: tuple[Any, ...], exact: bool
) -> DeviceFactors:
    """The paper's Algorithm 2, carried over to orthonormal bases."""
    lengths = _Lengths(b, True)
    U, V = (_SketchedSide(sketch, lengths, steps + 1) for sketch in sketches)
    scale = _golub_kahan(A, b, steps, U, V, needs_T=True)
    left, right = U.triangle(exact), V.triangle(exact)
    of_data, T = left @ torch.stack(U.columns, 2), right @ torch.stack(V.columns, 2)
    basis = _over(torch.stack(V.vectors, 2), right).mT
    M = _over(of_data[..., 1:], right[:, :-1, :-1])
    return DeviceFactors(basis, M, _over(T, left), of_data[:, :1, 0].real * scale)


def projected(factors: DeviceFactors, lam: Tensor, form: str) -> tuple[Tensor, Tensor]:
    """z, and the triangle R whose RᴴR is the matrix of its normal equations."""
    _, M, T, beta = factors
    is_spent, lam = (M == 0).all(1), lam[:, None]
    if form == "lsqr":
        first = torch.eye(M.shape[1], 1, dtype=M.dtype, device=M.device).expand(M.shape[0], -1, -1)
    else:
        M, first = T @ M, T[..., :1]
    if form == "damped lsmr":
        M = M + lam.square()[..., None] * torch.eye(*M.shape[1:], dtype=M.dtype, device=M.device)
        lam = torch.zeros_like(lam)
    Q, R = torch.linalg.qr(torch.cat([M, torch.diag_embed(lam + is_spent).to(M.dtype)], 1))
    z = torch.linalg.solve_triangular(R, Q[:, : M.shape[1]].mH @ first, upper=True)
    return z[..., 0] * beta, R
