"""The conditions that define a solution, written so that autograd can differentiate them."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..core.tensors import Map, inner
from ..operators.products import Products


def _unchanged(vector: Tensor) -> Tensor:
    return vector


@dataclass(frozen=True)
class Conditions:
    """A form of the projected problem, lifted to whole vectors, in the solve's metric."""

    form: str
    data_sketch: Map = _unchanged
    image_sketch: Map = _unchanged

    def tested(self, A: Products, t: Tensor, x: Tensor, b: Tensor, lam: Tensor) -> Tensor:
        """tᴴ(c − (P + λ²)x) for each sample: zero for every t of the space that x was sought in."""
        residual = b - A.forward(x).flatten(1)
        shift = lam.square()[:, None]

        def image_product(left: Tensor, right: Tensor) -> Tensor:
            return inner(self.image_sketch(left), self.image_sketch(right))

        if self.form == "residual":
            fit = inner(self.data_sketch(A.forward(t).flatten(1)), self.data_sketch(residual))
            return fit - image_product(t, shift * x)
        back_projection = A.adjoint(residual).flatten(1)
        if self.form == "normal":
            return image_product(A.normal(t), back_projection) - image_product(t, shift * x)
        test = t if self.form == "galerkin" else A.normal(t) + shift * t
        return image_product(test, back_projection - shift * x)

    def half_squared_residual(self, A: Products, x: Tensor, b: Tensor) -> Tensor:
        residual = self.data_sketch(b - A.forward(x).flatten(1))
        return inner(residual, residual) / 2

    def system(self, A: Products, lam: Tensor) -> Map:
        """The product with P + λ², for the "residual" and "normal" forms."""
        shift = lam.square()[:, None]

        def apply(x: Tensor) -> Tensor:
            return torch.addcmul(A.normal(A.normal(x) if self.form == "normal" else x), x, shift)

        return apply

    def right_side(self, A: Products, b: Tensor) -> Tensor:
        back_projection = A.adjoint(b).flatten(1)
        return A.normal(back_projection) if self.form == "normal" else back_projection
