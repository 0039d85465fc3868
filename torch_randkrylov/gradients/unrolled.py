"""The part of the unrolled gradient that comes from the Krylov space moving with its inputs.

The iterate depends on the span of V and not on its vectors, so the recurrence's coefficients
can be held constant. What is left is linear, and its adjoint is the same recurrence run
backwards. It needs V alone, and no graph of the forward steps.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..core.tensors import nonzero
from ..krylov.basis import Basis
from ..operators.products import Products
from ..solver.iterates import Iterates
from .sources import Totals


@dataclass(frozen=True)
class Tape:
    """The small matrices of the steps taken, for an orthonormal V."""

    iterates: Iterates
    steps: np.ndarray
    lam: Tensor
    weights: Tensor
    hessenberg: Tensor
    start_norm: Tensor
    arnoldi: bool
    # Rounding errors grew in the forward steps, so they will in the backward ones.
    needs_projection: bool


def _project_out(basis: Basis, vector: Tensor, count: int, mask: Tensor | None = None) -> None:
    dots = basis.dots(vector, stop=count)
    basis.add_to(vector, -dots if mask is None else -dots * mask)


def backward_through_basis(
    tape: Tape,
    basis: Basis,
    A: Products,
    b: Tensor,
    seeds: list[tuple[Tensor, Tensor]],
    totals: Totals,
) -> None:
    """Add the gradients for which V's own is Σ vector · weightsᴴ over ``seeds``."""
    k = int(tape.steps.max())
    like = seeds[0][0]
    taken = torch.from_numpy(np.arange(k) < tape.steps[:, None])
    for vector, _ in seeds:
        _project_out(basis, vector, k, taken.to(like.device))
    seeds = [(vector, weights.conj_physical().to(like)) for vector, weights in seeds]
    hessenberg = tape.hessenberg[:, :k, :k]
    divisors = torch.cat([tape.start_norm[:, None], hessenberg.diagonal(-1, 1, 2)], 1)
    reciprocals = (taken / nonzero(divisors)).to(like)
    hessenberg = hessenberg.conj_physical().to(like)
    later: list[Tensor] = []
    for j in reversed(range(k)):
        (first, first_weights), (second, second_weights) = seeds
        cotangent = (first * first_weights[:, j, None]).addcmul_(second, second_weights[:, j, None])
        if later:
            with torch.enable_grad():
                pulled = A.adjoint(later[0]).flatten(1) if tape.arnoldi else A.normal(later[0])
            totals.add(pulled, basis[j])
            cotangent += pulled
        for column, vector in enumerate(later, j):
            cotangent.addcmul_(vector, hessenberg[:, j, column, None], value=-1)
        if tape.needs_projection:
            _project_out(basis, cotangent, j + 1)
        # For Golub-Kahan the Hessenberg matrix is tridiagonal.
        later = [cotangent.mul_(reciprocals[:, j, None]), *(later if tape.arnoldi else later[:1])]
    with torch.enable_grad():
        start = b if tape.arnoldi else A.adjoint(b).flatten(1)
    totals.add(start, later[0])
