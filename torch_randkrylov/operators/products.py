"""What a solver needs of an operator: its two products and the spaces they join."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .._tensors import Shape

Map = Callable[[Tensor], Tensor]

_SUM_BLOCK = 4096


class Space:
    """Vectors of one shape, held whole by this process. A subclass spreads them over ranks."""

    def __init__(self, shape: Shape) -> None:
        self.shape = shape
        self.length = math.prod(shape)
        self.dimension = self.longest_part = self.length
        self.offset = 0

    def total(self, partial: Tensor) -> Tensor:
        """Add up a quantity over all parts of the vector."""
        return partial

    def largest(self, partial: Tensor) -> Tensor:
        return partial

    def norm(self, vectors: Tensor) -> Tensor:
        """The norm of each row of ``(batch, length)``."""
        # Summed in blocks: one long float32 sum is off by 1e-5, which costs orthogonality.
        split = self.length - self.length % _SUM_BLOCK
        if split <= _SUM_BLOCK:
            return torch.linalg.vector_norm(vectors, dim=1)
        blocks = torch.linalg.vector_norm(vectors[:, :split].unflatten(1, (-1, _SUM_BLOCK)), dim=2)
        if split < self.length:
            blocks = torch.cat([blocks, vectors[:, split:].abs()], dim=1)
        return torch.linalg.vector_norm(blocks, dim=1)


@dataclass(frozen=True)
class Products:
    """An operator made ready for one solve. Both maps take and return ``(batch, *shape)``.

    ``shared`` says that all samples have the same operator, so any rows may be passed.
    A product may alias its input and must not be changed in place.
    """

    forward_map: Map
    adjoint_map: Map
    domain: Space
    codomain: Space
    shared: bool

    def forward(self, x: Tensor, rows: Tensor | None = None) -> Tensor:
        """A x; samples that are not among ``rows`` may come back as zeros."""
        return self._apply(self.forward_map, x.reshape(-1, *self.domain.shape), rows)

    def adjoint(self, y: Tensor, rows: Tensor | None = None) -> Tensor:
        return self._apply(self.adjoint_map, y.reshape(-1, *self.codomain.shape), rows)

    def normal(self, x: Tensor) -> Tensor:
        """AᴴA x, flat."""
        return self.adjoint(self.forward(x)).flatten(1)

    def _apply(self, product: Map, vectors: Tensor, rows: Tensor | None) -> Tensor:
        if rows is None or not self.shared:
            return product(vectors)
        wanted = product(vectors[rows])
        return wanted.new_zeros(len(vectors), *wanted.shape[1:]).index_copy_(0, rows, wanted)


class Convolution(NamedTuple):
    """weights · (psf ∗ x) over the last ``dims`` dimensions; ``psf`` has a batch in front."""

    psf: Tensor
    dims: int
    weights: Tensor | None = None


def inner(left: Tensor, right: Tensor) -> Tensor:
    """The real part of each sample's inner product."""
    return (left.flatten(1).conj() * right.flatten(1)).real.sum(1)
