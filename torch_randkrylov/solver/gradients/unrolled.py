"""The part of the unrolled gradient that comes from the Krylov space moving with its inputs.

The iterate depends on the span of V and not on its vectors, so the recurrence's coefficients
can be held constant. What is left is linear, and its adjoint is the same recurrence run
backwards. It needs V alone, no graph of the forward steps, and nothing from the host.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...core.tensors import safe_divisor
from ...krylov.basis import Basis
from ...operators.products import Products
from .sources import Totals


class KrylovSpace(NamedTuple):
    """An orthonormal V with K V = V H and γ v₁ = the start, where K is AᴴA, or A for Arnoldi."""

    basis: Basis
    hessenberg: Tensor
    start_norm: Tensor
    # ``(batch, steps)``: the vectors that each sample's iterate is made of.
    taken: Tensor
    is_arnoldi: bool = False
    # Had rounding errors the chance to grow in the forward steps? They would backward too.
    needs_projection: bool = True


def _project_out(basis: Basis, vector: Tensor, count: int, mask: Tensor | None = None) -> None:
    dots = basis.dots(vector, stop=count)
    basis.add_to(vector, -dots if mask is None else -dots * mask)


def backward_through_basis(
    space: KrylovSpace,
    A: Products,
    b: Tensor,
    seeds: list[tuple[Tensor, Tensor]],
    totals: Totals,
    watch: Callable[[Tensor], None] | None = None,
) -> None:
    """Add the gradients for which V's own is Σ vector · weightsᴴ over the two ``seeds``.

    ``watch`` sees each term of the recurrence. The last is the gradient of the start.
    """
    basis, is_arnoldi, k = space.basis, space.is_arnoldi, space.taken.shape[1]
    like = seeds[0][0]
    for vector, _ in seeds:
        _project_out(basis, vector, k, space.taken.to(like.device))
    (first, first_weights), (second, second_weights) = (
        (vector, weights.conj_physical().to(like)) for vector, weights in seeds
    )
    hessenberg = space.hessenberg[:, :k, :k]
    divisors = torch.cat([space.start_norm[:, None], hessenberg.diagonal(-1, 1, 2)], 1)
    reciprocals = (space.taken / safe_divisor(divisors)).to(like)
    hessenberg = hessenberg.conj_physical().to(like)
    later: list[Tensor] = []
    # The first product tells. Without a graph, the others may take the operator's shortcut.
    wants_graph = True
    for j in reversed(range(k)):
        cotangent = (first * first_weights[:, j, None]).addcmul_(second, second_weights[:, j, None])
        if later:
            with torch.set_grad_enabled(wants_graph):
                product = A.adjoint(later[0]).flatten(1) if is_arnoldi else A.normal(later[0])
            wants_graph = product.requires_grad
            totals.add(product, basis[j])
            cotangent += product
        for column, vector in enumerate(later, j):
            cotangent.addcmul_(vector, hessenberg[:, j, column, None], value=-1)
        if space.needs_projection:
            # Within the space it is zero but for rounding, which the recurrence would amplify.
            _project_out(basis, cotangent, j + 1)
        # For Golub-Kahan the Hessenberg matrix is tridiagonal.
        later = [cotangent.mul_(reciprocals[:, j, None]), *(later if is_arnoldi else later[:1])]
        if watch is not None:
            watch(cotangent)
    with torch.enable_grad():
        start = b if is_arnoldi else A.adjoint(b).flatten(1)
    totals.add(start, later[0])
