"""Tomography operators from the exact length of each ray in each pixel."""

import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from .._tensors import Shape, as_shape
from .geometry import Rays, fan_rays, parallel_rays, rays_between, seismic_rays
from .sparse import SparseOperator

# Ray-slab pairs traced at once: it bounds the memory and keeps the work in cache.
_CHUNK = 1 << 17
# Shorter pieces are rounding at a pixel's corner.
_SHORTEST = 1e-9


def _trace(starts: Tensor, ends: Tensor, grid: Shape) -> tuple[Tensor, Tensor, Tensor]:
    """Count, pixel index and length of the pieces of each ray.

    A ray is cut into unit slabs along the axis it follows most; in a slab it meets two pixels.
    """
    height, width = grid
    extent = torch.tensor([width, height], dtype=torch.float64)
    steep = ((ends - starts)[:, 1].abs() > (ends - starts)[:, 0].abs())[:, None]

    def along_and_across(points: Tensor) -> tuple[Tensor, ...]:
        return torch.where(steep, points.flip(1), points).split(1, dim=1)

    a0, c0 = along_and_across(starts + extent / 2)
    a1, c1 = along_and_across(ends + extent / 2)
    slabs, cells = along_and_across(extent.expand_as(starts))
    slope = ((c1 - c0) / (a1 - a0)).nan_to_num(0.0)
    first = torch.minimum(torch.minimum(a0, a1).clamp(min=0), slabs)
    last = torch.minimum(torch.maximum(a0, a1).clamp(min=0), slabs)
    edges = torch.arange(max(grid) + 1, dtype=torch.float64).clamp(first, last)
    across = torch.addcmul(c0, edges - a0, slope)
    low = torch.minimum(across[:, :-1], across[:, 1:])
    cell = low.floor()
    run = edges.diff()
    run_in_first = torch.minimum((cell + 1 - low).div_(slope.abs()), run)
    lengths = torch.stack([run_in_first, run - run_in_first], 2)
    lengths *= torch.hypot(slope, torch.ones_like(slope))[..., None]
    cell = cell.clamp_(-2, max(grid)).long()
    cell = torch.stack([cell, cell + 1], 2)
    kept = (lengths > _SHORTEST) & (cell >= 0) & (cell < cells.long()[..., None])
    # Row 0 is on top, so a step up is a step back in memory.
    slab_stride, cell_stride = torch.where(steep, -width, 1), torch.where(steep, 1, -width)
    slab_start = (height - 1) * width + torch.arange(max(grid)) * slab_stride
    pixels = torch.addcmul(slab_start[..., None], cell, cell_stride[..., None])
    chosen = kept.flatten().nonzero()[:, 0]
    return kept.sum((1, 2)), pixels.take(chosen), lengths.take(chosen)


def ray_matrix(grid: Shape, rays: Rays, dtype: torch.dtype) -> Any:
    """The SciPy CSR matrix of ray lengths, built on the host."""
    small = max(math.prod(grid), 2 * max(grid) * len(rays.starts)) < 2**31
    index_type = torch.int32 if small else torch.int64
    counts, pixels, lengths = [torch.zeros(1, dtype=torch.int64)], [], []
    chunk = max(1, _CHUNK // max(grid))
    starts, ends = torch.tensor(rays.starts), torch.tensor(rays.ends)
    for first, last in zip(starts.split(chunk), ends.split(chunk), strict=True):
        count, pixel, length = _trace(first, last, grid)
        counts.append(count)
        pixels.append(pixel.to(index_type).numpy())
        lengths.append(length.to(dtype).numpy())
    row_starts = torch.cat(counts).cumsum(0).to(index_type).numpy()
    parts = np.concatenate(lengths), np.concatenate(pixels), row_starts
    return scipy.sparse.csr_array(parts, shape=(len(starts), math.prod(grid)))


def as_grid(size: int | Sequence[int]) -> Shape:
    grid = as_shape(size, "size")
    if len(grid) > 2:
        raise ValueError(f"size must be a number or (height, width), not {grid}")
    return grid if len(grid) == 2 else grid * 2


class RayTracing(SparseOperator):
    """Line integrals along straight segments through a grid of unit pixels.

    Args:
        size: the grid's side, or ``(height, width)``.
        starts, ends: ``(..., 2)`` points ``(x, y)``, with x to the right, y up and the origin at
            the grid's centre. They broadcast, and their leading shape is ``out_shape``.
        dtype: of the stored lengths; torch's default if not given.

    A ray on a grid line belongs to the pixels to its right or above it.

    >>> RayTracing(4, [[-9.0, 0.5]], [[9.0, 0.5]])(torch.ones(4, 4))
    tensor([4.])
    """

    def __init__(
        self, size: int | Sequence[int], starts: Any, ends: Any, *, dtype: torch.dtype | None = None
    ) -> None:
        grid, rays = as_grid(size), rays_between(starts, ends)
        with torch.device("cpu"):
            matrix = ray_matrix(grid, rays, dtype or torch.get_default_dtype())
        super().__init__(matrix, grid, rays.shape)

    @classmethod
    def _from_rays(cls, size: int, rays: Rays, dtype: torch.dtype | None) -> Self:
        shape = (*rays.shape, 2)
        return cls(size, rays.starts.reshape(shape), rays.ends.reshape(shape), dtype=dtype)

    @classmethod
    def seismic(
        cls, size: int, sources: int, receivers: int, *, dtype: torch.dtype | None = None
    ) -> Self:
        """Travel times, ``(size, size) -> (sources, receivers)``.

        Sources go up the right edge. Half of the receivers go up the left edge, the rest along
        the top from left to right.
        """
        return cls._from_rays(size, seismic_rays(size, sources, receivers), dtype)

    @classmethod
    def parallel_beam(
        cls,
        size: int,
        angles_deg: Any,
        detectors: int,
        *,
        spacing: float = 1.0,
        offset: float = 0.0,
        axis: tuple[float, float] = (0.0, 0.0),
        dtype: torch.dtype | None = None,
    ) -> Self:
        """Parallel-beam CT, ``(size, size) -> (angles, detectors)``.

        At 0° the rays are vertical and numbered from left to right; they turn anticlockwise
        about the point ``axis``. Detectors are ``spacing`` pixels apart, and the axis is seen
        ``offset`` detectors past the middle of the row.
        """
        rays = parallel_rays(size, angles_deg, detectors, spacing, offset, axis)
        return cls._from_rays(size, rays, dtype)

    @classmethod
    def fan_beam(
        cls,
        size: int,
        angles_deg: Any,
        detectors: int,
        *,
        source_distance: float,
        detector_distance: float = 0.0,
        spacing: float = 1.0,
        offset: float = 0.0,
        dtype: torch.dtype | None = None,
    ) -> Self:
        """Fan-beam CT with a flat detector, ``(size, size) -> (angles, detectors)``.

        At 0° the source is ``source_distance`` pixels below the centre and the detector row
        ``detector_distance`` above it. ``spacing`` and ``offset`` are as in ``parallel_beam``.
        """
        distances = source_distance, detector_distance
        rays = fan_rays(size, angles_deg, detectors, *distances, spacing, offset)
        return cls._from_rays(size, rays, dtype)
