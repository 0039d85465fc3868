"""A leaning axis and a shaking stage: how far each row and each frame must be moved."""

import math

import numpy as np
import scipy.fft
import scipy.ndimage
import scipy.stats

from .axis import centres_of_mass, find_offset
from .beam import SMOOTHER, roughness

# In detectors: the least drift of the axis over all rows, and the least jitter, that are undone.
LEAST_DRIFT, _LEAST_JITTER = 0.7, 0.2
# The offsets must lie on their line to within this share of the drift.
_STRAIGHT = 0.12
_SAME_SUM = 0.002
_FEWEST_ROWS, _FEWEST_VIEWS, _FEWEST_DETECTORS = 4, 16, 24
# Without a centre of mass: the most degrees between views, and the harmonics that are the object's.
_WIDEST_STEP, _HARMONICS = 4, 3


def shifted(values: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """What lay ``shifts`` further along the last axis. Unlike interpolation, noise stays white."""
    count, margin = values.shape[-1], math.ceil(np.abs(shifts).max()) + 8
    length = scipy.fft.next_fast_len(count + 2 * margin, True)
    ends = [(0, 0)] * (values.ndim - 1) + [(margin, length - count - margin)]
    # Without the line from end to end there is no jump where the row wraps round.
    first, rise = values[..., :1], (values[..., -1:] - values[..., :1]) / (length - 1)
    places = np.arange(length, dtype=values.real.dtype)
    spectrum = scipy.fft.rfft(np.pad(values, ends, "edge") - first - rise * places)
    turns = np.exp(2j * np.pi * shifts[..., None] * scipy.fft.rfftfreq(length)).astype(
        spectrum.dtype
    )
    result = scipy.fft.irfft(spectrum * turns, length) + first + rise * (places + shifts[..., None])
    return result[..., margin : margin + count].astype(values.dtype)


def find_tilt(
    sinograms: np.ndarray, rows: np.ndarray, degrees: np.ndarray, focal_length: float
) -> float:
    """By how many detectors the axis moves from one row to the next; 0 if that is little."""
    contrast = sinograms.std((1, 2))
    sinograms, rows = (each[contrast >= 0.2 * contrast.max()] for each in (sinograms, rows))
    if len(rows) < _FEWEST_ROWS:
        return 0.0

    def offsets(parts: list[np.ndarray]) -> np.ndarray:
        return np.array([find_offset(each, degrees, focal_length) for each in parts], float)

    # The two outermost rows settle it for most scans.
    if abs(np.diff(offsets([sinograms[:1], sinograms[-1:]]))[0]) < LEAST_DRIFT / 2:
        return 0.0
    found = offsets(list(sinograms[:, None]))
    rows, found = rows[np.isfinite(found)], found[np.isfinite(found)]
    if len(rows) < _FEWEST_ROWS:
        return 0.0
    slope, start, *_ = scipy.stats.theilslopes(found, rows, method="joint")
    drift, off = abs(slope) * np.ptp(rows), np.abs(found - start - slope * rows)
    return float(slope) if drift > max(LEAST_DRIFT, np.quantile(off, 0.75) / _STRAIGHT) else 0.0


def keeps_its_sums(sinograms: np.ndarray) -> bool:
    """Does each row hold the same mass in all views, apart from the noise?"""
    change = (sums := sinograms.sum(2, float)) - sums.mean(1, keepdims=True)
    return bool(np.mean(change[:, 1:] * change[:, :-1]) < (_SAME_SUM * sums.mean()) ** 2)


def rise_from_sums(above: np.ndarray, own: np.ndarray, below: np.ndarray) -> tuple[float, float]:
    """The slope of the rows against the object's layers, and the share of the change it explains.

    A row that cuts the layers at a slope gains that times the vertical change of their moment. This
    shows the tilt of a round object, whose rows all have one offset. The slope is in units of the
    distance between the three sets of rows.
    """
    places = np.arange(own.shape[-1]) - (own.shape[-1] - 1) / 2
    gains, moments = (above + 4 * own + below).sum(2, float) / 6, (below - above) @ places / 2
    gains, moments = (each - each.mean(1, keepdims=True) for each in (gains, moments))
    both, first, second = (
        float(np.sum(a * b)) + 1e-300
        for a, b in ((gains, moments), (moments, moments), (gains, gains))
    )
    return both / first, both / first * both / second


def _unexplained(places: np.ndarray, degrees: np.ndarray, harmonics: int) -> np.ndarray:
    turns = np.radians(degrees)[:, None] * np.arange(harmonics + 1)
    design = np.hstack([np.cos(turns), np.sin(turns)])
    return places - design @ np.linalg.lstsq(design, places, rcond=1e-6)[0]


def _lags(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    """How much further along each of our projections lies than theirs, by their slopes."""
    count = ours.shape[-1]
    taper = np.sin(np.pi / 2 * (8 * (1 - np.abs(np.linspace(-1, 1, count)))).clip(0, 1)) ** 2
    slopes = scipy.ndimage.gaussian_filter1d(np.stack([ours, theirs]), 1.5, order=1, mode="nearest")
    a, b = scipy.fft.rfft(slopes * taper, 2 * count)
    reach = count // 4
    match = np.roll(scipy.fft.irfft((a * b.conj()).sum(0)), reach, -1)[:, : 2 * reach + 1]
    best = match[:, 1:-1].argmax(-1) + 1
    left, top, right = np.take_along_axis(match, best[:, None] + [-1, 0, 1], -1).T
    return best - reach + ((right - left) / (4 * top - 2 * left - 2 * right + 1e-30)).clip(-1, 1)


def _by_neighbours(sinograms: np.ndarray, degrees: np.ndarray) -> np.ndarray:
    places = np.r_[0, _lags(sinograms[:, 1:], sinograms[:, :-1]).cumsum()]
    places = _unexplained(places, degrees, _HARMONICS)
    # That sum drifts with its errors, so its slow part is not trusted.
    return places - scipy.ndimage.gaussian_filter1d(places, len(places) / 12)


def sway(sinograms: np.ndarray, degrees: np.ndarray, is_parallel: bool) -> np.ndarray | None:
    """How far each projection's centre of mass is from its sine, if the object is whole."""
    if min(sinograms.shape[1:]) < _FEWEST_VIEWS or (centres := centres_of_mass(sinograms)) is None:
        return None
    return _unexplained(centres, degrees, 1 if is_parallel else _HARMONICS)


def find_jitter(sinograms: np.ndarray, degrees: np.ndarray, is_parallel: bool) -> np.ndarray | None:
    """How far each projection is shifted, if undoing that makes the views clearly agree better."""
    if len(degrees) < _FEWEST_VIEWS or sinograms.shape[-1] < _FEWEST_DETECTORS:
        return None
    if (shifts := sway(sinograms, degrees, is_parallel)) is None:
        if np.ptp(degrees) / len(degrees) > _WIDEST_STEP:
            return None
        shifts = _by_neighbours(sinograms.mean(0, keepdims=True), degrees)
    if shifts.std() < _LEAST_JITTER:
        return None
    return (
        shifts if roughness(shifted(sinograms, shifts)) < SMOOTHER * roughness(sinograms) else None
    )
