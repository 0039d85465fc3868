"""Removes what a detector pixel adds to all of its readings, which would show as a ring."""

import numpy as np
import scipy.ndimage

# Stripes are sought below these widths, in detectors. Detail of that width that is so many times
# the typical stripe belongs to a round object, and is spared.
_WIDTHS_AND_LIMITS = ((8, 2.5), (32, 1.0))
_FEWEST_DETECTORS = 16
# A stripe this many times the typical one, and this much steeper than its surround, stands alone.
_LONE, _ABRUPT = 6, 4


def _median(values: np.ndarray, size: int) -> np.ndarray:
    return scipy.ndimage.median_filter(values, size, mode="nearest", axes=[-1])


def _smooth(values: np.ndarray, width: float) -> np.ndarray:
    return scipy.ndimage.gaussian_filter1d(values, width, mode="nearest")


def stripes(sinograms: np.ndarray) -> np.ndarray:
    """The offset of each detector, as ``(slices, 1, detectors)``."""
    if sinograms.shape[-1] < _FEWEST_DETECTORS:
        return np.zeros_like(sinograms[:, :1])
    # The object's edges move from angle to angle, so the middle half of the steps leaves them out.
    steps = np.sort(np.diff(sinograms, prepend=sinograms[..., :1]), 1)
    quarter = steps.shape[1] // 4
    steps = steps[:, quarter : steps.shape[1] - quarter].mean(1, keepdims=True, dtype=float)
    profile = steps.cumsum(-1)
    # White stripes of size 1 have third differences with a median size of 3.
    typical = np.median(np.abs(np.diff(profile, 3)), -1, keepdims=True) / 3
    lone = profile - _median(profile, 5)
    lone *= np.abs(lone) > np.maximum(_LONE * typical, _ABRUPT * _median(np.abs(steps), 11))
    rest = profile - lone
    for width, times in _WIDTHS_AND_LIMITS:
        # Twice over, so that the profile's curvature stays too.
        detail = rest - _smooth(rest, width / 2)
        detail -= _smooth(detail, width / 2)
        limit, energy = (times * typical) ** 2, _smooth(detail**2, width / 4)
        rest -= detail * (limit / np.maximum(energy, limit + 1e-300)) ** 2
    return (profile - rest).astype(sinograms.dtype)
