"""Where the rays of each scanner lie. x points right, y up, and the origin is the grid's centre."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.special
import torch
from torch import Tensor

from ..core.checks import as_constant, as_count, as_shape, require_finite, warn_of_lost_gradient
from ..core.tensors import Shape, as_tensor

# A sine or cosine under this is a right angle that was rounded on its way from radians.
_ROUNDING = 1e-13


class Rays(NamedTuple):
    """End points as ``(count, 2)`` arrays, and the shape that the data comes in."""

    starts: np.ndarray
    ends: np.ndarray
    shape: Shape


@dataclass(frozen=True)
class Scanner:
    """A circular scan, in the terms of ``parallel_beam``, ``fan_beam`` and ``cone_beam``."""

    degrees: tuple[float, ...]
    spacing: float = 1.0
    offset: float = 0.0
    axis: tuple[float, float] = (0.0, 0.0)
    source_distance: float = math.inf
    detector_distance: float = 0.0
    row_spacing: float = 1.0
    row_offset: float = 0.0
    # For a slab of a volume: how many voxels above its middle the source's plane is.
    lift: float = 0.0

    @classmethod
    def of(cls, angles_deg: Any, **lengths: Any) -> "Scanner":
        """From a user's arguments, which may be tensors."""
        given = {name: np.asarray(as_constant(each, name), float) for name, each in lengths.items()}
        plain: Any = {
            n: tuple(each.tolist()) if each.ndim else float(each) for n, each in given.items()
        }
        return cls(tuple(_as_angles(angles_deg).tolist()), **plain)

    @property
    def is_parallel(self) -> bool:
        return self.source_distance == math.inf

    @property
    def magnification(self) -> float:
        return 1 + self.detector_distance / self.source_distance

    def rays(self, size: int, detectors: int) -> Rays:
        if not self.is_parallel:
            return self.fan(size, detectors)
        return parallel_rays(size, self.degrees, detectors, self.spacing, self.offset, self.axis)

    def fan(self, size: int, detectors: int) -> Rays:
        """It refuses a source that is infinitely far."""
        distances = self.source_distance, self.detector_distance
        return fan_rays(size, self.degrees, detectors, *distances, self.spacing, self.offset)


class InSlabs(NamedTuple):
    """Rays in pixels from the grid's lower left, along and across the axis that they follow most.

    Each entry is a column with one value per ray.
    """

    is_steep: Tensor
    # The start, and whether the ray runs up (1) or down (−1) that axis from there.
    along: Tensor
    across: Tensor
    heading: Tensor
    slope: Tensor
    # The part within the grid's extent along, and the extent across.
    first: Tensor
    last: Tensor
    cells: Tensor


def in_slabs(starts: Tensor, ends: Tensor, grid: Shape) -> InSlabs:
    extent = torch.tensor(grid[::-1], dtype=torch.float64)
    steep = ((ends - starts)[:, 1].abs() > (ends - starts)[:, 0].abs())[:, None]

    def along_and_across(points: Tensor) -> tuple[Tensor, ...]:
        return torch.where(steep, points.flip(1), points).split(1, dim=1)

    a0, c0 = along_and_across(starts + extent / 2)
    a1, c1 = along_and_across(ends + extent / 2)
    slabs, cells = along_and_across(extent.expand_as(starts))
    slope = ((c1 - c0) / (a1 - a0)).nan_to_num(0.0)
    first = torch.minimum(torch.minimum(a0, a1).clamp(min=0), slabs)
    last = torch.minimum(torch.maximum(a0, a1).clamp(min=0), slabs)
    return InSlabs(steep, a0, c0, (a1 - a0).sign(), slope, first, last, cells)


def as_grid(size: int | Sequence[int]) -> Shape:
    grid = as_shape(size, "size")
    if len(grid) > 2:
        raise ValueError(f"size must be a number or (height, width), not {grid}")
    return grid if len(grid) == 2 else grid * 2


def look_like_radians(angles: Any) -> bool:
    return bool(0 < np.ptp(angles) < 2 * math.pi + 0.01)


def as_coordinates(value: Any, name: str) -> np.ndarray:
    tensor = as_tensor(value, name)
    require_finite(tensor, name)
    warn_of_lost_gradient(tensor, name)
    if tensor.numel() == 0:
        raise ValueError(f"{name} is empty")
    return tensor.detach().cpu().double().numpy()


