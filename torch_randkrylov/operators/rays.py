"""Tomography operators from the exact length of each ray in each pixel."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ..core.tensors import Array, Shape
from .geometry import Rays, as_grid, in_slabs, rays_between
from .scanners import Scanners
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
    ray = in_slabs(starts, ends, grid)
    steep, slope, cells = ray.is_steep, ray.slope, ray.cells
    edges = torch.arange(max(grid) + 1, dtype=torch.float64).clamp(ray.first, ray.last)
    across = torch.addcmul(ray.across, edges - ray.along, slope)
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


class RayTracing(Scanners, SparseOperator):
    """Line integrals along straight segments through a grid of unit pixels.

    Args:
        size: the grid's side, or ``(height, width)``.
        starts, ends: ``(..., 2)`` points ``(x, y)``, with x to the right, y up and the origin at
            the grid's centre. They broadcast, and their leading shape is ``out_shape``.
        dtype: of the stored lengths; torch's default if not given.

    A ray on a grid line belongs to the pixels to its right or above it.

    Args:
        size: the image's side, or ``(H, W)``.
        starts, ends: the rays' ends ``(*out_shape, 2)`` as (x, y), in pixels from the centre,
            with y up. ``parallel_beam``, ``fan_beam`` and ``seismic`` work them out for you.
        dtype: of the stored lengths.

    >>> RayTracing(4, [[-9.0, 0.5]], [[9.0, 0.5]])(torch.ones(4, 4))
    tensor([4.])
    """

    def __init__(
        self,
        size: int | Sequence[int],
        starts: Array,
        ends: Array,
        *,
        dtype: torch.dtype | None = None,
    ) -> None:
        grid, rays = as_grid(size), rays_between(starts, ends)
        with torch.device("cpu"):
            matrix = ray_matrix(grid, rays, dtype or torch.get_default_dtype())
        super().__init__(matrix, grid, rays.shape)

    def offer_preconditioner(self) -> str | None:
        return "ramp"
