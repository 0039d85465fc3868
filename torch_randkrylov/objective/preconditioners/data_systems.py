"""(AAᴴ + λ²I) y = b, with about its inverse. Then x = Aᴴy.

For a blur, a transform suits that matrix far better than AᴴA + λ²I, in which the pixels at the
border are seen too little or too often.
"""

import functools
from abc import ABC, abstractmethod

import numpy as np
import torch
from torch import Tensor

from ...core.tensors import Shape, power, times
from ...operators.boundaries import bridged, source_of, window
from ...operators.convolution import margins
from ...operators.gram_spectrum import GramSpectrum
from ...operators.products import Products
from ...operators.spectra.transforms import Transform
from .gaps import Gaps
from .model import BlurModel

# In epsilons of ‖A‖²: the least λ² that the inverse takes.
_LEAST_INVERTED = 100
# Weights count as at least this share of the typical one.
_LEAST_WEIGHT = 0.5
# A mirrored margin counts the border's pixels twice, and ties them to one another. Measured: the
# fewest steps come from this weight on the border, and this share of an unknown boundary's inverse.
_AT_BORDER, _CLOSED = 0.7, 0.9
# With an unknown boundary. After fewer, a settled solve can be an 8-bit level off in a corner.
_SWEEPS = 3


class DataSystem(ABC):
    """A and λ are divided by ``unit``, and ``shift`` is that λ². Vectors are flat rows."""

    def __init__(self, A: Products, gain: Tensor, lam: Tensor, like: Tensor) -> None:
        """``gain`` is about ‖A‖. It is on the host, as λ is."""
        # One system serves all samples that agree.
        lam = lam[:1] if (lam == lam[0]).all() else lam
        size = torch.hypot(gain, lam).clamp(min=torch.finfo(like.dtype).tiny)
        self.A = A
        self.unit, self.shift = (v.to(like.real)[:, None] for v in (size, (lam / size).square()))

    def vector(self, data: Tensor) -> Tensor:
        """From rows of data to this system's rows, which have the same norm."""
        return data

    def data(self, y: Tensor) -> Tensor:
        return y

    def image(self, y: Tensor) -> Tensor:
        """Aᴴy."""
        return self.A.adjoint(y / self.unit).flatten(1)

    def product(self, y: Tensor) -> Tensor:
        return (self.A.forward(self.image(y)).flatten(1) / self.unit).addcmul_(y, self.shift)

    @abstractmethod
    def inverse(self, y: Tensor) -> Tensor: ...

    def start(self, data: Tensor) -> Tensor | None:
        """A first y, if there is a better one than zero."""
        return None


class BySpectrum(DataSystem):
    """For an operator that knows the spectrum of AAᴴ."""

    def __init__(
        self, A: Products, gain: Tensor, lam: Tensor, spectrum: GramSpectrum, batch: Shape
    ) -> None:
        super().__init__(A, gain, lam, spectrum.values)
        shape, ones = batch + A.codomain.shape, (1,) * len(A.codomain.shape)
        unit, shift = (
            v.view(batch + ones if len(v) > 1 else ones) for v in (self.unit, self.shift)
        )
        spectrum = spectrum._replace(values=spectrum.values / unit / unit)
        self._shape = shape
        self._seen = spectrum.values > 0 if spectrum.transform == "diagonal" else None
        self._inverse = spectrum.inverse(shape, shift)
        self._product = spectrum.product(shape, shift) if spectrum.is_exact else super().product

    def vector(self, data: Tensor) -> Tensor:
        """Data that no image can change would swamp the rest of y."""
        return (
            data if self._seen is None else (data.view(self._shape) * self._seen).view(data.shape)
        )

    def product(self, y: Tensor) -> Tensor:
        return self._product(y)

    def inverse(self, y: Tensor) -> Tensor:
        return self._inverse(y)


class BlurSystem(DataSystem):
    def __init__(self, A: Products, blur: BlurModel, transform: Transform, lam: Tensor) -> None:
        super().__init__(A, blur.gain, lam, blur.like)
        self.blur, self.transform = blur, transform
        unit, shift = blur.per_row(self.unit), blur.per_row(self.shift)
        self.response = transform.response(blur.psf / unit)
        self.squares, self.inside = power(self.response), window([0] * blur.dims, blur.data)
        least = _LEAST_INVERTED * torch.finfo(blur.like.dtype).eps
        self.spectrum = (self.squares + shift.clamp(min=least)).reciprocal_()
        self.has_mirrors = blur.boundary not in ("valid", "zero")

    @functools.cached_property
    def gaps(self) -> Gaps:
        gaps = Gaps(self.transform, self.blur.data, (0,) * self.blur.dims)
        gaps.factor(self.spectrum)
        return gaps


