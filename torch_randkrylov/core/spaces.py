"""The space that a batch of vectors lies in."""

import math

import torch
from torch import Tensor

from .tensors import Shape, safe_divisor

_SUM_BLOCK = 4096


def lengths_of(vectors: Tensor) -> Tensor:
    """Norms along the last dimension. On the CPU, torch takes 40 times as long for complex ones."""
    if vectors.is_complex():
        return torch.linalg.vector_norm(torch.view_as_real(vectors.resolve_conj()), dim=(-2, -1))
    return torch.linalg.vector_norm(vectors, dim=-1)


class Space:
    """Vectors of one shape, held whole by this process. A subclass spreads them over ranks."""

    def __init__(self, shape: Shape) -> None:
        self.shape = shape
        self.length = math.prod(shape)
        self.dimension = self.longest_part = self.length
        self.offset = 0

    @property
    def is_sharded(self) -> bool:
        return self.length < self.dimension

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
            return lengths_of(vectors)
        blocks = lengths_of(vectors[:, :split].unflatten(1, (-1, _SUM_BLOCK)))
        if split < self.length:
            blocks = torch.cat([blocks, vectors[:, split:].abs()], dim=1)
        return torch.linalg.vector_norm(blocks, dim=1)

    def largest_entry(self, vectors: Tensor) -> Tensor:
        parts = torch.view_as_real(vectors.resolve_conj()) if vectors.is_complex() else vectors
        parts = parts.flatten(1)
        return self.largest(torch.maximum(parts.amax(1), -parts.amin(1)))

    def scale(self, vectors: Tensor) -> Tensor:
        """Each row's largest entry, or 1. Divided by it, squares neither overflow nor vanish."""
        return safe_divisor(self.largest_entry(vectors))

    def safe_norm(self, vectors: Tensor) -> Tensor:
        """``norm`` for rows of any magnitude."""
        scale = self.scale(vectors)
        return self.norm(vectors / scale[:, None]) * scale


def scale_of(vectors: Tensor) -> Tensor:
    """``Space.scale`` of whole vectors, shaped to divide them by."""
    return Space(vectors.shape[1:]).scale(vectors).view(-1, *[1] * (vectors.ndim - 1))
