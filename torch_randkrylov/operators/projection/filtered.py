"""Filtered back-projection, which for a cone is that of Feldkamp, Davis and Kress (1984)."""

import math
from collections.abc import Callable, Iterator
from typing import Literal

import torch
import torch.nn.functional as F
from torch import Tensor

from ...core.tensors import Shape, widened
from ..geometry import Scanner
from .linear import LinearFunction
from .redundancy import shares

Filter = Literal["ramp", "shepp-logan", "cosine", "hamming", "hann"]
# Factors on the ramp, of the frequency in cycles per detector.
WINDOWS: dict[str, Callable[[Tensor], Tensor]] = {
    "ramp": torch.ones_like,
    "shepp-logan": torch.sinc,
    "cosine": lambda f: (math.pi * f).cos(),
    "hamming": lambda f: 0.54 + 0.46 * (math.tau * f).cos(),
    "hann": lambda f: 0.5 + 0.5 * (math.tau * f).cos(),
}
# Values interpolated at once: on a CPU they should stay in cache, and elsewhere take few launches.
_CHUNK_ON_CPU, _CHUNK = 1 << 20, 1 << 25


def centred(count: int, like: Tensor) -> Tensor:
    return torch.arange(count, dtype=like.dtype, device=like.device) - (count - 1) / 2


def weighted(scanner: Scanner, data: Tensor, degrees: Tensor, offset: Tensor | float) -> Tensor:
    """``(batch, angles, rows, detectors)`` as the filter takes it."""
    degrees, seen = widened(degrees, degrees.device), 1 / scanner.magnification
    across = (centred(data.shape[-1], degrees) - offset) * (scanner.spacing * seen)
    up = (centred(data.shape[-2], degrees) - scanner.row_offset) * (scanner.row_spacing * seen)
    slopes = torch.hypot(across, up[:, None]) / scanner.source_distance
    factors = shares(scanner, degrees, across)[:, None] / (scanner.spacing * seen)
    return data * factors.to(data) * (1 + slopes.square()).rsqrt().to(data)


def faded(data: Tensor, count: int) -> Tensor:
    """With so many more detectors at each end, over which its last reading falls to zero."""
    if not count:
        return data
    turns = torch.arange(1, count + 1, device=data.device).to(data.dtype) * (math.pi / (count + 1))
    fall = (1 + turns.cos()) / 2
    return torch.cat([data[..., :1] * fall.flip(0), data, data[..., -1:] * fall], -1)


def _fast_length(least: int) -> int:
    """SciPy has this too, but the compiler cannot follow it there."""
    return min([odd * 2**n for odd in (1, 3, 5, 9, 15) for n in range(24) if odd * 2**n >= least])


def ramp_filtered(data: Tensor, window: str, margin: int) -> Tensor:
    """Along the detectors, of which the result has ``margin`` more at each end."""
    count = data.shape[-1]
    length = _fast_length(2 * (count + margin))
    # From the kernel, since |f| sampled on the FFT's grid would lower all values.
    lags = torch.arange(length, device=data.device)
    lags = lags.minimum(length - lags).to(data.dtype)
    kernel = torch.where(lags == 0, 0.25, -(lags % 2) / (math.pi * lags).square())
    frequencies = torch.fft.rfftfreq(length, dtype=data.dtype, device=data.device)
    response = torch.fft.rfft(kernel).real * WINDOWS[window](frequencies)
    modes = torch.fft.rfft(F.pad(data, (margin, 0)), length)
    return torch.fft.irfft(modes * response, length)[..., : count + 2 * margin]


def _margin(scanner: Scanner, grid: Shape, detectors: int) -> int:
    """The filter spreads the data, and the image's corners need what falls beside the detector."""
    radius = math.hypot(*grid[-2:]) / 2 + math.hypot(*scanner.axis)
    reach = radius / math.sqrt(max(1 - (radius / scanner.source_distance) ** 2, 0.25))
    wanted = reach * scanner.magnification / scanner.spacing + abs(scanner.offset) + 1
    return max(math.ceil(wanted - detectors / 2), 0)


