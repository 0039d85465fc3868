"""What Golub-Kahan and Arnoldi have in common."""

from abc import ABC, abstractmethod
from typing import ClassVar

from torch import Tensor

from ..operators.products import Products
from .orthogonalize.base import Orthogonalizer
from .side import Side


class Recurrence(ABC):
    """Grows a basis U of the data space and a basis V of the image space, from ``b``."""

    # If U is V, then A must be square and needs no adjoint, but there is no short recurrence.
    has_one_basis: ClassVar[bool]

    def __init__(self, A: Products, U: Side, V: Side, b: Tensor) -> None:
        self.A, self.U, self.V = A, U, V
        self.sides = [V] if U is V else [U, V]
        self._b, self.scale = b, A.codomain.scale(b)

    def scaled_data(self) -> Tensor:
        return self._b / self.scale[:, None]

    @abstractmethod
    def step(self, stage: Orthogonalizer, rows: Tensor | None) -> None:
        """Add one vector to each basis, on the device. Only the samples ``rows`` need products."""

    def truncate(self, count: int) -> None:
        for side in self.sides:
            side.truncate(count)