class ByProducts(BlurSystem):
    """For any weights, boundary and PSF."""

    def __init__(self, A: Products, blur: BlurModel, transform: Transform, lam: Tensor) -> None:
        super().__init__(A, blur, transform, lam)
        self.undoing = None
        if (weights := blur.weights) is not None:
            self.undoing = weights.sign() / weights.abs().clamp(min=_LEAST_WEIGHT)

    def inverse(self, y: Tensor) -> Tensor:
        images = y.view(-1, *self.blur.out_shape)
        modes = self.transform.modes(images if self.undoing is None else images * self.undoing)
        modes = times(modes, self.spectrum)
        modes = modes if self.has_mirrors else self.gaps.close(modes)
        images = self.transform.values(modes)[self.inside]
        return (images if self.undoing is None else images * self.undoing).flatten(1)


class OnGrid(BlurSystem):
    """Without weights. Vectors stay on the Fourier transform's grid, with zeros beside the data."""

    def __init__(self, A: Products, blur: BlurModel, transform: Transform, lam: Tensor) -> None:
        super().__init__(A, blur, transform, lam)
        self.shape = (-1, *blur.in_shape[: -blur.dims], *transform.shape)
        # Along each axis: the image's margins, which wrap around the grid, and what they repeat.
        self.mirrors: list[tuple[int, Tensor, Tensor]] = []
        for dim, n, size, before, after in zip(
            transform.dims, blur.data, transform.shape, *margins(blur.kernel), strict=True
        ):
            if before + after and self.has_mirrors:
                outside = torch.from_numpy(np.r_[-before:0, n : n + after])
                pair = outside % size, source_of(outside, n, blur.boundary)
                self.mirrors.append(
                    (dim, pair[0].to(transform.device), pair[1].to(transform.device))
                )
        self.flipped = self.response.conj().resolve_conj()

    def vector(self, data: Tensor) -> Tensor:
        y = data.new_zeros(len(data), *self.shape[1:])
        y[self.inside] = data.view(-1, *self.blur.out_shape)
        return y.flatten(1)

    def data(self, y: Tensor) -> Tensor:
        return y.view(self.shape)[self.inside].flatten(1)

    def image(self, y: Tensor) -> Tensor:
        x, blur = self._extended_image(y), self.blur
        if blur.boundary == "valid":
            x = x.roll(margins(blur.kernel)[0], self.transform.dims)
        return x[window([0] * blur.dims, blur.image)].flatten(1)

    def product(self, y: Tensor) -> Tensor:
        if self.blur.boundary == "valid":
            blurred = self._filtered(y, self.squares)
        else:
            blurred = self._filtered(self._extended_image(y), self.response)
        return self._cropped(blurred).flatten(1).addcmul_(y, self.shift)

    def inverse(self, y: Tensor) -> Tensor:
        if not self.has_mirrors:
            return self._inverted(y, 1).flatten(1)
        return self._inverted(y.view(self.shape) * self.taper, _CLOSED).mul_(self.taper).flatten(1)

    def start(self, data: Tensor) -> Tensor | None:
        if self.blur.boundary == "zero":
            return None
        # Zeros beside the data would be an edge, and far brighter than what is left to find.
        images = bridged(data.view(-1, *self.blur.out_shape), self.transform.shape)
        return self._inverted(images, 0 if self.has_mirrors else 1).flatten(1)

    @functools.cached_property
    def taper(self) -> Tensor:
        transform, parts = self.transform, []
        for dim, n, k in zip(transform.dims, self.blur.data, self.blur.kernel, strict=True):
            inward = np.minimum(index := np.arange(transform.shape[dim]), n - 1 - index) + 0.5
            parts.append(transform.along(np.interp(inward, (0, k // 2), (_AT_BORDER, 1)), dim))
        return functools.reduce(torch.mul, parts)

    def _inverted(self, y: Tensor, closed: float) -> Tensor:
        modes = times(self.transform.modes(y.view(self.shape)), self.spectrum)
        sweeps = _SWEEPS if self.blur.boundary == "valid" else 1
        modes = self.gaps.close(modes, share=closed, sweeps=sweeps) if closed else modes
        return self._cropped(self.transform.values(modes))

    def _filtered(self, y: Tensor, factor: Tensor) -> Tensor:
        return self.transform.values(times(self.transform.modes(y.view(self.shape)), factor))

    def _extended_image(self, y: Tensor) -> Tensor:
        x = self._filtered(y, self.flipped)
        for dim, outside, sources in self.mirrors:
            x.index_add_(dim, sources, x.index_select(dim, outside))
            x.index_copy_(dim, outside, x.index_select(dim, sources))
        return self._cropped(x) if self.blur.boundary == "zero" else x

    def _cropped(self, images: Tensor) -> Tensor:
        for dim, n in zip(self.transform.dims, self.blur.data, strict=True):
            images.narrow(dim, n, images.shape[dim] - n).zero_()
        return images
