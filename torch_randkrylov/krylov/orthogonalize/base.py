"""What an orthogonalizer must do."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor

from ...core.stops import UNLIMITED
from ..side import Side


@dataclass(frozen=True)
class Block:
    """What the host has found in a block of steps that it keeps."""

    sides: list[Side]
    steps: int
    eps: float
    # How far the sides' watches are off.
    deviation: float
    # Of orthogonality: the largest part of a new vector that lies along the earlier ones.
    loss: float


class Orthogonalizer(ABC):
    """One way to make a new vector orthogonal, and so one stage of a solve.

    ``project`` and ``norm`` run on the device and read nothing back. After each block of steps
    the host asks for the next stage: ``after`` if the block is good, and else ``fallback``.
    """

    name: ClassVar[str]
    # Without its bases a process needs a short recurrence, and cannot repeat a block.
    stores_bases: ClassVar[bool] = True
    # Does this stage use the sketch? Can a solve that starts with it come to use one?
    is_sketched: ClassVar[bool] = False
    may_sketch: ClassVar[bool] = False
    # Only then is a vector beyond the space's dimension sure to be nothing.
    is_orthogonal_to_rounding: ClassVar[bool] = False
    # Have rounding errors had the chance to grow? They would in a backward pass too.
    amplifies_rounding: ClassVar[bool] = True
    longest_block = UNLIMITED

    def begin(self, sides: list[Side]) -> "Orthogonalizer":
        """Set up what the host is to measure, and return the stage that takes the next step."""
        return self

    @abstractmethod
    def project(
        self, side: Side, product: Tensor, along_last: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """``product`` − Q w in ``side.next_vector()``, and w, which may leave out leading zeros.

        ``along_last`` is the last entry of w for an orthonormal Q, where a recurrence knows it.
        """

    def norm(self, side: Side, vector: Tensor) -> Tensor:
        """The length of what ``project`` has just returned."""
        return side.space.norm(vector)

    def needs_gram(self, deviation: float, eps: float) -> bool:
        """Are the watches so far off that only the Gram matrices can judge the block?"""
        return False

    def after(self, block: Block) -> "Orthogonalizer":
        return self

    def fallback(self) -> "Orthogonalizer | None":
        """The stage with which to repeat a block that has degraded the basis."""
        return None
