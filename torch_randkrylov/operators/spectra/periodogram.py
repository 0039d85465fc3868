"""Welch's estimate of an image's power spectrum, and what it makes of a PSF's."""

import functools
import itertools
import math
from collections.abc import Iterator

import numpy as np
import scipy.fft
import torch
from torch import Tensor

from ...core.tensors import Shape
from ..boundaries import window

_VALUES_AT_ONCE = 1 << 19


def _hann(size: int) -> np.ndarray:
    return np.sin(np.pi * (np.arange(size) + 0.5) / size) ** 2


@functools.cache
def _lag_window(size: int) -> np.ndarray:
    """The window's autocorrelation at lags 0, 1, …, size − 1."""
    taper = _hann(size)
    return np.correlate(taper, taper, "full")[size - 1 :] / (taper @ taper)


class Tiling:
    """Windowed tiles that overlap by half or more, or at most ``most`` of them along each axis."""

    def __init__(self, image: Shape, side: int, most: int) -> None:
        self.shape = tuple(min(n, side) for n in image)
        self.starts = [
            np.linspace(0, n - t, min(math.ceil(2 * (n - t) / t) + 1, most)).round().astype(int)
            for n, t in zip(image, self.shape, strict=True)
        ]
        axes = [*map(scipy.fft.fftfreq, self.shape[:-1]), scipy.fft.rfftfreq(self.shape[-1])]
        # In cycles per pixel, as (axis, mode).
        self.frequencies = np.stack(np.meshgrid(*axes, indexing="ij")).reshape(len(axes), -1)
        self.radii = np.linalg.norm(self.frequencies, axis=0)
        # The lowest modes are spoilt by taking each tile's mean off.
        self.is_usable = np.linalg.norm(self.frequencies.T * self.shape, axis=1) >= 2

    @property
    def count(self) -> int:
        return math.prod(map(len, self.starts))

    def independent(self, tiles: float) -> float:
        """How many independent values a mode's mean over these tiles is worth."""
        # The window ties neighbouring modes together, and overlapping tiles share their pixels.
        return 0.27 * max(0.7 * tiles, 1)

    def modes(self, images: Tensor) -> Iterator[Tensor]:
        """Groups of tiles as ``(images, tiles, modes)``; white noise has its variance as power."""
        dims = tuple(range(-len(self.shape), 0))
        taper = functools.reduce(np.multiply.outer, map(_hann, self.shape))
        weights = torch.from_numpy(taper / np.sqrt(np.sum(taper**2))).to(images)
        corners = list(itertools.product(*self.starts))
        at_once = max(_VALUES_AT_ONCE // (len(images) * weights.numel()), 1)
        for first in range(0, len(corners), at_once):
            parts = [images[window(each, self.shape)] for each in corners[first : first + at_once]]
            tiles = torch.stack(parts, 1)
            level = tiles.mul_(weights).sum(dims, keepdim=True) / weights.sum()
            modes = torch.fft.rfftn(tiles.addcmul_(level, weights, value=-1), dim=dims)
            yield modes.reshape(len(images), -1, len(self.radii))

    def squared_gain(self, psf: np.ndarray, windowed: bool = True) -> np.ndarray:
        """|H|² at each mode; ``windowed`` fills its zeros as far as the window does the data's."""
        padded = [scipy.fft.next_fast_len(2 * k - 1, real=True) for k in psf.shape]
        lagged = scipy.fft.irfftn(np.abs(scipy.fft.rfftn(psf, padded)) ** 2, padded)
        for axis, (k, size) in enumerate(zip(psf.shape, self.shape, strict=True)):
            lags = np.arange(1 - min(k, size), min(k, size))
            rows = np.moveaxis(lagged, axis, -1)[..., lags]
            rows = rows * _lag_window(size)[np.abs(lags)] if windowed else rows
            folded = np.zeros((*rows.shape[:-1], size))
            folded[..., lags[lags >= 0]] = rows[..., lags >= 0]
            folded[..., lags[lags < 0]] += rows[..., lags < 0]
            lagged = np.moveaxis(folded, -1, axis)
        return np.abs(scipy.fft.rfftn(lagged)).ravel()
