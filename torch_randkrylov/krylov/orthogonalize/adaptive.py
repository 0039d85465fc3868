"""The default: the short recurrence, with as little more as the basis needs.

    Watched ──► Reopened ──► Shortened ──► SketchedPass ──► FullPass

A solve only moves to the right, and may skip stages. Across ranks a full pass costs a second
reduction and a sketched one does not, so there ``Watched`` leads straight to ``SketchedPass``.
"""

import math

import torch
from torch import Tensor

from ..side import Side
from .base import Block, Orthogonalizer
from .classical import full_pass, recur
from .sketched import SketchedPass

# Deviations are in units of epsilon. A basis this close to orthonormal needs no Gram matrix.
_TOLERATED_DEVIATION = 1000
# A pass in time is far cheaper than that matrix, so it comes when half of this is in sight.
_DEVIATION_IN_SIGHT = _TOLERATED_DEVIATION / 2
# Less than this is the checksum's own rounding, and says nothing of the deviation's growth.
_LEAST_DEVIATION = 10
# A block's last vector may have lost this much orthogonality: one pass still mends that.
_TOLERATED_LOSS = 0.01
# In shorter blocks, the passes and Gram matrices cost more than a sketched pass at every step.
_SHORTEST_BLOCK = 4


class Watched(Orthogonalizer):
    """The short recurrence alone, with a checksum on each basis."""

    name = "short"
    may_sketch = True
    amplifies_rounding = False

    def __init__(self) -> None:
        self._last_deviation: float = _LEAST_DEVIATION

    def begin(self, sides: list[Side]) -> Orthogonalizer:
        if len(sides) == 1:
            # Arnoldi has no short recurrence.
            return SketchedPass().begin(sides)
        for side in sides:
            side.watch_checksum()
        return self

    def project(
        self, side: Side, product: Tensor, along_last: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        return recur(side, product, along_last)

    def needs_gram(self, deviation: float, eps: float) -> bool:
        return deviation > _TOLERATED_DEVIATION * eps

    def after(self, block: Block) -> Orthogonalizer:
        if block.sides[0].space.is_sharded:
            return SketchedPass() if block.loss > _TOLERATED_LOSS else self
        if block.sides[0].gram is not None:
            return _shortened(block)
        # The next block is longer, so the deviation is taken to grow twice by this factor.
        deviation = block.deviation / block.eps
        expected = deviation * (deviation / self._last_deviation) ** 2
        self._last_deviation = max(deviation, _LEAST_DEVIATION)
        return Reopened(block) if max(expected, deviation) > _DEVIATION_IN_SIGHT else self

    def fallback(self) -> Orthogonalizer:
        return SketchedPass()


class Reopened(Watched):
    """As ``Watched``, but the first step after ``block`` takes a full pass."""

    name = "reopened"
    amplifies_rounding = True

    def __init__(self, block: Block) -> None:
        self._opening = block.sides[0].count
        self._inverse_grams: dict[Side, Tensor] = {}

    def project(
        self, side: Side, product: Tensor, along_last: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        vector, weights = recur(side, product, along_last)
        if side.count == self._opening:
            weights = full_pass(side, vector, weights, self._inverse_grams.get(side))
        return vector, weights

    def after(self, block: Block) -> Orthogonalizer:
        return Reopened(block) if block.sides[0].gram is None else _shortened(block)


class Shortened(Reopened):
    """As ``Reopened``, with Gram matrices, in blocks that end before much orthogonality is lost."""

    name = "shortened"

    def __init__(self, block: Block, longest_block: int) -> None:
        super().__init__(block)
        self.longest_block = longest_block
        for side in block.sides:
            triangle = side.triangle(side.gram)
            assert triangle is not None
            self._inverse_grams[side] = torch.cholesky_inverse(triangle, upper=True).to(side.last)


def _shortened(block: Block) -> Orthogonalizer:
    """The loss grows geometrically from rounding level, so one block sizes the next."""
    growth = math.log(max(block.loss / block.eps, 2)) / max(block.steps, 1)
    survivable = int(math.log(_TOLERATED_LOSS / block.eps) / growth)
    # A short block shows little growth, so the next is at most twice as long.
    steps = min(survivable, 2 * max(block.steps, _SHORTEST_BLOCK))
    return SketchedPass() if steps < _SHORTEST_BLOCK else Shortened(block, steps)
