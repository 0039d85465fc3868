"""About (AAᴴ + λ²I)⁻¹ for a blur, built on the device and whatever the PSF's values are."""

import math

import torch
from torch import Tensor

from ...core.tensors import Map, cast_like
from ...operators.base import LinearOperator
from ...operators.spectra.transforms import power

# In epsilons of ‖A‖²: the least λ² that the filter takes.
_LEAST_SHIFT = 100


def _angles(modes: int, positions: Tensor, period: int, like: Tensor) -> Tensor:
    """2π · mode · position / period, reduced while still whole so that no digits are lost."""
    turns = torch.arange(modes, device=like.device)[:, None] * positions % period
    return turns.to(like.real.dtype) * (2 * math.pi / period)


def _along(x: Tensor, matrix: Tensor, dim: int) -> Tensor:
    if dim == -1:
        return x @ matrix.mT
    return (matrix @ x.flatten(dim + 1)).unflatten(-1, x.shape[dim + 1 :])


def _gains(psf: Tensor, shape: tuple[int, ...], is_periodic: bool) -> Tensor:
    """|H|² on the Fourier modes, or on the cosine modes as the mean over their mirror images."""
    response = psf.to(torch.promote_types(psf.dtype, torch.complex64))
    for dim, n in enumerate(shape, -len(shape)):
        taps = torch.arange(psf.shape[dim], device=psf.device)
        angles = _angles(n, taps, n if is_periodic else 2 * n, psf)
        # For a real PSF, turning all signs at once changes nothing.
        is_signed = is_periodic or (dim == -1 and not psf.is_complex())
        angles = angles if is_signed else torch.cat([angles, -angles])
        response = _along(response, torch.complex(angles.cos(), -angles.sin()), dim)
    gains = power(response)
    for dim, n in enumerate(shape, -len(shape)):
        gains = gains.unflatten(dim, (-1, n)).mean(dim - 1)
    return gains


def _cosines(n: int, like: Tensor) -> Tensor:
    index = torch.arange(n, device=like.device)
    rows = _angles(n, 2 * index + 1, 4 * n, like).cos()
    return (rows * ((1 + (index[:, None] > 0).to(rows.dtype)) / n).sqrt()).to(like.dtype)


def inverse_on_data(
    operator: LinearOperator, batch: tuple[int, ...], lam: Tensor, like: Tensor
) -> Map:
    """Exact for a circular boundary, and for a symmetric one with an even PSF."""
    blur, out_shape = operator.as_convolution(), operator.out_shape
    assert blur is not None
    dims, shape = tuple(range(-blur.dims, 0)), out_shape[-blur.dims :]
    psf, is_periodic = cast_like(blur.psf, like.dtype), blur.boundary == "circular"
    gains = _gains(psf, shape, is_periodic)
    gains = gains.reshape(*psf.shape[: -blur.dims], *[1] * (len(out_shape) - blur.dims), *shape)
    if blur.weights is not None:
        squares = power(cast_like(blur.weights, like.dtype))
        squares = squares.expand(*squares.shape[: -blur.dims], *shape)
        gains = gains * squares.mean(dims, keepdim=True)
    least = _LEAST_SHIFT * torch.finfo(like.dtype).eps * gains.amax(dims, keepdim=True)
    gains = gains + torch.maximum(lam.square().view(*batch, *[1] * len(out_shape)), least)
    spectrum = (1 / (gains + (gains == 0))).detach()
    matrices = [] if is_periodic else [_cosines(n, like) for n in shape]

    def apply(rows: Tensor) -> Tensor:
        images = rows.reshape(*batch, *out_shape)
        if is_periodic and rows.is_complex():
            images = torch.fft.ifftn(torch.fft.fftn(images, dim=dims) * spectrum, dim=dims)
        elif is_periodic:
            modes = torch.fft.rfftn(images, dim=dims) * spectrum[..., : shape[-1] // 2 + 1]
            images = torch.fft.irfftn(modes, shape, dims)
        else:
            for dim, matrix in zip(dims, matrices, strict=True):
                images = _along(images, matrix, dim)
            images = images * spectrum
            for dim, matrix in zip(dims, matrices, strict=True):
                images = _along(images, matrix.mT, dim)
        return images.reshape(rows.shape)

    return apply
