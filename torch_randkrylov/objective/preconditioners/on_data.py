"""Preconditioners on the side of the data: they solve (AAᴴ + λ²I) y = b, and x = Aᴴy."""

import math
from abc import abstractmethod

import torch
from torch import Tensor

from ...core.tensors import Map
from ...krylov.conjugate import conjugate_gradients
from ...operators.spectra.transforms import Cosine, Fourier, Transform, fast_length
from ..objective import Objective
from .base import Preconditioner
from .data_systems import ByProducts, BySpectrum, DataSystem, OnGrid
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
    # About ‖A‖, on the host.
    gain: Tensor
    # The number of pixels, if the solve's error gathers in the corners of an unknown boundary.
    pixels_with_corners: int | None = None

    @property
    def eps(self) -> float:
        return torch.finfo(self.problem.b.dtype).eps

    def least_lam(self) -> Tensor:
        return (_LEAST_SHIFT * self.eps) ** 0.5 * self.gain

    @abstractmethod
    def system(self, lam: Tensor) -> DataSystem: ...

    def solve_normal(
        self, system: Map, right: Tensor, lam: Tensor, tol: float, limits: Tensor
    ) -> Tensor:
        # Woodbury's identity. It divides the error by λ², so the tolerance makes up for that.
        dual = self.system(lam)
        tol = max(tol * float(dual.shift.min()), self.eps)
        data = dual.vector(self.products.forward(right).flatten(1) / dual.unit)
        y, _ = conjugate_gradients(dual.product, data, tol, limits, dual.inverse)
        return (right - dual.image(y)).div_(dual.unit * dual.shift).div_(dual.unit)


class OnBlurredData(OnData):
    """For a blur that no transform makes diagonal."""

    def __init__(self, objective: Objective, blur: BlurModel) -> None:
        super().__init__(objective)
        self.blur, self.transform = blur, _transform_for(blur)
        self.name, self.gain = self.transform.name, blur.gain
        if blur.boundary == "valid":
            self.pixels_with_corners = math.prod(blur.data)

    def system(self, lam: Tensor) -> DataSystem:
        is_on_grid = isinstance(self.transform, Fourier) and self.blur.weights is None
        return (OnGrid if is_on_grid else ByProducts)(self.products, self.blur, self.transform, lam)


class OnSampledData(OnData):
    """For a mask, one coil or downsampling. Where their spectrum is exact, so is the first step."""

    def __init__(self, objective: Objective) -> None:
        super().__init__(objective)
        A, batch = self.problem.operator, self.problem.layout.batch
        self.spectrum = A.gram_spectrum(self.problem.b.dtype)
        largest = self.spectrum.largest().cpu().double()
        largest = largest + largest.new_zeros(batch + (1,) * len(A.out_shape))
        self.gain = largest.reshape(math.prod(batch), -1).amax(1).sqrt()
        self.name = self.spectrum.transform

    def system(self, lam: Tensor) -> DataSystem:
        return BySpectrum(self.products, self.gain, lam, self.spectrum, self.problem.layout.batch)
