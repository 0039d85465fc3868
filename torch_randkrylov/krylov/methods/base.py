"""What the engines and the gradients ask of a method."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from ...core.tensors import Map, inner
from ...operators.products import Products
from ..golub_kahan import GolubKahan
from ..recurrence import Recurrence
from .projected import Projected


def _unchanged(vector: Tensor) -> Tensor:
    return vector


@dataclass(frozen=True)
class Metric:
    """Inner products of whole vectors: the true ones, or those of their sketches."""

    data_sketch: Map = _unchanged
    image_sketch: Map = _unchanged

    def of_data(self, left: Tensor, right: Tensor) -> Tensor:
        return inner(self.data_sketch(left), self.data_sketch(right))

    def of_images(self, left: Tensor, right: Tensor) -> Tensor:
        return inner(self.image_sketch(left), self.image_sketch(right))


class Method(ABC):
    """Picks x = V z from a Krylov space: a row of the paper's Table 1.

    In the whole space, x would solve (P + λ²I) x = c.
    """

    projected: ClassVar[type[Projected]]
    recurrence: ClassVar[type[Recurrence]] = GolubKahan
    # Is its data term another than ‖Ax − b‖²?
    has_own_objective: ClassVar[bool] = False
    # Do M and T give the gradient of ‖Ax − b‖² + λ²‖x‖², which bounds the error?
    bounds_its_error: ClassVar[bool] = False
    # In the sketched metric, does regularizing first mean a solve on [A; λI]?
    damps_by_stacking: ClassVar[bool] = False

    @property
    def needs_adjoint(self) -> bool:
        """One that needs none needs a square operator, and has no short recurrence."""
        return not self.recurrence.has_one_basis

    def variant(self, damped: bool, in_sketched_metric: bool) -> "Method":
        """The form of this method that the two options ask for."""
        return self

    @abstractmethod
    def optimality(
        self, A: Products, metric: Metric, t: Tensor, x: Tensor, misfit: Tensor, shift: Tensor
    ) -> Tensor:
        """tᴴ(c − (P + λ²I) x) for each sample: zero for every t of the space that x was sought in.

        ``misfit`` is b − A x and ``shift`` is λ². Autograd differentiates this.
        """

    def system(self, A: Products, lam: Tensor) -> Map:
        """The product with P + λ²I."""
        shift = lam.square()[:, None]
        return lambda x: torch.addcmul(self.data_term_product(A, x), x, shift)

    def data_term_product(self, A: Products, x: Tensor) -> Tensor:
        """P x."""
        return A.normal(x)

    def residual(self, A: Products, b: Tensor, x: Tensor, lam: Tensor) -> Tensor:
        """c − (P + λ²I) x, from b − A x, where it cancels with the least rounding."""
        return self.right_side(A, b - A.forward(x).flatten(1)) - lam.square()[:, None] * x

    def right_side(self, A: Products, b: Tensor) -> Tensor:
        """c."""
        return A.adjoint(b).flatten(1)