def rays_between(starts: Any, ends: Any) -> Rays:
    points = as_coordinates(starts, "starts"), as_coordinates(ends, "ends")
    if any(p.shape[-1:] != (2,) for p in points):
        raise ValueError(
            f"starts and ends must hold (x, y) pairs, but have shapes {[p.shape for p in points]}"
        )
    first, last = np.broadcast_arrays(*points)
    return Rays(first.reshape(-1, 2), last.reshape(-1, 2), first.shape[:-1] or (1,))


def seismic_rays(size: int, sources: int, receivers: int) -> Rays:
    half = as_count(size, "size") / 2
    on_left = as_count(receivers, "receivers") // 2

    def along_edge(count: int, x: float) -> np.ndarray:
        midpoints = (np.arange(count) + 0.5) * size / max(count, 1) - half
        return np.stack([np.full(count, x), midpoints], axis=1)

    on_top = along_edge(receivers - on_left, half)[:, ::-1]
    ends = np.concatenate([along_edge(on_left, -half), on_top])
    return rays_between(along_edge(as_count(sources, "sources"), half)[:, None], ends)


def detector_positions(detectors: int, spacing: float, offset: float) -> np.ndarray:
    """In pixels from where the axis is seen."""
    spacing, offset = as_constant(spacing, "spacing"), as_constant(offset, "offset")
    if not 0 < spacing < math.inf:
        raise ValueError(f"spacing must be positive and finite, not {spacing}")
    if not math.isfinite(offset):
        raise ValueError(f"offset must be finite, not {offset}")
    positions = (np.arange(as_count(detectors, "detectors")) - (detectors - 1) / 2) * spacing
    return positions - offset * spacing


def _as_angles(angles_deg: Any) -> np.ndarray:
    angles = np.atleast_1d(as_coordinates(angles_deg, "angles_deg"))
    if angles.ndim != 1:
        raise ValueError(f"angles_deg must be a list of angles, but has shape {angles.shape}")
    return angles


def _directions(angles_deg: Any) -> tuple[np.ndarray, np.ndarray]:
    """Unit vectors across and along the beam at each angle."""
    angles = _as_angles(angles_deg)
    # Exact at right angles, where rays lie on grid lines.
    both = np.stack([scipy.special.cosdg(angles), scipy.special.sindg(angles)])
    cos, sin = np.where(np.abs(both) < _ROUNDING, 0, both)
    return np.stack([cos, sin], 1)[:, None], np.stack([-sin, cos], 1)[:, None]


def parallel_rays(
    size: int,
    angles_deg: Any,
    detectors: int,
    spacing: float = 1.0,
    offset: float = 0.0,
    axis: tuple[float, float] = (0.0, 0.0),
) -> Rays:
    across, along = _directions(angles_deg)
    positions = detector_positions(detectors, spacing, offset)[:, None]
    axis = as_constant(axis, "axis")
    reach = as_count(size, "size") + math.hypot(*axis)
    middles = np.array(axis) + positions * across
    return rays_between(middles - reach * along, middles + reach * along)


def fan_rays(
    size: int,
    angles_deg: Any,
    detectors: int,
    source_distance: float,
    detector_distance: float = 0.0,
    spacing: float = 1.0,
    offset: float = 0.0,
) -> Rays:
    source_distance = as_constant(source_distance, "source_distance")
    detector_distance = as_constant(detector_distance, "detector_distance")
    if not as_count(size, "size") / 2 < source_distance < math.inf:
        raise ValueError(
            f"source_distance must put the source outside the image: more than {size / 2} "
            f"pixels, not {source_distance}"
        )
    if not 0 <= detector_distance < math.inf:
        raise ValueError(f"detector_distance must not be negative, but is {detector_distance}")
    across, along = _directions(angles_deg)
    positions = detector_positions(detectors, spacing, offset)[:, None]
    sources = -source_distance * along
    directions = detector_distance * along + positions * across - sources
    directions /= np.linalg.norm(directions, axis=-1, keepdims=True)
    return rays_between(sources, sources + (source_distance + size) * directions)
