"""Numba kernels over a list of rays and a band of slabs. They add to their output.

A projection and its adjoint read the same pieces, so they match to rounding.
"""

import contextlib
import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba.core.caching import FunctionCache

from .lanes import gather, scatter
from .walks import (
    ACROSS,
    BITS,
    COURSE,
    FIRST,
    LAST,
    MARGIN,
    ONE,
    REVERSED,
    SHARE,
    SHARE_GAIN,
    SLOPE,
    STEEP,
)

Array = np.ndarray

_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"nnan", "ninf", "nsz", "contract"},
}
_helper = numba.njit(forceinline=True, **_OPTIONS)
# Stands in for a slope of zero.
_LEVEL = 1e-18
# Slabs are filled in whole vectors of this many, which is quicker than ending with single ones.
_VECTOR = 16


class _OptionalCache(FunctionCache):
    """The cache only saves time, so a full disk is no error."""

    def save_overload(self, *args: Any) -> None:
        with contextlib.suppress(OSError):
            super().save_overload(*args)


def _kernel(function: Callable[..., None]) -> Any:
    kernel: Any = numba.njit(**_OPTIONS)(function)
    # If no folder can be written to, each process compiles anew.
    with contextlib.suppress(RuntimeError):
        kernel._cache = _OptionalCache(function)
    return kernel


@_helper
def _trim(lengths: Array, count: int, before: float, after: float) -> None:
    """Shorten a ray that starts or ends inside a slab."""
    for outer, inner, lost in ((0, 1, before), (2 * count - 1, 2 * count - 2, after)):
        lengths[inner] -= max(lost - lengths[outer], 0)
        lengths[outer] = max(lengths[outer] - max(lost, 0), 0)


@_helper
def _pieces(
    walks: Array, ray: int, side: int, low: int, high: int, places: Array, lengths: Array
) -> tuple[int, float, float]:
    """Fill in a ray's pieces in slabs low…high; return those slabs' count, start and stretch."""
    first, last = walks[ray, FIRST] / ONE, walks[ray, LAST] / ONE
    is_reversed, pitch = walks[ray, COURSE] & REVERSED, side + 2 * MARGIN
    begin = max(int(first), side - high if is_reversed else low)
    count = min(int(math.ceil(last)), side - low if is_reversed else high) - begin
    if count <= 0:
        return 0, 0.0, 0.0
    real, slope = lengths.dtype.type, walks[ray, SLOPE] / ONE
    stretch = math.sqrt(1 + slope * slope)
    # From the nearest grid line, float32 places a crossing well however flat the ray is.
    fixed = walks[ray, ACROSS] + walks[ray, SLOPE] * begin
    line = (fixed + ONE // 2) >> BITS
    across, rise = real((fixed - line * ONE) / ONE), real(slope)
    reach, whole = real(stretch) / max(rise, real(_LEVEL)), real(stretch)
    slab = (walks[ray, COURSE] & STEEP) * side + (side - 1 - begin if is_reversed else begin)
    place = np.int32(slab * pitch + MARGIN + line)
    stride = np.int32(-pitch if is_reversed else pitch)
    lowest, highest = np.int32(-MARGIN - line), np.int32(side - line)
    for k in range((count + _VECTOR - 1) & -_VECTOR):
        position = across + rise * real(np.int32(k))
        cell = np.floor(position)
        near = min((cell + real(1) - position) * reach, whole)
        lengths[2 * k], lengths[2 * k + 1] = near, whole - near
        places[k] = place + min(max(np.int32(cell), lowest), highest)
        place = np.int32(place + stride)
    if first > begin or last < begin + count:
        _trim(lengths, count, (first - begin) * stretch, (begin + count - last) * stretch)
    return count, max(first, begin), stretch


@_helper
def _scratch(count: int, like: Array) -> tuple[Array, Array]:
    return np.empty(count + _VECTOR, np.uint32), np.empty(2 * (count + _VECTOR), like.dtype)


@_kernel
def slices(
    walks: Array,
    planes: Array,
    data: Array,
    rays: Array,
    low: int,
    high: int,
    adjoint: bool,
    lanes: tuple[int, ...],
) -> None:
    """``planes`` and ``data`` have the images of a batch as their last dimension."""
    places, lengths = _scratch(high - low, data)
    for ray in rays:
        count, _, _ = _pieces(walks, ray, planes.shape[1], low, high, places, lengths)
        if count and adjoint:
            scatter(planes, places, lengths, count, data, ray, lanes)
        elif count:
            gather(planes, places, lengths, count, data, ray, lanes)


@_kernel
def cone(
    walks: Array,
    planes: Array,
    data: Array,
    rays: Array,
    low: int,
    high: int,
    adjoint: bool,
    rows: tuple[Array, float],
) -> None:
    """The rays to one column of the detector share a walk.

    ``rows`` has the heights of the detector's rows, and that of the source in the volume.
    """
    heights, lift = rows
    places, lengths = _scratch(high - low, data)
    voxels, parts = _scratch(len(heights), data)
    real, depth, flat = data.dtype.type, planes.shape[3], planes.reshape(-1)
    # Heights are counted from the middle, where a cone's rays are closest to level.
    middle, half, top = np.int32(depth // 2), real(depth % 2 / 2 + lift), np.int32(depth - MARGIN)
    inverses = (1 / np.maximum(np.abs(heights), _LEVEL)).astype(data.dtype)
    for ray in rays:
        count, along, stretch = _pieces(walks, ray, planes.shape[1], low, high, places, lengths)
        if not count:
            continue
        gain = walks[ray, SHARE_GAIN] / ONE / stretch
        share = walks[ray, SHARE] / ONE + gain * stretch * along
        reach = real(1 / max(abs(gain), _LEVEL))
        for piece in range(2 * count):
            length = lengths[piece]
            if length <= 0:
                continue
            enters, leaves = real(share), real(share + gain * length)
            share += gain * length
            for row in range(len(heights)):
                bottom = min(heights[row] * enters, heights[row] * leaves) + half
                cell = np.floor(bottom)
                lower = min((cell + real(1) - bottom) * inverses[row] * reach, length)
                parts[2 * row], parts[2 * row + 1] = lower, length - lower
                voxels[row] = min(max(np.int32(np.int32(cell) + middle), np.int32(0)), top)
            column = np.uint64(places[piece // 2] + piece % 2) * np.uint64(depth)
            for row in range(len(heights)):
                voxel = column + voxels[row]
                above = voxel + np.uint64(1)
                if adjoint:
                    value = data[ray, row]
                    flat[voxel] += parts[2 * row] * value
                    flat[above] += parts[2 * row + 1] * value
                else:
                    data[ray, row] += (
                        parts[2 * row] * flat[voxel] + parts[2 * row + 1] * flat[above]
                    )