class _PixelDriven:
    """Each pixel takes from each view the value where it is seen, by linear interpolation."""

    def __init__(self, scanner: Scanner, volume: Shape, views: Shape) -> None:
        self.scanner, self.volume, self.views = scanner, volume, views

    def __call__(self, values: Tensor, adjoint: bool) -> Tensor:
        if not adjoint:
            result = values.new_zeros(len(values), self.volume[0], math.prod(self.volume[1:]))
            for own, layers, places, factors in self._places(values):
                found = F.grid_sample(values[:, own].transpose(0, 1), places, align_corners=False)
                result[:, layers] += (found if factors is None else found * factors).sum(0)
            return result.view(-1, *self.volume)
        result = values.new_zeros(self.views[0], len(values), *self.views[1:])
        for own, layers, places, factors in self._places(values):
            spread = values[:, layers].flatten(2).expand(len(places), -1, -1, -1)
            spread = spread if factors is None else spread * factors
            result[own] += torch.ops.aten.grid_sampler_2d_backward(
                spread, result[own], places, 0, 0, False, (True, False)
            )[0]
        return result.transpose(0, 1)

    def _places(self, like: Tensor) -> Iterator[tuple[slice, slice, Tensor, Tensor | None]]:
        """For some views and some layers: where each voxel is seen, and its weight."""
        scanner, (angles, rows, columns) = self.scanner, self.views
        z, y, x = (centred(n, like) for n in self.volume)
        x, y, z = x - scanner.axis[0], -y[:, None] - scanner.axis[1], z + scanner.lift
        turns = torch.tensor(scanner.degrees, dtype=torch.float64, device="cpu").deg2rad()
        cos, sin = (each.to(like)[:, None, None] for each in (turns.cos(), turns.sin()))
        planes = (_CHUNK_ON_CPU if like.is_cpu else _CHUNK) // (len(like) * len(x) * len(y) or 1)
        # On a CPU, ``grid_sample`` gives each thread whole views.
        count = max(
            planes // len(z), 1 if torch.compiler.is_compiling() else torch.get_num_threads()
        )
        depth = max(planes // count, 1)
        # ``grid_sample`` counts from −1 to 1.
        per_pixel = like.new_tensor([1 / (scanner.spacing * columns), 0]) * 2
        per_layer = like.new_tensor([0, 1 / (scanner.row_spacing * rows)]) * 2
        middle = like.new_tensor([scanner.offset / columns, scanner.row_offset / rows]) * 2
        for own in (slice(start, start + count) for start in range(0, angles, count)):
            across, factors = (x * cos[own] + y * sin[own]).flatten(1)[:, None], None
            gain = across.new_ones(1, 1, 1)
            if not scanner.is_parallel:
                nearness = 1 + (y * cos[own] - x * sin[own]) / scanner.source_distance
                nearness = torch.where(nearness > 0, 1 / nearness, 0).flatten(1)[:, None]
                gain, factors = nearness * scanner.magnification, nearness.square()[:, None]
                across = across * gain
            level = torch.stack(
                [across * per_pixel[0] + middle[0], middle[1].expand_as(across)], -1
            )
            for layers in (slice(start, start + depth) for start in range(0, len(z), depth)):
                heights = z[layers, None, None] * per_layer
                places = (
                    level if rows == len(z) == 1 else torch.addcmul(level, gain[..., None], heights)
                )
                yield own, layers, places, factors


def back_projected(scanner: Scanner, data: Tensor, grid: Shape, window: str, extend: int) -> Tensor:
    """From real ``(batch, angles, rows, detectors)`` to ``(batch, *grid)``."""
    degrees = torch.tensor(scanner.degrees, dtype=torch.float64, device="cpu")
    views = faded(weighted(scanner, data, degrees, scanner.offset), extend)
    views = ramp_filtered(views, window, _margin(scanner, grid, views.shape[-1]))
    product = _PixelDriven(scanner, (1, *grid)[-3:], tuple(views.shape[1:]))
    is_traced = torch.compiler.is_compiling() or torch.jit.is_tracing()
    images = product(views, False) if is_traced else LinearFunction.apply(views, product, False)
    return images.reshape(len(data), *grid)
