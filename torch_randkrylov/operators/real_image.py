"""An operator from real images to complex data, as a real one."""

import torch
from torch import Tensor

from ..core.tensors import Shape
from .adapters import HostOperator
from .base import LinearOperator


class RealImage(LinearOperator):
    """Its output has the real and the imaginary part in a last dimension.

    Such a map is linear over the real numbers only. A complex Krylov space would combine its
    images with complex weights, and so miss the least-squares answer.
    """

    def __init__(self, operator: LinearOperator) -> None:
        super().__init__(operator.in_shape, (*operator.out_shape, 2))
        self.operator = operator
        self._wants_complex_input = False

    @property
    def batch_shape(self) -> Shape:
        return self.operator.batch_shape

    def is_shared_by_samples(self) -> bool:
        return self.operator.is_shared_by_samples()

    def count_spatial_dims(self) -> int:
        return self.operator.count_spatial_dims()

    def foreign_parts(self) -> list[object]:
        return self.operator.foreign_parts()

    def forward(self, x: Tensor) -> Tensor:
        return torch.view_as_real(self._mapped(x).to(x.dtype.to_complex()).resolve_conj())

    def adjoint(self, y: Tensor) -> Tensor:
        if type(self.operator).adjoint is LinearOperator.adjoint:
            return super().adjoint(y)
        return self.operator.adjoint(torch.complex(*y.unbind(-1))).real

    def _mapped(self, x: Tensor) -> Tensor:
        if isinstance(self.operator, HostOperator):
            return self.operator.of_real_image(x)
        if not self._wants_complex_input:
            try:
                return self.operator(x)
            except RuntimeError:
                # A product with a complex matrix takes no real factor.
                self._wants_complex_input = True
        return self.operator(x.to(x.dtype.to_complex()))
