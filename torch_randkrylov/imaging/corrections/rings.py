"""Removes what a detector pixel adds to all of its readings, which would show as a ring."""

import numpy as np
import scipy.ndimage

# Stripes are sought below these widths, in detectors. Detail of that width that is so many times
# the typical stripe belongs to a round object, and is spared.
_WIDTHS_AND_LIMITS = ((2.5, 2.0), (6, 1.5), (32, 0.8))
# With fewer angles or detectors the object itself would pass for stripes.
_FEWEST = 16
# A stripe this many times the typical one, and this much steeper than its surround, stands alone.
_LONE, _ABRUPT = 4, 4
_WIDEST_LONE = 4


def _median(values: np.ndarray, size: int) -> np.ndarray:
    return scipy.ndimage.median_filter(values, size, mode="nearest", axes=[-1])


def _smooth(values: np.ndarray, width: float) -> np.ndarray:
    return scipy.ndimage.gaussian_filter1d(values, width, mode="nearest")


def _usual_steps(sinograms: np.ndarray) -> np.ndarray:
    """From each detector to the next. The object's edges move, and so are left out."""
    steps = np.sort(np.diff(sinograms, prepend=sinograms[..., :1]), 1)
    quarter = steps.shape[1] // 4
    return steps[:, quarter : steps.shape[1] - quarter].mean(1, keepdims=True, dtype=float)


def _typical_size(sinograms: np.ndarray) -> np.ndarray:
    """Of the stripes: the finest detail that both halves of the scan have in common."""
    first, second = (np.diff(_usual_steps(half), 2) for half in np.array_split(sinograms, 2, 1))
    # White stripes of size 1 have third differences with a median size of 3.
    return np.sqrt(np.median(first * second, -1, keepdims=True).clip(0)) / 3


def stripes(sinograms: np.ndarray) -> np.ndarray:
    """The offset of each detector, as ``(slices, 1, detectors)``."""
    if min(sinograms.shape[1:]) < _FEWEST:
        return np.zeros_like(sinograms[:, :1])
    steps, typical = _usual_steps(sinograms), _typical_size(sinograms)
    profile = steps.cumsum(-1)
    lone = profile - _median(profile, 2 * _WIDEST_LONE + 1)
    lone *= np.abs(lone) > np.maximum(_LONE * typical, _ABRUPT * _median(np.abs(steps), 11))
    rest = profile - lone
    for width, times in _WIDTHS_AND_LIMITS:
        # Twice over, so that the profile's curvature stays too.
        detail = rest - _smooth(rest, width / 2)
        detail -= _smooth(detail, width / 2)
        limit, energy = (times * typical) ** 2, _smooth(detail**2, width / 4)
        rest -= detail * (limit / np.maximum(energy, limit + 1e-300)) ** 2
    return (profile - rest).astype(sinograms.dtype)
