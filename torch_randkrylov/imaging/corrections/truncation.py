"""Objects that are wider than the detector."""

import numpy as np

from .counts import edge_levels

# An edge that reads this share of the peak, in a tenth of the projections, is behind the object.
COVERED = 0.1
# The least and the greatest radius that an object is given, in radii of the field of view.
_DISK_RADII = (1.05, 3.0)


def covered_edges(sinograms: np.ndarray) -> np.ndarray:
    """For both ends of the detector, what it reads as a share of the peak."""
    peak = np.quantile(sinograms, 0.98, axis=(1, 2)).max()
    if peak <= 0 or sinograms.shape[-1] < 2:
        return np.zeros(2)
    levels = np.quantile(edge_levels(sinograms), 0.9, axis=1).max(0)
    # Noise alone does not count.
    return np.where(levels > 2 * np.median(np.abs(np.diff(sinograms))), levels / peak, 0)


def is_truncated(sinograms: np.ndarray) -> bool:
    return bool(covered_edges(sinograms).max() > COVERED)


def outer_disk(profile: np.ndarray, distances: np.ndarray) -> tuple[float, float]:
    """The radius and density of the uniform disk that continues a mean projection outwards.

    ``distances`` are those of the rays from the axis, and NaN for rays to leave out. With the
    disk's share taken off, the data falls to zero at the detector's ends, and so makes no rim.
    """
    reach = np.nanmax(np.abs(distances))
    ends = np.where(distances < 0, np.nanmin(distances), np.nanmax(distances))
    is_outer, is_outermost = (np.abs(distances) >= share * np.abs(ends) for share in (0.8, 0.9))
    # The square of a disk's chord is linear in the square of the distance.
    squares = (distances[is_outer] / reach) ** 2
    design = np.stack([np.ones_like(squares), -squares], 1)
    top, fall = np.linalg.lstsq(design, profile[is_outer].astype(float) ** 2, rcond=None)[0]
    low, high = _DISK_RADII
    radius = reach * (high if top >= high**2 * fall else np.sqrt(max(top / fall, low**2)))
    density = profile[is_outermost].sum() / chords(radius, distances[is_outermost]).sum()
    return float(radius), max(float(density), 0.0)


def chords(radius: float, distances: np.ndarray) -> np.ndarray:
    return 2 * np.sqrt((radius**2 - distances**2).clip(0))
