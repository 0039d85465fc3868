"""(AAᴴ + λ²I) y = b for a blur, with about its inverse. Then x = Aᴴy.

A transform suits that matrix far better than AᴴA + λ²I, in which the pixels at the border are seen
too little or too often.
"""

from abc import ABC, abstractmethod

import numpy as np
import torch
from torch import Tensor

from ..operators.boundaries import bridged, source_of, window
from ..operators.convolution import margins
from ..operators.products import Products
from ..spectra.transforms import Transform, power, times
from .gaps import Gaps
from .model import BlurModel
from .strips import Mirror, Strip

# In epsilons of ‖A‖²: the least λ² that the inverse takes.
_LEAST_INVERTED = 100
# Weights count as at least this share of the typical one.
_LEAST_WEIGHT = 0.5


class DataSystem(ABC):
    """A and λ are divided by ``unit``, and ``shift`` is that λ². Vectors are flat rows."""

    def __init__(self, blur: BlurModel, transform: Transform, lam: Tensor) -> None:
        self.blur, self.transform, info = blur, transform, torch.finfo(blur.like.dtype)
        # One system serves all samples that agree.
        lam = lam[:1] if (lam == lam[0]).all() else lam
        size = torch.hypot(blur.gain, lam).clamp(min=info.tiny)
        unit, shift = blur.per_row(size), blur.per_row((lam / size).square())
        self.unit, self.shift = unit.flatten(1), shift.flatten(1)
        self.response = transform.response(blur.psf / unit)
        self.squares, self.inside = power(self.response), window([0] * blur.dims, blur.data)
        self.spectrum = (self.squares + shift.clamp(min=_LEAST_INVERTED * info.eps)).reciprocal_()
        self.gaps = None
        if blur.boundary in ("valid", "zero"):
            self.gaps = Gaps(transform, blur.data, (0,) * blur.dims)
            self.gaps.factor(self.spectrum)

    @abstractmethod
    def vector(self, data: Tensor) -> Tensor:
        """From rows of data to this system's rows, which have the same norm."""

    @abstractmethod
    def data(self, y: Tensor) -> Tensor: ...

    @abstractmethod
    def image(self, y: Tensor) -> Tensor:
        """Aᴴy."""

    @abstractmethod
    def product(self, y: Tensor) -> Tensor: ...

    @abstractmethod
    def inverse(self, y: Tensor) -> Tensor: ...

    def start(self, data: Tensor) -> Tensor | None:
        """A first y, if there is a better one than zero."""
        return None

    def _inverted(self, modes: Tensor) -> Tensor:
        modes = times(modes, self.spectrum)
        return modes if self.gaps is None else self.gaps.close(modes)


class InPixels(DataSystem):
    """For any weights, boundary and PSF."""

    def __init__(self, blur: BlurModel, transform: Transform, lam: Tensor, A: Products) -> None:
        super().__init__(blur, transform, lam)
        self.A, weights = A, blur.weights
        self.undoing = None
        if weights is not None:
            self.undoing = weights.sign() / weights.abs().clamp(min=_LEAST_WEIGHT)

    def vector(self, data: Tensor) -> Tensor:
        return data

    def data(self, y: Tensor) -> Tensor:
        return y

    def image(self, y: Tensor) -> Tensor:
        return self.A.adjoint(y / self.unit).flatten(1)

    def product(self, y: Tensor) -> Tensor:
        return (self.A.forward(self.image(y)).flatten(1) / self.unit).addcmul_(y, self.shift)

    def inverse(self, y: Tensor) -> Tensor:
        images = y.view(-1, *self.blur.out_shape)
        modes = self.transform.modes(images if self.undoing is None else images * self.undoing)
        images = self.transform.values(self._inverted(modes))[self.inside]
        return (images if self.undoing is None else images * self.undoing).flatten(1)


class InModes(DataSystem):
    """Without weights and for a small PSF: the border is strips, and no step takes a transform."""

    def __init__(self, blur: BlurModel, transform: Transform, lam: Tensor) -> None:
        super().__init__(blur, transform, lam)
        self.no_data: list[Strip] = []
        self.mirrors: list[Mirror] = []
        for dim, n, size, before, after in zip(
            transform.dims, blur.data, transform.shape, *margins(blur.kernel), strict=True
        ):
            if size > n:
                self.no_data.append(Strip(transform, dim, np.arange(n, size)))
            if before + after and blur.boundary not in ("valid", "zero"):
                outside = np.r_[-before:0, n : n + after]
                sources = source_of(torch.from_numpy(outside), n, blur.boundary).numpy()
                self.mirrors.append(Mirror(transform, dim, outside, sources))
        self.scale = transform.root_counts
        self.shape = (-1, *blur.in_shape[: -blur.dims], *self.response.shape[-blur.dims :])

    def vector(self, data: Tensor) -> Tensor:
        return self._rows(self.transform.modes(data.view(-1, *self.blur.out_shape)))

    def data(self, y: Tensor) -> Tensor:
        return self.transform.values(self._modes(y))[self.inside].flatten(1)

    def image(self, y: Tensor) -> Tensor:
        x, blur = self.transform.values(self._extended_image(y)), self.blur
        if blur.boundary == "valid":
            x = x.roll(margins(blur.kernel)[0], self.transform.dims)
        return x[window([0] * blur.dims, blur.image)].flatten(1)

    def product(self, y: Tensor) -> Tensor:
        if self.blur.boundary == "valid":
            modes = self._modes(y).mul_(self.squares)
        else:
            modes = self._extended_image(y).mul_(self.response)
        return self._rows(self._cropped(modes)).addcmul_(y, self.shift)

    def inverse(self, y: Tensor) -> Tensor:
        return self._rows(self._cropped(self._inverted(self._modes(y))))

    def start(self, data: Tensor) -> Tensor | None:
        if self.blur.boundary == "zero":
            return None
        # Zeros beside the data would be an edge, and far brighter than what is left to find.
        images = bridged(data.view(-1, *self.blur.out_shape), self.transform.shape)
        return self._rows(self._cropped(self._inverted(self.transform.modes(images))))

    def _extended_image(self, y: Tensor) -> Tensor:
        modes = self._modes(y).mul_(self.response.conj())
        for mirror in self.mirrors:
            mirror.apply(modes)
        return self._cropped(modes) if self.blur.boundary == "zero" else modes

    def _cropped(self, modes: Tensor) -> Tensor:
        for strip in self.no_data:
            strip.erase(modes)
        return modes

    def _rows(self, modes: Tensor) -> Tensor:
        return torch.view_as_real(modes.mul_(self.scale).contiguous()).flatten(1)

    def _modes(self, y: Tensor) -> Tensor:
        return torch.view_as_complex(y.view(*self.shape, 2)) * self.scale.reciprocal()
