"""Sketches that are stored entry by entry."""

import math

import torch
from torch import Tensor

from ...core.checks import as_count
from ...core.random import generator_for, random_signs
from .base import Sketch

_LARGEST_GAUSSIAN = 1 << 30


class GaussianSketch(Sketch):
    """Independent normal entries: the best-understood sketch, but it stores ``n * size``.

    Args:
        n, size: it maps ``(..., n)`` to ``(..., size)``, and keeps norms in expectation.
        seed: the same one gives the same sketch on every device.

    >>> GaussianSketch(1000, 64)(torch.ones(5, 1000)).shape
    torch.Size([5, 64])
    """

    matrix: Tensor
    _defining = ("matrix",)

    def __init__(self, n: int, size: int, seed: int = 0) -> None:
        super().__init__(n, size)
        if n * size > _LARGEST_GAUSSIAN:
            raise MemoryError(
                f"a {size} × {n} Gaussian sketch needs {4 * n * size / 1e9:.1f} GB; "
                'use sketch="srht" or "sparse"'
            )
        matrix = torch.randn(n, size, generator=generator_for(seed), device="cpu")
        self.register_buffer("matrix", matrix.div_(math.sqrt(size)))

    def _sketch_real(self, v: Tensor) -> Tensor:
        return v @ self.matrix.to(v.dtype)


class SparseSignSketch(Sketch):
    """Each entry of the vector is added, with a random sign, to ``nonzeros`` distinct outputs.

    Args:
        n, size: it maps ``(..., n)`` to ``(..., size)``, and keeps norms in expectation.
        seed: the same one gives the same sketch on every device.

    >>> SparseSignSketch(1000, 64)(torch.ones(5, 1000)).shape
    torch.Size([5, 64])
    """

    signs: Tensor
    targets: Tensor
    _defining = ("signs", "targets")

    def __init__(self, n: int, size: int, seed: int = 0, *, nonzeros: int = 8) -> None:
        super().__init__(n, size)
        count = min(as_count(nonzeros, "nonzeros"), size)
        generator = generator_for(seed)
        edges = [size * band // count for band in range(count + 1)]
        targets = [
            torch.randint(low, high, (n,), generator=generator, device="cpu")
            for low, high in zip(edges, edges[1:], strict=False)
        ]
        self.register_buffer("targets", torch.stack(targets))
        self.register_buffer("signs", random_signs((count, n), generator))

    def _sketch_real(self, v: Tensor) -> Tensor:
        sketch = v.new_zeros(*v.shape[:-1], self.size)
        for band in range(len(self.signs)):
            signed = v * self.signs[band].to(v.dtype)
            sketch = sketch.index_add(-1, self.targets[band], signed)
        return sketch / math.sqrt(len(self.signs))
