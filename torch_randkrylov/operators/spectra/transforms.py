"""The Fourier and the cosine transform, which turn a convolution into a product."""

import functools
from abc import ABC, abstractmethod

import numpy as np
import scipy.fft
import torch
from torch import Tensor

from ...core.tensors import Shape, cast_like


def fast_length(length: int) -> int:
    """The next even one with small prime factors."""
    return length if length == 1 else 2 * scipy.fft.next_fast_len(-(-length // 2))


class Transform(ABC):
    """An orthonormal transform of the last ``len(shape)`` dimensions, for tensors ``like`` this."""

    name: str
    # For each axis of the modes: in cycles per pixel, and how many values each mode stands for.
    frequencies: list[np.ndarray]
    multiplicities: list[np.ndarray]

    def __init__(self, shape: Shape, like: Tensor) -> None:
        self.shape, self.dtype, self.device = shape, like.dtype, like.device
        self.dims = tuple(range(-len(shape), 0))

    @abstractmethod
    def modes(self, values: Tensor) -> Tensor: ...

    @abstractmethod
    def values(self, modes: Tensor) -> Tensor:
        """The inverse of ``modes``. It may overwrite them."""

    @abstractmethod
    def _waves(self, phases: Tensor) -> Tensor: ...

    def response(self, kernel: Tensor) -> Tensor:
        """The factor on each mode of a convolution with ``kernel``, centred at ``size // 2``."""
        response = cast_like(kernel.detach(), self.dtype)
        for dim in self.dims:
            # Sums over the kernel's few taps cost less than a transform of the whole grid.
            offsets = torch.arange(length := response.shape[dim], device="cpu") - length // 2
            phases = torch.outer(torch.from_numpy(2 * np.pi * self.frequencies[dim]), offsets)
            waves = cast_like(self._waves(-phases), self.dtype).to(self.device)
            common = torch.promote_types(waves.dtype, response.dtype)
            response = (response.movedim(dim, -1).to(common) @ waves.T.to(common)).movedim(-1, dim)
        return response.contiguous()

    @functools.cached_property
    def roughness(self) -> Tensor:
        """The factor on each mode of ∇ᴴ∇, with the boundary of this transform."""
        parts = (4 * np.sin(np.pi * self.frequencies[dim]) ** 2 for dim in self.dims)
        return functools.reduce(torch.add, map(self.along, parts, self.dims))

    @functools.cached_property
    def root_counts(self) -> Tensor:
        """Times this, the modes have the norm of the values."""
        return self.counts_along(-1).sqrt()

    def counts_along(self, dim: int) -> Tensor:
        return self.on_device(self.multiplicities[dim])

    def on_device(self, array: np.ndarray) -> Tensor:
        return cast_like(torch.from_numpy(array), self.dtype).to(self.device)

    def along(self, array: np.ndarray, dim: int) -> Tensor:
        return self.on_device(array).view(-1, *[1] * (-1 - dim))


class Fourier(Transform):
    """For a circular boundary."""

    name = "fourier"

    def __init__(self, shape: Shape, like: Tensor) -> None:
        super().__init__(shape, like)
        self.frequencies = [np.fft.fftfreq(n) for n in shape]
        self.multiplicities = [np.ones(n) for n in shape]
        if not like.is_complex():
            self.frequencies[-1] = half = np.fft.rfftfreq(shape[-1])
            self.multiplicities[-1] = 1.0 + (2 * np.arange(len(half)) % shape[-1] != 0)

    def modes(self, values: Tensor) -> Tensor:
        """Smaller ``values`` are padded with zeros."""
        transform = torch.fft.fftn if self.dtype.is_complex else torch.fft.rfftn
        return transform(values, self.shape, self.dims, "ortho")

    def values(self, modes: Tensor) -> Tensor:
        transform = torch.fft.ifftn if self.dtype.is_complex else torch.fft.irfftn
        return transform(modes, self.shape, self.dims, "ortho")

    def _waves(self, phases: Tensor) -> Tensor:
        return torch.complex(phases.cos(), phases.sin())


class Cosine(Transform):
    """DCT-II, for a symmetric boundary and a real kernel that is even along each axis.

    It is Makhoul's: one real FFT of the reordered values. Along the last axis the modes stay as
    that gives them, in pairs (k, n − k), so one or two of them are unused.
    """

    name = "cosine"

    def __init__(self, shape: Shape, like: Tensor) -> None:
        super().__init__(shape, like)
        *leading, last = shape
        half = np.arange(last // 2 + 1)
        pairs = np.stack([half, last - half], 1)
        self.frequencies = [np.arange(n) / (2 * n) for n in leading] + [pairs.ravel() / (2 * last)]
        is_new = np.stack([half >= 0, (half > 0) & (2 * half < last)], 1)
        self.multiplicities = [np.ones(n) for n in leading] + [1.0 * is_new.ravel()]
        self._orders, self._unorders, self._mirrors, self._forward, self._backward = (
            list[Tensor]() for _ in range(5)
        )
        for dim, n in zip(self.dims, shape, strict=True):
            k = half if dim == -1 else np.arange(n)
            turn = np.exp(-0.5j * np.pi * k / n) * np.where(k, np.sqrt(2), 1)
            if dim == -1:
                self._turn, self._unturn = self.along(turn, dim), self.along(1 / turn, dim)
                break
            order = np.r_[0:n:2, n - 1 - n % 2 : 0 : -2]
            for kept, index in (
                (self._orders, order),
                (self._unorders, order.argsort()),
                (self._mirrors, -k % n),
            ):
                kept.append(torch.from_numpy(index).to(self.device))
            self._forward.append(torch.stack([self.along(t / 2, dim) for t in (turn, turn.conj())]))
            undoing = 1 / turn, -1j / turn * (k > 0)
            self._backward.append(torch.stack([self.along(t, dim) for t in undoing]))

    def modes(self, values: Tensor) -> Tensor:
        if values.is_complex():
            return torch.complex(self.modes(values.real), self.modes(values.imag))
        for dim, order in zip(self.dims, self._orders, strict=False):
            values = values.index_select(dim, order)
        values = torch.cat([values[..., ::2], values[..., 1::2].flip(-1)], -1)
        modes = torch.fft.rfftn(values, dim=self.dims, norm="ortho").contiguous()
        return torch.view_as_real(self._mixed(modes, self._forward).mul_(self._turn)).flatten(-2)

    def values(self, modes: Tensor) -> Tensor:
        if modes.is_complex():
            return torch.complex(self.values(modes.real), self.values(modes.imag))
        pairs = torch.view_as_complex(modes.contiguous().unflatten(-1, (-1, 2)))
        pairs = self._mixed(pairs.mul_(self._unturn), self._backward)
        values = torch.fft.irfftn(pairs, self.shape, self.dims, "ortho")
        result, evens = values.new_empty(values.shape), (self.shape[-1] + 1) // 2
        result[..., ::2], result[..., 1::2] = values[..., :evens], values[..., evens:].flip(-1)
        for dim, order in zip(self.dims, self._unorders, strict=False):
            result = result.index_select(dim, order)
        return result

    def _mixed(self, modes: Tensor, factors: list[Tensor]) -> Tensor:
        for dim, mirror, (own, other) in zip(self.dims, self._mirrors, factors, strict=False):
            mirrored = modes.index_select(dim, mirror)
            modes.mul_(own).addcmul_(mirrored, other)
        return modes

    def _waves(self, phases: Tensor) -> Tensor:
        return phases.cos()
