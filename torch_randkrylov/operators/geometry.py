"""Where the rays of each scanner lie. x points right, y up, and the origin is the grid's centre."""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.special

from .._tensors import Shape, as_count, as_tensor, require_finite


class Rays(NamedTuple):
    """End points as ``(count, 2)`` arrays, and the shape that the data comes in."""

    starts: np.ndarray
    ends: np.ndarray
    shape: Shape


def as_coordinates(value: Any, name: str) -> np.ndarray:
    tensor = as_tensor(value, name)
    require_finite(tensor, name)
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


def _scanner(
    angles_deg: Any, detectors: int, spacing: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Unit vectors across and along the beam at each angle, and the detectors' positions."""
    angles = np.atleast_1d(as_coordinates(angles_deg, "angles_deg"))
    if angles.ndim != 1:
        raise ValueError(f"angles_deg must be a list of angles, but has shape {angles.shape}")
    if not 0 < spacing < math.inf:
        raise ValueError(f"spacing must be positive and finite, not {spacing}")
    # Exact at right angles, where rays lie on grid lines.
    cos, sin = scipy.special.cosdg(angles), scipy.special.sindg(angles)
    positions = (np.arange(as_count(detectors, "detectors")) - (detectors - 1) / 2) * spacing
    return np.stack([cos, sin], 1)[:, None], np.stack([-sin, cos], 1)[:, None], positions[:, None]


def parallel_rays(
    size: int,
    angles_deg: Any,
    detectors: int,
    spacing: float = 1.0,
    offset: float = 0.0,
    axis: tuple[float, float] = (0.0, 0.0),
) -> Rays:
    across, along, positions = _scanner(angles_deg, detectors, spacing)
    reach = as_count(size, "size") + math.hypot(*axis)
    middles = np.array(axis) + (positions - offset * spacing) * across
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
    if not as_count(size, "size") / 2 < source_distance < math.inf:
        raise ValueError(
            f"source_distance must put the source outside the image: more than {size / 2} "
            f"pixels, not {source_distance}"
        )
    if not 0 <= detector_distance < math.inf:
        raise ValueError(f"detector_distance must not be negative, but is {detector_distance}")
    across, along, positions = _scanner(angles_deg, detectors, spacing)
    sources = -source_distance * along
    directions = detector_distance * along + (positions - offset * spacing) * across - sources
    directions /= np.linalg.norm(directions, axis=-1, keepdims=True)
    return rays_between(sources, sources + (source_distance + size) * directions)
