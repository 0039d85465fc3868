"""Sparsity of the image, or of a transform of it."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

from torch import Tensor

from ...core.tensors import safe_divisor
from ...operators.algebra import Identity
from ...operators.base import LinearOperator
from .base import Curvature, Penalty, PenaltyChoice, operator_on_images_of

# Sparsity gains most from the weights alone, which let the few bright pixels grow fast.
_DATA_SHARE = 1e-5


class _Sparse(Penalty):
    def __init__(self, operator: LinearOperator, p: float) -> None:
        super().__init__(operator)
        self.p, self.favours_points = p, isinstance(operator, Identity)

    def typical_size(self, squares: Tensor, smoothing: Tensor) -> Tensor:
        # Most entries of a sparse image are zero, so its mean says little about its scale.
        mean = super().typical_size(squares, smoothing)
        return squares.mean(2, keepdim=True) / safe_divisor(mean) * smoothing

    def curvature(self, weights: Tensor) -> Curvature | None:
        return Curvature(weights, _DATA_SHARE) if self.favours_points else None


@dataclass(frozen=True, eq=False)
class Sparsity(PenaltyChoice):
    """Σ |xᵢ|ᵖ for 0 < p ≤ 1, or the same of ``transform(x)``. Below 1 the problem is not convex.

    ``weights`` has a factor for each term of the sum, and may have a batch in front.
    """

    p: float = 1.0
    transform: Any = None
    _: KW_ONLY
    weights: Any = None

    def __post_init__(self) -> None:
        if not 0 < self.p <= 1:
            raise ValueError(f"p must lie in (0, 1], not {self.p}")

    def given_operator(self) -> Any:
        return self.transform

    def on_images_of(self, A: LinearOperator) -> Penalty:
        if self.transform is None:
            return _Sparse(Identity(A.in_shape), self.p)
        return _Sparse(operator_on_images_of(self.transform, A), self.p)


def l1(A: LinearOperator) -> Penalty:
    return Sparsity().on_images_of(A)
