"""Rays as walks through slabs of pixels, and the padded planes that they walk on.

A ray is cut into unit slabs along the axis it follows most. It is walked in the direction in which
it rises across them, so in each slab it meets one pixel and then perhaps the next.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from ...core.tensors import Shape
from ..geometry import Rays, in_slabs

# A walk's numbers are 64-bit fixed point: float32 is too coarse for rays that graze a grid line,
# and not every device has float64.
BITS = 46
ONE = 1 << BITS
LARGEST_SIDE = 1 << 15
# The columns of a table of walks. FIRST and LAST are the ends along the walk.
ACROSS, SLOPE, FIRST, LAST, COURSE = range(5)
# A cone's rays reach this share of their detector row's height at the walk's origin, and gain
# this much of it in a slab.
SHARE, SHARE_GAIN = 5, 6
# The bits of COURSE.
STEEP, REVERSED = 1, 2
# Empty cells on both sides of a slab, for the pieces of a ray that lie just outside.
MARGIN = 2
_CHUNK = 1 << 16


def to_fixed_point(values: Tensor) -> Tensor:
    # Rounding down keeps a ray on its side of a grid line.
    return (values * ONE).floor().long()


def _walks(starts: Tensor, ends: Tensor, grid: Shape, lengths: Tensor | None) -> Tensor:
    ray, side = in_slabs(starts, ends, grid), max(grid)
    is_reversed, slope = ray.slope < 0, ray.slope.abs()
    origin = is_reversed * side
    across = torch.addcmul(ray.across, origin - ray.along, ray.slope)
    first = torch.where(is_reversed, side - ray.last, ray.first)
    last = torch.where(is_reversed, side - ray.first, ray.last)
    first = first.maximum((-across / slope).nan_to_num(0.0).floor())
    last = last.minimum(((ray.cells - across) / slope).nan_to_num(0.0).ceil())
    columns = [across, slope, first, last]
    if lengths is not None:
        gain = torch.hypot(slope, torch.ones_like(slope)) / lengths[:, None]
        gain = gain * ray.heading
        columns += [(origin - ray.along) * gain, torch.where(is_reversed, -gain, gain)]
    table = to_fixed_point(torch.where(last > first, torch.cat(columns, 1), 0))
    course = STEEP * ray.is_steep + REVERSED * is_reversed
    return torch.cat([table[:, :COURSE], course, table[:, COURSE:]], 1)


def walks_of(grid: Shape, rays: Rays, lengths: Tensor | None = None) -> Tensor:
    """``(angles, detectors, columns)``. A cone gives the distances from source to detector too."""
    if max(grid) > LARGEST_SIDE:
        raise ValueError(f"size must be at most {LARGEST_SIDE}, not {max(grid)}")
    table = torch.empty(len(rays.starts), 5 if lengths is None else 7, dtype=torch.int64)
    for start in range(0, len(table), _CHUNK):
        own = slice(start, start + _CHUNK)
        ends = torch.tensor(rays.starts[own]), torch.tensor(rays.ends[own])
        table[own] = _walks(*ends, grid, None if lengths is None else lengths[own])
    return table.view(rays.shape[0], -1, table.shape[1])


def empty_planes(grid: Shape, depth: int, like: Tensor) -> Tensor:
    """``(2, slabs, cells, depth)``: one plane for flat rays, and one for steep ones."""
    return like.new_zeros(2, max(grid), max(grid) + 2 * MARGIN, depth)


def as_planes(images: Tensor) -> Tensor:
    height, width, depth = images.shape
    planes, upright = empty_planes((height, width), depth, images), images.flip(0)
    planes[0, :width, MARGIN : MARGIN + height] = upright.transpose(0, 1)
    planes[STEEP, :height, MARGIN : MARGIN + width] = upright
    return planes


def from_planes(planes: Tensor, grid: Shape) -> Tensor:
    """The adjoint of ``as_planes``."""
    height, width = grid
    flat = planes[0, :width, MARGIN : MARGIN + height].transpose(0, 1)
    return (planes[STEEP, :height, MARGIN : MARGIN + width] + flat).flip(0)


def as_columns(volume: Tensor) -> Tensor:
    """The planes of a volume, with each column of voxels contiguous, padded and from bottom up."""
    return as_planes(F.pad(volume.flip(0).permute(1, 2, 0), (MARGIN, MARGIN)))


def from_columns(planes: Tensor, grid: Shape) -> Tensor:
    return from_planes(planes[..., MARGIN:-MARGIN], grid).permute(2, 0, 1).flip(0)
