"""The gradient of a root or the logarithm of the image, for counted photons (Good and Gaskins)."""

import torch
from torch import Tensor

from ...core.tensors import Map, inner
from ...operators.algebra import Identity
from ...operators.base import LinearOperator
from ...operators.differences import Gradient
from .base import Curvature, LocalModel, Penalty

# The logarithm is the limit at 0.
EXPONENTS = {"gradient": 1.0, "sqrt-gradient": 0.5, "log-gradient": 1e-9}
# Measured: a pixel that sends so many photons is as good as dark.
_DARK = 0.3


class Roughness(Penalty):
    """‖∇φ(x)‖² with φ(x) = (x + c)^q / q. Below q = 1 it smooths what is bright less.

    q and c are columns, with a value for each sample.
    """

    p = 1.0
    is_smooth = needs_photons = True
    c: Tensor

    def __init__(self, A: LinearOperator, q: Tensor | float) -> None:
        super().__init__(Identity(A.in_shape))
        self.differences, self.q = Gradient(A.in_shape, A.count_spatial_dims()), q

    def calibrate(self, one_photon: Tensor) -> None:
        self.c = _DARK * one_photon

    def _laplacian(self, rows: Tensor) -> Tensor:
        forward, adjoint = self.differences.prepared_maps(rows.dtype)
        return adjoint(forward(rows.view(-1, *self.differences.in_shape))).flatten(1)

    def _rise(self, x: Tensor | float, move: Tensor) -> Tensor:
        """φ(x + move) − φ(x), in a form in which no digits cancel."""
        lifted = x + self.c
        ratio = (move / lifted).clamp(min=torch.finfo(move.dtype).eps - 1)
        return (self.q * ratio.log1p()).expm1() * (lifted**self.q / self.q)

    def _slope(self, x: Tensor) -> Tensor:
        return (x + self.c) ** (self.q - 1)

    def value(self, x: Tensor) -> Tensor:
        return inner(root := self._rise(0, x), self._laplacian(root))

    def weights(self, Ld: Tensor, smoothing: Tensor) -> Tensor:
        return self._slope(Ld).square()[:, None]

    def curvature(self, weights: Tensor) -> Curvature:
        return Curvature(2 * len(self.differences.dims) * weights, 1.0)

    def local_model(self, Ld: Tensor, smoothing: Tensor) -> LocalModel:
        """Gauss and Newton's."""
        slope, of_root = self._slope(Ld), self._laplacian(self._rise(0, Ld))

        def apply(change: Tensor) -> Tensor:
            return slope * self._laplacian(slope * change)

        def growth(move: Tensor) -> Tensor:
            rise = self._rise(Ld, move)
            return inner(rise, torch.add(self._laplacian(rise), of_root, alpha=2))

        return LocalModel(slope.square()[:, None], slope * of_root, apply, growth)

    def hessian(self, Ld: Tensor, smoothing: Tensor) -> Map:
        model = self.local_model(Ld, smoothing)
        diagonal = (self.q - 1) * model.gradient / (Ld + self.c)
        return lambda change: torch.addcmul(model.apply(change), diagonal, change)


def sqrt_gradient(A: LinearOperator) -> Penalty:
    return Roughness(A, EXPONENTS["sqrt-gradient"])


def log_gradient(A: LinearOperator) -> Penalty:
    return Roughness(A, EXPONENTS["log-gradient"])
