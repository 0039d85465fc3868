"""Rays as walks through slabs of pixels.

A ray is cut into unit slabs along the axis it follows most. It is walked in the direction in which
it rises across them, so in each slab it meets one pixel and then perhaps the next.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...core.tensors import Shape
from ..geometry import Rays, Scanner, detector_positions, in_slabs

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


class Beam(NamedTuple):
    """All that a product needs to know."""

    grid: Shape
    walks: Tensor
    # Of a cone: the heights of the detector's rows, and how much longer each ray is than its
    # shadow in the source's plane. That plane is ``lift`` voxels above the volume's middle.
    rows: tuple[Tensor, ...] = ()
    lift: float = 0.0

    @property
    def rays(self) -> int:
        """In one plane."""
        return math.prod(self.walks.shape[:2])


def _to_fixed_point(values: Tensor) -> Tensor:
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
    table = _to_fixed_point(torch.where(last > first, torch.cat(columns, 1), 0))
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


def beam_of_cone(volume: Shape, scanner: Scanner, panel: Shape) -> Beam:
    """The rays to one column of the detector all lie above or below one ray of a fan."""
    heights = -detector_positions(panel[0], scanner.row_spacing, scanner.row_offset)
    fan = scanner.fan(max(volume[1:]), panel[1])
    distance = scanner.source_distance + scanner.detector_distance
    # Within a slab a ray may pass through two voxels of a column, but no more.
    if (steepest := np.abs(heights).max() / distance) > math.sqrt(0.5):
        raise ValueError(
            f"the outermost row is {math.degrees(math.atan(steepest)):.0f}° from the source's "
            "plane, and at most 35° is supported; check spacing and the distances"
        )
    lengths = np.hypot(distance, detector_positions(panel[1], scanner.spacing, scanner.offset))
    # As seen at the axis, since a far detector's own heights would overflow the fixed point.
    heights, lengths = heights / scanner.magnification, lengths / scanner.magnification
    walks = walks_of(volume[1:], fan, torch.tensor(lengths).repeat(fan.shape[0]))
    rows = heights, np.hypot(1, heights[:, None] / lengths)
    return Beam(volume, walks, tuple(_to_fixed_point(torch.tensor(e)) for e in rows), scanner.lift)
