"""Total variation."""

from dataclasses import KW_ONLY, dataclass, field

from torch import Tensor

from ...core.checks import as_count
from ...core.tensors import Array
from ...operators.base import LinearOperator
from ...operators.differences import Gradient
from .base import Curvature, Penalty, PenaltyChoice

# The smoothing shrinks by up to the first share, once a step gains less than the second of what
# it costs: a narrow one makes flat regions stiff, so they must have settled before.
_FASTEST_NARROWING, _STALLED = 0.15, 0.003
# Measured: the share of ‖A‖² that best stands in for AᴴA beside the gradient's diagonal.
_DATA_SHARE = 0.3


class Isotropic(Penalty):
    """Σ |∇d|ᵖ."""

    operator: Gradient

    def __init__(self, gradient: Gradient, p: float = 1.0) -> None:
        super().__init__(gradient)
        self.p = p
        self.coupled = len(gradient.out_shape) - len(gradient.dims)

    def narrowing(self, progress: Tensor) -> Tensor:
        return (_FASTEST_NARROWING / (1 + (progress / _STALLED).square())).nan_to_num()

    def curvature(self, weights: Tensor) -> Curvature:
        return Curvature(self.operator.weighted_diagonal(weights), _DATA_SHARE)


@dataclass(frozen=True)
class TotalVariation(PenaltyChoice):
    """The penalty Σ wᵢ |(∇x)ᵢ|: isotropic total variation, which keeps edges sharp.

    Args:
        dims: how many of the image's last dimensions are space. The others are channels, which
            share their edges. By default it is inferred, as with ``penalty="tv"``.
        weights: w, one for each pixel of those dimensions, perhaps with a batch in front.

    >>> import torch, torch_randkrylov as rk
    >>> b = torch.tensor([0.0, 0.4, 4.0, 4.4])
    >>> rk.solve(torch.eye(4), b, lam=1.2**0.5, penalty=TotalVariation()).x.round(decimals=1)
    tensor([0.5000, 0.5000, 3.9000, 3.9000])
    """

    dims: int | None = None
    _: KW_ONLY
    weights: Array | None = field(default=None, compare=False)

    def __post_init__(self) -> None:
        if self.dims is not None:
            as_count(self.dims, "dims")

    def on_images_of(self, A: LinearOperator) -> Penalty:
        return Isotropic(Gradient(A.in_shape, self.dims or A.count_spatial_dims()))


def total_variation(A: LinearOperator) -> Penalty:
    return TotalVariation().on_images_of(A)
