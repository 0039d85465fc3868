"""Line integrals from counts, with the readings that mean nothing marked as NaN."""

import numpy as np
import scipy.ndimage

# A pixel is dead if it answers with less than this share of what its neighbours do.
_DEAD, _NEIGHBOURS = 0.2, 9
# Under this share of the flat field's top lie dead stretches and the shadows of slits.
_UNLIT = 0.02
# An edge that is darker than this share of the brightest is behind the object, and not air.
_OPEN = 0.9


def _typical(values: np.ndarray) -> np.ndarray:
    return scipy.ndimage.median_filter(values, _NEIGHBOURS, mode="mirror", axes=[-1])


def edge_levels(values: np.ndarray) -> np.ndarray:
    """The level at both ends of each projection, along a new last dimension."""
    width = int(np.clip(values.shape[-1] // 40, 1, 16))
    return np.stack([np.median(e, -1) for e in (values[..., :width], values[..., -width:])], -1)


def _air(signal: np.ndarray) -> np.ndarray:
    """What each projection reads beside the object, so that a fading beam is followed."""
    edges = edge_levels(signal)
    brighter = edges.max(-1, keepdims=True)
    agree = edges.min(-1, keepdims=True) > (1 + _OPEN) / 2 * brighter
    level = np.where(agree, edges.mean(-1, keepdims=True), brighter)
    # Behind the object an edge darkens at some angles only; the whole projection does not.
    usual = np.quantile(level, 0.75, axis=1, keepdims=True)
    seen = level / signal.mean(-1, keepdims=True)
    is_covered = (level < usual) & (seen < _OPEN * np.quantile(seen, 0.75, axis=1, keepdims=True))
    return np.where(is_covered, usual, level)


def line_integrals(
    counts: np.ndarray, flat: np.ndarray | None, dark: np.ndarray | None
) -> np.ndarray:
    """−log of the transmission. ``flat`` and ``dark`` are ``(slices, 1, detectors)``."""
    signal = np.nan_to_num(counts if dark is None else counts - dark, posinf=0, neginf=0)
    brightest, spread = signal.max(1, keepdims=True), np.ptp(signal, axis=1, keepdims=True)
    is_bad = (brightest < _DEAD * _typical(brightest)) | ((spread == 0) & (_typical(spread) > 0))
    with np.errstate(divide="ignore", invalid="ignore"):
        if flat is None:
            beam = _air(filled(np.where(is_bad | (signal <= 0), np.nan, signal)))
        else:
            beam = np.nan_to_num(flat if dark is None else flat - dark, posinf=0, neginf=0)
            typical = _typical(beam)
            is_bad |= (beam < _DEAD * typical) | (beam < _UNLIT * typical.max(-1, keepdims=True))
        return np.where(is_bad | (signal <= 0) | ~(beam > 0), np.nan, np.log(beam / signal))


def filled(values: np.ndarray) -> np.ndarray:
    """With the gaps in each projection bridged linearly."""
    result, is_known = values.copy(), np.isfinite(values)
    for index in zip(*np.nonzero(~is_known.all(-1)), strict=True):
        known, gaps = np.flatnonzero(is_known[index]), np.flatnonzero(~is_known[index])
        result[index][gaps] = np.interp(gaps, known, values[index][known]) if len(known) else 0
    return result


def look_like_counts(values: np.ndarray) -> bool:
    """An object darkens counts, while it adds to line integrals."""
    quarter, edges = values.shape[-1] // 4, edge_levels(values).max(-1)
    low, air, high = np.quantile(edges, [0.25, 0.5, 0.75])
    if values.min() < 0 or values[..., quarter : -quarter or None].mean() >= 0.97 * air:
        return False
    # A truncated object may be densest at the edges too, but not equally so from all sides.
    is_open_beam = high - low < 0.03 * air and air > _OPEN * np.quantile(values, 0.99)
    return bool(is_open_beam or (values == np.rint(values)).all())
