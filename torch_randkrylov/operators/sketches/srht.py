"""Subsampled randomized Hartley and Hadamard transforms."""

import math

import scipy.fft
import torch
import torch.nn.functional as F
from torch import Tensor

from ...core.random import generator_for, random_signs
from ...core.registry import require_choice
from .base import Sketch

# A shorter fold would add up too many of a sparse vector's entries, for no gain in time.
_FOLDED_LENGTH = 4096
# A long vector is folded in slabs, which spares a signed copy of all of it.
_MOST_SLABS, _SHORTEST_SLAB = 8, 1 << 16


def _hadamard(v: Tensor) -> Tensor:
    length = v.shape[-1]
    for _ in range(length.bit_length() - 1):
        first, second = v.chunk(2, dim=-1)
        v = torch.stack([first + second, first - second], dim=-1).flatten(-2)
    return v


class SRHT(Sketch):
    """Flip signs at random, transform, and keep ``size`` of the outputs.

    ``transform="fft"`` uses the Hartley transform, through ``torch.fft``; ``"hadamard"`` is the
    paper's. Any ``n`` works, and ``size=n`` with ``"fft"`` is an orthogonal map.

    Args:
        n, size: it maps ``(..., n)`` to ``(..., size)``, and keeps norms in expectation.
        seed: the same one gives the same sketch on every device.

    >>> SRHT(1000, 64)(torch.ones(5, 1000)).shape
    torch.Size([5, 64])
    """

    signs: Tensor
    kept: Tensor
    _defining = ("transform", "length", "signs", "kept")

    def __init__(self, n: int, size: int, transform: str = "fft", seed: int = 0) -> None:
        super().__init__(n, size)
        require_choice(transform, "transform", ("fft", "hadamard"))
        self.transform = transform
        if transform == "hadamard":
            self.length = 1 << (self.n - 1).bit_length()
        else:
            self.length = self.n if size == n else scipy.fft.next_fast_len(self.n, real=True)
        if size > self.length:
            raise ValueError(f"size {size} exceeds the vector's length {n}; a sketch shortens")
        generator = generator_for(seed)
        self.register_buffer("signs", random_signs((self.n,), generator))
        order = torch.randperm(self.length, generator=generator, device="cpu")
        self.register_buffer("kept", order[:size].sort().values)

    def _sketch_real(self, v: Tensor) -> Tensor:
        flipped = v * self.signs.to(v.dtype)
        if self.transform == "hadamard":
            padded = F.pad(flipped, (0, self.length - self.n))
            return _hadamard(padded).index_select(-1, self.kept) / math.sqrt(self.size)
        # The upper half of a real signal's spectrum is the conjugate of the lower half.
        lower = torch.minimum(self.kept, self.length - self.kept)
        modes = torch.fft.rfft(flipped, n=self.length).index_select(-1, lower)
        sines = torch.where(self.kept == lower, -modes.imag, modes.imag)
        return (modes.real + sines) / math.sqrt(self.size)


class FoldedSRHT(Sketch):
    """An SRHT of the signed sum of the vector's blocks: one pass instead of a long FFT.

    The fold can be blind to a sparse vector. The solver sees that in the Gram matrix.
    """

    signs: Tensor
    _defining = ("width", "signs", "inner")

    def __init__(self, n: int, size: int, seed: int = 0) -> None:
        super().__init__(n, size)
        self.width = self.folded_length(size)
        self.register_buffer("signs", random_signs((n,), generator_for(seed + 1)))
        self.inner = SRHT(self.width, size, seed=seed)

    @staticmethod
    def folded_length(size: int) -> int:
        return max(_FOLDED_LENGTH, 1 << (4 * size - 1).bit_length())

    def _sketch_real(self, v: Tensor) -> Tensor:
        blocks = max(_SHORTEST_SLAB // self.width, -(-self.n // (_MOST_SLABS * self.width)))
        slabs = (each.split(blocks * self.width, -1) for each in (v, self.signs.to(v.dtype)))
        (first, signs), *others = zip(*slabs, strict=True)
        flipped = first * signs
        for slab, signs in others:
            flipped[..., : len(signs)].addcmul_(slab, signs)
        if missing := -flipped.shape[-1] % self.width:
            flipped = F.pad(flipped, (0, missing))
        return self.inner._sketch_real(flipped.unflatten(-1, (-1, self.width)).sum(-2))


def fastest(n: int, size: int, seed: int) -> Sketch:
    worth_folding = n >= 2 * FoldedSRHT.folded_length(size)
    return FoldedSRHT(n, size, seed) if worth_folding else SRHT(n, size, seed=seed)


def hadamard(n: int, size: int, seed: int) -> Sketch:
    return SRHT(n, size, "hadamard", seed)
