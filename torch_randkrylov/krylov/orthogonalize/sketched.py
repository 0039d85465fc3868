"""Randomized Gram-Schmidt, the paper's way."""

import math

from torch import Tensor

from ..side import Side
from .base import Orthogonalizer
from .classical import FullPass

# With three rows of the sketch per step, the least by default, true lengths reach about 1.25.
_TOLERATED_LOG_LENGTH = math.log(1.5)


class SketchedPass(Orthogonalizer):
    """Reads the basis once per step, since its inner products are those of short sketches."""

    name = "sketched"
    is_sketched = may_sketch = True

    def __init__(self) -> None:
        self._sketched_norm: Tensor

    def begin(self, sides: list[Side]) -> Orthogonalizer:
        for side in sides:
            # The paper's iterates need no true inner product. Across ranks they are taken anyway,
            # since one rank's callback alone could not ask for them.
            if side.sketched_gram is not None and not (
                side.count or side.gram or side.space.is_sharded
            ):
                side.watch_lengths()
            else:
                side.track_gram()
        return self

    def needs_gram(self, deviation: float, eps: float) -> bool:
        return deviation > _TOLERATED_LOG_LENGTH

    def project(
        self, side: Side, product: Tensor, along_last: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        vector = side.next_vector(product)
        sketch = side.sketches.of_newest()  # s̃ = Θ q̃
        weights, self._sketched_norm = side.sketches.fit(sketch)  # w = Sᴴs̃,  ‖s̃ − S w‖
        return side.basis.add_to(vector, -weights), weights  # q̃ ← q̃ − Q w

    def norm(self, side: Side, vector: Tensor) -> Tensor:
        return self._sketched_norm

    def fallback(self) -> Orthogonalizer:
        return FullPass()
