"""Storage for a growing batch of Krylov bases, whole or in bounded memory."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

# Vectors allocated at once: few enough to waste little, and enough for matrix products to pay.
CHUNK = 16
# Bytes in a cache line, and in the widest vector load.
_ALIGNMENT = 64
# Entries recombined at once by ``transform``, which bounds its scratch memory.
_TRANSFORM_ENTRIES, _NARROWEST_TRANSFORM = 1 << 20, 1024
# Inner products of long vectors are summed over slabs that fit a core's cache. One thin matrix
# product takes up to twice as long. For short vectors the extra calls cost more than that.
_SLAB, _FEWEST_SLABS = 4096, 32


def _allocate(shape: tuple[int, ...], like: Tensor) -> Tensor:
    if not (like.is_cpu and type(like) is Tensor):
        return like.new_empty(shape)
    # NumPy asks Linux for huge pages, which halves the cost of first touching the memory.
    size = math.prod(shape) * like.element_size()
    raw = np.empty(size + _ALIGNMENT, np.uint8)
    start = -raw.ctypes.data % _ALIGNMENT
    return torch.from_numpy(raw[start : start + size]).view(like.dtype).view(shape)


def _inner_products(left: Tensor, right: Tensor) -> Tensor:
    """leftᵢᴴ rightⱼ as ``(batch, i, j)``, for blocks ``(batch, vectors, length)``."""
    length = left.shape[2]
    if length < _SLAB * _FEWEST_SLABS:
        return torch.bmm(right, left.mH).mT
    split = length - length % _SLAB
    total = torch.bmm(right[..., split:], left[..., split:].mH).mT
    for sample, pair in enumerate(zip(left, right, strict=True)):
        old, new = (each[:, :split].unflatten(1, (-1, _SLAB)).transpose(0, 1) for each in pair)
        total[sample] += torch.bmm(new, old.mH).sum(0).mT
    return total


class Basis:
    """Vectors ``(batch, length)``, allocated a chunk at a time as the steps are taken."""

    def __init__(self, batch: int, length: int, like: Tensor, capacity: int) -> None:
        self.batch, self.length, self.capacity = batch, length, capacity
        self.like = like.new_empty(0)
        self.chunks: list[Tensor] = []
        self.count = 0

    @classmethod
    def of(cls, chunks: Sequence[Tensor], count: int) -> "Basis":
        """The first ``count`` vectors of chunks ``(vectors, batch, length)``, not copied."""
        basis = cls(chunks[0].shape[1], chunks[0].shape[2], chunks[0], 0)
        basis.chunks, basis.count = list(chunks), count
        return basis

    def __getitem__(self, index: int) -> Tensor:
        return next(self.blocks(index, index + 1))[1][:, 0]

    def append(self) -> Tensor:
        """Return the next vector's memory, to be filled by the caller."""
        if self.count == sum(chunk.shape[0] for chunk in self.chunks):
            size = min(CHUNK, max(self.capacity - self.count, 1))
            self.chunks.append(_allocate((size, self.batch, self.length), self.like))
        self.count += 1
        return self[self.count - 1]

    def blocks(self, start: int = 0, stop: int | None = None) -> Iterator[tuple[int, Tensor]]:
        """Views ``(batch, vectors, length)`` that cover a range, each with its first index."""
        stop = self.count if stop is None else stop
        offset = 0
        for chunk in self.chunks:
            end = offset + chunk.shape[0]
            low, high = max(start, offset), min(stop, end)
            if low < high:
                yield low, chunk[low - offset : high - offset].transpose(0, 1)
            offset = end

    def dots(self, vector: Tensor, start: int = 0, stop: int | None = None) -> Tensor:
        """Qᴴ vector, over this process's entries."""
        row = vector.conj_physical()[:, None]
        parts = [torch.bmm(row, block.mT)[:, 0] for _, block in self.blocks(start, stop)]
        return torch.cat([vector[:, :0], *parts], 1).conj_physical()

    def add_to(self, vector: Tensor, weights: Tensor, start: int = 0) -> Tensor:
        """vector += Q weights, with the vectors from ``start`` on."""
        row = vector[:, None]
        for first, block in self.blocks(start, start + weights.shape[1]):
            row.baddbmm_(weights[:, None, first - start :][..., : block.shape[1]], block)
        return vector

    def combine(self, weights: Tensor) -> Tensor:
        return self.add_to(self.like.new_zeros(self.batch, self.length), weights.to(self.like))

    def gram(self, start: int = 0, length: int | None = None) -> Tensor:
        """The columns of QᴴQ from ``start`` on, over the first ``length`` entries of the vectors.

        Only the upper triangle is sure to be filled.
        """
        columns = self.like.new_zeros(self.batch, self.count, self.count - start)
        for first, new in self.blocks(start):
            span = slice(first - start, first - start + new.shape[1])
            for row, old in self.blocks(0, first + new.shape[1]):
                products = _inner_products(old[..., :length], new[..., :length])
                columns[:, row : row + old.shape[1], span] = products
        return columns

    def transform(self, mixing: Tensor) -> None:
        """Replace Q by Q mixing, in place; ``mixing`` is ``(batch, count, new count)``."""
        rows = mixing.mT.to(self.like).resolve_conj().contiguous()
        kept = rows.shape[1]
        width = max(_NARROWEST_TRANSFORM, _TRANSFORM_ENTRIES // (self.batch * kept))
        for left in range(0, self.length, width):
            span = slice(left, left + width)
            (_, block), *others = self.blocks()
            mixed = torch.bmm(rows[..., : block.shape[1]], block[..., span])
            for first, block in others:
                mixed.baddbmm_(rows[..., first : first + block.shape[1]], block[..., span])
            for first, block in self.blocks(0, kept):
                block[..., span] = mixed[:, first : first + block.shape[1]]
        self.count = kept

    def erase(self, sample: int | np.integer, start: int) -> None:
        for _, block in self.blocks(start):
            block[sample] = 0


class Window:
    """Stands for all of V while it stores only a few combinations of the older vectors.

    After a short recurrence, every later iterate needs of the first k vectors just the present
    solution and one or two search directions for each λ. So a restart that keeps those leaves
    the recurrence and its small matrices running undisturbed.
    """

    def __init__(self, basis: Basis, like: Tensor) -> None:
        self.basis = basis
        # Its columns are the stored combinations, in the coordinates of the vectors they replace.
        self.kept = like[:, :0, :0]

    @property
    def first_whole_step(self) -> int:
        return self.kept.shape[1]

    def combine(self, weights: Tensor) -> Tensor:
        return self.basis.combine(in_window(self.kept, weights[..., None])[..., 0])

    def restart(self, directions: Tensor, count: int) -> None:
        """Keep the ``count`` leading combinations of ``directions``, and the newest vector."""
        basis, replaced = self.basis, self.kept.shape[2]
        leading = torch.linalg.svd(in_window(self.kept, directions), full_matrices=False).U[
            ..., :count
        ]
        self.kept = torch.cat([self.kept @ leading[:, :replaced], leading[:, replaced:]], 1)
        mixing = F.pad(leading, (0, 1, 0, 1))
        mixing[:, -1, -1] = 1
        basis.transform(mixing)


def in_window(kept: Tensor, weights: Tensor) -> Tensor:
    """Columns of weights for the whole basis, as weights for what a window stores."""
    old = kept.shape[1]
    weights = F.pad(weights, (0, 0, 0, max(0, old - weights.shape[1])))
    return torch.cat([kept.mH @ weights[:, :old], weights[:, old:]], 1)
