"""AᴴWA for a non-uniform transform and weights W: a convolution with Σⱼ wⱼ exp(i kⱼ·p) / pixels.

A kernel has twice the image's sides, and its lags are in the order of an FFT. It is built in blocks
of the image's size, so that one plan serves for everything.
"""

import math

import torch
from torch import Tensor

from ...core.modes import is_free_to_read
from ...core.tensors import Map, Shape, times, widened
from .sums import FourierSums


def _shifts(k: Tensor, shape: Shape, dtype: torch.dtype, first: int = 2) -> Tensor:
    """``(first, 2, …, 2, N)``: the phases that move the image's pixels to each block of lags."""
    angles = widened(k.new_zeros(()), k.device)
    for along, n in zip(widened(k, k.device).unbind(1), shape, strict=True):
        own = torch.stack([along * (n // 2), along * (n // 2 - n)])
        angles = own[:first] if angles.ndim == 0 else angles[..., None, :] + own
    return (torch.complex(angles.cos(), angles.sin()) / math.sqrt(math.prod(shape))).to(dtype)


def _interleaved(dims: int) -> tuple[list[int], list[int]]:
    """Moves the blocks' axes, which stand before the pixels', each to its own."""
    return list(range(-2 * dims, -dims)), list(range(-2 * dims, 0, 2))


def kernel(sums: FourierSums, k: Tensor, weights: Tensor | None, dtype: torch.dtype) -> Tensor:
    """Dimensions of ``weights`` in front of the samples stay in front of the lags."""
    k, shape, dims = k.detach(), sums.shape, len(sums.shape)
    is_kept = weights is None and is_free_to_read(k)
    memo = sums.plan(k, dtype).memo if is_kept else {}
    if "kernel" not in memo:
        data = _shifts(k, shape, dtype)
        if weights is not None:
            data = data * weights.reshape(*weights.shape[:-1], *[1] * dims, -1)
        blocks = sums(data, k, True).movedim(*_interleaved(dims))
        memo["kernel"] = blocks.reshape(*blocks.shape[: -2 * dims], *(2 * n for n in shape))
    return memo["kernel"]


def real_kernel(sums: FourierSums, k: Tensor, weights: Tensor, dtype: torch.dtype) -> Tensor:
    """The real part of a plane's ``kernel``. It is even, so half of the blocks give the rest."""
    k, rows = k.detach(), sums.shape[0]
    blocks = sums(_shifts(k, sums.shape, dtype, 1)[0] * weights[..., None, :], k, True).real
    upper = blocks.transpose(-3, -2).flatten(-2)
    mirrored = upper[..., 1:rows, :].flip(-2, -1).roll(1, -1)
    # No two pixels are a whole side apart.
    return torch.cat([upper, torch.zeros_like(upper[..., :1, :]), mirrored], -2)


def convolution(kernel: Tensor, shape: Shape) -> Map:
    dims, fft = tuple(range(-len(shape), 0)), torch.fft
    # The real part belongs to the kernel's Hermitian part, and the rest is error.
    spectrum = fft.fftn(kernel, dim=dims).real.to(kernel.dtype)
    doubled, inside = [2 * n for n in shape], (..., *(slice(n) for n in shape))

    def apply(images: Tensor) -> Tensor:
        modes = times(fft.fftn(images, doubled, dims), spectrum)
        return fft.ifftn(modes, doubled, dims)[inside].contiguous()

    return apply


def real_convolution(kernel: Tensor, shape: Shape) -> Map:
    """For real planes. One axis at a time spares the rows that are zero or cut off."""
    (height, width), fft = shape, torch.fft
    spectrum = fft.rfft2(kernel).real.mT.contiguous()
    spectrum = torch.complex(spectrum, torch.zeros_like(spectrum))

    def apply(images: Tensor) -> Tensor:
        modes = times(fft.fft(fft.rfft(images, 2 * width).mT, 2 * height), spectrum)
        modes = fft.ifft(modes)[..., :height].mT
        return fft.irfft(modes, 2 * width)[..., :width].contiguous()

    return apply


def _tapered(kernel: Tensor, shape: Shape) -> Tensor:
    """Times the share of the pixels that have a partner at each lag."""
    for dim, n in enumerate(shape, -len(shape)):
        shares = (torch.arange(2 * n, device=kernel.device) - n).abs().to(kernel.real.dtype) / n
        kernel = kernel * shares.view(-1, *[1] * (-1 - dim))
    return kernel


def density_on_grid(kernel: Tensor, shape: Shape) -> Tensor:
    """The spectrum of the nearest circular convolution (T. Chan's preconditioner)."""
    kernel = _tapered(kernel, shape)
    for dim, n in enumerate(shape, -len(shape)):
        kernel = kernel.unflatten(dim, (2, n)).sum(dim - 1)
    return torch.fft.fftn(kernel, dim=tuple(range(-len(shape), 0))).real


def density_at_samples(sums: FourierSums, k: Tensor, weights: Tensor) -> Tensor:
    """The same function of the frequency, at the trajectory's own: Σⱼ wⱼ |(AAᴴ)ᵢⱼ|²."""
    shape, dtype = sums.shape, weights.dtype.to_complex()
    lags = _tapered(kernel(sums, k, weights, dtype), shape)
    blocks = lags.view([size for n in shape for size in (2, n)])
    blocks = blocks.movedim(*_interleaved(len(shape))[::-1])
    terms = sums(blocks, k, False) * _shifts(k, shape, dtype).conj()
    return terms.real.flatten(0, -2).sum(0) * math.prod(shape)
