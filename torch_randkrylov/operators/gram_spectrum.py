"""AAᴴ or AᴴA as a transform makes it diagonal. Nothing here reads a value back."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.tensors import Map, Shape, power

# In epsilons of ‖A‖²: the least λ² that the inverse takes.
_LEAST_SHIFT = 100


class GramSpectrum(NamedTuple):
    """Tᴴ diag(``values``) T. The values broadcast against a batch of data, or of images."""

    values: Tensor
    # T, over the last ``dims`` dimensions: "fourier", "cosine", or "diagonal" for the identity.
    transform: str
    dims: int
    is_exact: bool = False
    # Where the matrix's rows are not zero, if some are.
    support: Tensor | None = None

    def weighted(self, squares: Tensor | None) -> "GramSpectrum":
        """That of AAᴴ for w · A, from |w|². Only a diagonal matrix can follow uneven weights."""
        if squares is None:
            return self
        if self.transform == "diagonal" or squares.shape[-self.dims :].numel() == 1:
            return self._replace(values=self.values * squares)
        squares = squares.expand(*squares.shape[: -self.dims], *self.values.shape[-self.dims :])
        mean = squares.mean(tuple(range(-self.dims, 0)), keepdim=True)
        return self._replace(values=self.values * mean, is_exact=False)

    def largest(self) -> Tensor:
        return self.values.amax(tuple(range(-self.dims, 0)), keepdim=True)

    def product(self, shape: Shape, shift: Tensor) -> Map:
        """With the matrix plus ``shift``, on flat rows. ``shape`` includes the batch."""
        return self._filter(shape, self.values + shift)

    def inverse(self, shape: Shape, shift: Tensor) -> Map:
        """About the inverse of ``product``."""
        # A transform's rounding errors reach all modes, and the inverse must not blow them up.
        share = 0 if self.transform == "diagonal" else _LEAST_SHIFT * torch.finfo(shift.dtype).eps
        values = self.values + torch.maximum(shift, share * self.largest())
        is_zero = values <= torch.finfo(shift.dtype).tiny
        return self._filter(shape, ~is_zero / (values + is_zero))

    def _filter(self, shape: Shape, factors: Tensor) -> Map:
        dims, sizes, support = tuple(range(-self.dims, 0)), shape[-self.dims :], self.support
        matrices = [_cosines(n, factors) for n in sizes] if self.transform == "cosine" else []

        def filtered(values: Tensor) -> Tensor:
            if self.transform == "diagonal":
                return values * factors
            if self.transform == "fourier" and values.is_complex():
                return torch.fft.ifftn(torch.fft.fftn(values, dim=dims) * factors, dim=dims)
            if self.transform == "fourier":
                modes = torch.fft.rfftn(values, dim=dims) * factors[..., : sizes[-1] // 2 + 1]
                return torch.fft.irfftn(modes, sizes, dims)
            for dim, matrix in zip(dims, matrices, strict=True):
                values = _along(values, matrix.to(values.dtype), dim)
            values = values * factors
            for dim, matrix in zip(dims, matrices, strict=True):
                values = _along(values, matrix.mT.to(values.dtype), dim)
            return values

        def apply(rows: Tensor) -> Tensor:
            values = rows.reshape(shape)
            if support is None:
                return filtered(values).reshape(rows.shape)
            # Outside, the matrix is the shift alone.
            outside = values * factors.amax(dims, keepdim=True)
            return torch.where(support, filtered(values * support), outside).reshape(rows.shape)

        return apply


def angles_of(products: Tensor, period: int, like: Tensor) -> Tensor:
    """2π · products / period, reduced while still whole so that no digits are lost."""
    return (products % period).to(like.real.dtype) * (2 * math.pi / period)


def _along(x: Tensor, matrix: Tensor, dim: int) -> Tensor:
    if dim == -1:
        return x @ matrix.mT
    return (matrix @ x.flatten(dim + 1)).unflatten(-1, x.shape[dim + 1 :])


def _cosines(n: int, like: Tensor) -> Tensor:
    index = torch.arange(n, device=like.device)
    rows = angles_of(index[:, None] * (2 * index + 1), 4 * n, like).cos()
    return rows * ((1 + (index[:, None] > 0).to(rows.dtype)) / n).sqrt()


def of_convolution(psf: Tensor, blurred: Shape, strides: Shape, is_circular: bool) -> GramSpectrum:
    """That of AAᴴ, where A convolves and keeps every few pixels: the mean |H|² over the aliases.

    A cosine mode also stands for its mirror images. ``blurred`` is the convolution's output shape.
    """
    dims = len(strides)
    pairs = list(zip(blurred[-dims:], strides, strict=True))
    data = [-(-n // stride) for n, stride in pairs]
    is_periodic = is_circular and all(n % stride == 0 for n, stride in pairs)
    psf = psf.reshape(*psf.shape[:-dims], *[1] * (len(blurred) - dims), *psf.shape[-dims:])
    response = psf.to(torch.promote_types(psf.dtype, torch.complex64))
    for dim, (n, stride) in enumerate(zip(data, strides, strict=True), -dims):
        period = n if is_periodic else 2 * n
        counts = n, stride, psf.shape[dim]
        modes, aliases, taps = (torch.arange(count, device=psf.device) for count in counts)
        modes = (period * aliases[:, None] + modes).flatten()
        angles = angles_of(modes[:, None] * taps, stride * period, psf)
        # For a real PSF, turning all signs at once changes nothing.
        is_signed = is_periodic or (dim == -1 and not psf.is_complex())
        angles = angles if is_signed else torch.cat([angles, -angles])
        response = _along(response, torch.complex(angles.cos(), -angles.sin()), dim)
    gains = power(response)
    for dim, n in enumerate(data, -dims):
        gains = gains.unflatten(dim, (-1, n)).mean(dim - 1)
    return GramSpectrum(gains, "fourier" if is_periodic else "cosine", dims, is_periodic)
