"""Convolution with a boundary condition, through the FFT."""

import torch
from torch import Tensor

from ..core.modes import may_overwrite
from ..core.tensors import Shape, times
from .boundaries import Canvas, placed

_SMALL_PRIMES = 2 * 3 * 5 * 7 * 11


def margins(kernel: Shape) -> tuple[Shape, Shape]:
    """How far a true convolution, centred at ``size // 2``, reaches before and after a pixel."""
    return tuple(k - 1 - k // 2 for k in kernel), tuple(k // 2 for k in kernel)


def _fast_length(length: int) -> int:
    """Multiples of 16 with small prime factors vectorize best. The compiler can follow this."""
    if length < 16:
        return length
    count = -(-length // 16)
    while _SMALL_PRIMES**32 % count:
        count += 1
    return 16 * count


class FourierConvolution:
    """Convolves the last ``len(image)`` dimensions with ``psf``."""

    def __init__(self, psf: Tensor, image: Shape, boundary: str, complex_data: bool) -> None:
        self.dims = tuple(range(-len(image), 0))
        self.complex_data = complex_data
        kernel = tuple(int(size) for size in psf.shape[-len(image) :])
        pairs = list(zip(image, kernel, strict=True))
        none = (0,) * len(image)
        before, after = margins(kernel)
        centre = after
        output, output_start = image, before
        if boundary == "valid":
            output = tuple(n - k + 1 for n, k in pairs)
            before = after = none
        if boundary == "circular" and all(k <= n for n, k in pairs):
            self.shape = image
            before = after = output_start = none
        else:
            reach = zip(before, image, after, strict=True)
            self.shape = tuple(_fast_length(a + n + b) for a, n, b in reach)
        self.source = Canvas(image, before, after, self.shape, boundary, psf.device)
        self.target = Canvas(output, output_start, none, self.shape, "zero", psf.device)
        centred = placed(psf, none, self.shape).roll([-c for c in centre], self.dims)
        self.spectrum = self._transform(centred)
        self.conjugate = self.spectrum.conj().resolve_conj()

    def forward(self, x: Tensor) -> Tensor:
        return self.target.fold(self._filter(self._transform(self.source.extend(x)), self.spectrum))

    def adjoint(self, y: Tensor) -> Tensor:
        return self.source.fold(
            self._filter(self._transform(self.target.extend(y)), self.conjugate)
        )

    def _transform(self, grid: Tensor) -> Tensor:
        return (torch.fft.fftn if self.complex_data else torch.fft.rfftn)(grid, dim=self.dims)

    def _filter(self, modes: Tensor, spectrum: Tensor) -> Tensor:
        modes = times(modes, spectrum) if may_overwrite() else modes * spectrum
        if self.complex_data:
            return torch.fft.ifftn(modes, dim=self.dims)
        return torch.fft.irfftn(modes, s=self.shape, dim=self.dims)
