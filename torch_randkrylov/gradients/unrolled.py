"""The part of the unrolled gradient that comes from the Krylov space moving with its inputs.

The iterate depends on the span of V and not on its vectors, so the recurrence's coefficients
can be held constant. What is left is linear, and its adjoint is the same recurrence run
backwards. It needs V alone, and no graph of the forward steps.
"""

import numpy as np
import torch
from torch import Tensor

from ..core.tensors import nonzero
from ..engines.solution import Tape
from ..krylov.basis import Basis
from ..operators.products import Products
from .sources import Totals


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
    k, is_arnoldi = int(tape.steps.max()), tape.projections.method.recurrence.has_one_basis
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
                pulled = A.adjoint(later[0]).flatten(1) if is_arnoldi else A.normal(later[0])
            totals.add(pulled, basis[j])
            cotangent += pulled
        for column, vector in enumerate(later, j):
            cotangent.addcmul_(vector, hessenberg[:, j, column, None], value=-1)
        if tape.needs_projection:
            _project_out(basis, cotangent, j + 1)
        # For Golub-Kahan the Hessenberg matrix is tridiagonal.
        later = [cotangent.mul_(reciprocals[:, j, None]), *(later if is_arnoldi else later[:1])]
    with torch.enable_grad():
        start = b if is_arnoldi else A.adjoint(b).flatten(1)
    totals.add(start, later[0])
