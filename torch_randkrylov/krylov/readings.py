"""What is measured of a basis on the device, and comes to the host once per block of steps."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core.random import erratic
from ..core.spaces import Space
from .basis import Basis
from .sketches import Sketches


class Reading(NamedTuple):
    values: Tensor
    # Takes the host's copy, in double precision.
    absorb: Callable[[Tensor], None]
    # Does it cover only this rank's entries, so that the ranks must add it up?
    is_partial: bool = False


def read_back(readings: Sequence[Reading], space: Space, dtype: torch.dtype) -> None:
    """One reduction and one copy to the host serve all readings."""
    readings = sorted(readings, key=lambda reading: not reading.is_partial)
    parts = [reading.values.flatten(1) for reading in readings]
    lengths = [part.shape[1] for part in parts]
    if partial := sum(reading.is_partial for reading in readings):
        parts[:partial] = [space.total(torch.cat(parts[:partial], 1))]
    pieces = torch.cat(parts, 1).cpu().to(dtype).split(lengths, 1)
    for reading, piece in zip(readings, pieces, strict=True):
        reading.absorb(piece.reshape(reading.values.shape))


def resized(matrix: Tensor, size: int) -> Tensor:
    """A batch of square matrices, cut or padded with zeros to ``size``."""
    extra = size - matrix.shape[-1]
    return F.pad(matrix, (0, extra, 0, extra))


class Gram:
    """The upper triangle of QᴴQ."""

    def __init__(self, basis: Basis, like: Tensor) -> None:
        self.basis, self.matrix = basis, resized(like, 0)

    def readings(self) -> list[Reading]:
        start = self.matrix.shape[-1]
        return [self._reading(start)] if start < self.basis.count else []

    def _reading(self, start: int) -> Reading:
        return Reading(self.basis.gram(start), self._absorb, is_partial=True)

    def _absorb(self, columns: Tensor) -> None:
        self.matrix = resized(self.matrix, columns.shape[1])
        self.matrix[..., -columns.shape[2] :] = columns


class SketchedGram(Gram):
    """The same of S = Θ Q."""

    def __init__(self, sketches: Sketches, like: Tensor) -> None:
        super().__init__(sketches.basis, like)
        self.sketches = sketches

    def _reading(self, start: int) -> Reading:
        self.sketches.catch_up()
        return Reading(self.sketches.gram(start), self._absorb)


class Checksum:
    """Tests orthonormality with one combination s = Q ω, for which Qᴴs must be ω.

    That costs two passes over each vector, where the Gram matrix costs one per pair.
    """

    def __init__(self, basis: Basis, space: Space) -> None:
        self.basis, self._count = basis, 0
        self._share = space.length / space.dimension
        self._sum = basis.like.new_zeros(basis.batch, basis.length)
        # |Qᴴs − ω| for the last block's vectors, with zeros in front.
        self.deviation: Tensor

    def readings(self) -> list[Reading]:
        start, self._count = self._count, self.basis.count
        omega = erratic(start, self._count, self._sum).expand(self.basis.batch, -1)
        self.basis.add_to(self._sum, omega.contiguous(), start)
        # The ranks' shares of ω add up to ω.
        off = self.basis.dots(self._sum, start).sub_(omega, alpha=self._share)
        return [Reading(off, self._absorb, is_partial=True)]

    def _absorb(self, off: Tensor) -> None:
        self.deviation = F.pad(off.abs(), (self._count - off.shape[1], 0))


class Lengths:
    """The true length of each vector, which is near 1 as long as the sketch does its job."""

    def __init__(self, basis: Basis, like: Tensor) -> None:
        self.basis, self.values = basis, like.real.new_zeros(basis.batch, 0)

    @property
    def deviation(self) -> Tensor:
        return self.values.log().abs()

    def readings(self) -> list[Reading]:
        blocks = self.basis.blocks(self.values.shape[1])
        lengths = [torch.linalg.vector_norm(block, dim=2) for _, block in blocks]
        return [Reading(torch.cat(lengths, 1), self._absorb)]

    def _absorb(self, lengths: Tensor) -> None:
        self.values = torch.cat([self.values, lengths.real], 1)
