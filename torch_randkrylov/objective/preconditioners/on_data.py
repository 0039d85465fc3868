"""Blurs that no transform makes diagonal, preconditioned on the side of the data."""

import torch
from torch import Tensor

from ...core.tensors import Map
from ...krylov.conjugate import conjugate_gradients
from ...operators.spectra.transforms import Cosine, Fourier, Transform, fast_length
from ..objective import Objective
from .base import Preconditioner
from .data_systems import ByProducts, DataSystem, OnGrid
from .model import BlurModel

# A PSF with no more than this share off its mirror images suits the cosine transform.
_NEARLY_EVEN = 0.02
# In epsilons of ‖A‖²: the least λ² that the system resolves.
_LEAST_SHIFT = 9


def _transform_for(blur: BlurModel) -> Transform:
    if blur.exact_transform is not None:
        return blur.exact_transform
    if blur.boundary not in ("valid", "zero") and blur.unevenness <= _NEARLY_EVEN:
        return Cosine(blur.data, blur.like)
    pairs = zip(blur.data, blur.kernel, strict=True)
    return Fourier(tuple(fast_length(n + k - 1) for n, k in pairs), blur.like)


class OnData(Preconditioner):
    def __init__(self, objective: Objective, blur: BlurModel) -> None:
        super().__init__(objective)
        self.blur, self.transform = blur, _transform_for(blur)
        self.name, self.eps = self.transform.name, torch.finfo(blur.like.dtype).eps

    def least_lam(self) -> Tensor:
        return (_LEAST_SHIFT * self.eps) ** 0.5 * self.blur.gain

    def system(self, lam: Tensor) -> DataSystem:
        if isinstance(self.transform, Fourier) and self.blur.weights is None:
            return OnGrid(self.blur, self.transform, lam)
        return ByProducts(self.blur, self.transform, lam, self.products)

    def solve_normal(
        self, system: Map, right: Tensor, lam: Tensor, tol: float, limits: Tensor
    ) -> Tensor:
        # Woodbury's identity. It divides the error by λ², so the tolerance makes up for that.
        dual = self.system(lam)
        tol = max(tol * float(dual.shift.min()), self.eps)
        data = dual.vector(self.products.forward(right).flatten(1) / dual.unit)
        y, _ = conjugate_gradients(dual.product, data, tol, limits, dual.inverse)
        return (right - dual.image(y)).div_(dual.unit * dual.shift).div_(dual.unit)
