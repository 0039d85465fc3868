"""Sparsity of the image, or of a transform of it."""

from dataclasses import KW_ONLY, dataclass

from torch import Tensor

from ...core.tensors import Array, safe_divisor
from ...operators.algebra import Identity
from ...operators.base import LinearOperator, OperatorLike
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
    """The penalty Σ wᵢ |(Lx)ᵢ|ᵖ, which favours images with few nonzero entries of Lx.

    Args:
        p: in (0, 1]. Below 1 the problem is not convex.
        transform: L, as anything that ``as_operator`` takes; by default the identity.
        weights: w, of the shape of Lx, perhaps with a batch in front.

    >>> import torch, torch_randkrylov as rk
    >>> rk.solve(torch.eye(2), torch.tensor([3.0, 0.5]), lam=2**0.5, penalty=Sparsity()).x.round()
    tensor([2., 0.])
    """

    p: float = 1.0
    transform: OperatorLike | None = None
    _: KW_ONLY
    weights: Array | None = None

    def __post_init__(self) -> None:
        if not 0 < self.p <= 1:
            raise ValueError(f"p must lie in (0, 1], not {self.p}")

    def given_operator(self) -> object:
        return self.transform

    def on_images_of(self, A: LinearOperator) -> Penalty:
        if self.transform is None:
            return _Sparse(Identity(A.in_shape), self.p)
        return _Sparse(operator_on_images_of(self.transform, A), self.p)


def l1(A: LinearOperator) -> Penalty:
    return Sparsity().on_images_of(A)
