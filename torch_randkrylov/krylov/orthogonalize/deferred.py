"""The paper's factorization, with the pass over the basis put off until it is needed.

Algorithm 2 makes each vector orthogonal, through the sketch Θ, to all earlier ones. That reads the
whole basis in every step. But its basis V is fixed by the Krylov space and Θ alone: for any basis W
of the same nested spaces, ΘW = QR gives V = WR⁻¹. So these steps store the short recurrence's W,
sketch it, and leave V unformed; ``finish`` applies R to the small matrices. Passes over the basis
come only as W loses its conditioning, by the stages of ``adaptive``.
"""

from ..side import Side
from .adaptive import Watched
from .base import Orthogonalizer
from .sketched import SketchedPass


class Deferred(Watched):
    is_sketched = True

    def begin(self, sides: list[Side]) -> Orthogonalizer:
        # Across ranks, the pass of Algorithm 2 needs the fewest reductions.
        first = SketchedPass() if sides[0].space.is_sharded else Watched()
        return first.begin(sides)
