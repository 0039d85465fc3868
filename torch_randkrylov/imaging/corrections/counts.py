"""Line integrals from counts, with the readings that mean nothing marked as NaN."""

from dataclasses import dataclass

import numpy as np
import scipy.ndimage

from ...core.tensors import MEDIAN_OF_NORMAL

# A pixel is dead if it answers with less than this share of what its neighbours do.
_DEAD, _NEIGHBOURS = 0.2, 9
# Under this share of the flat field's top lie dead stretches and the shadows of slits.
_UNLIT = 0.02
# An edge that is darker than this share of the brightest is behind the object, and not air.
_OPEN = 0.9
# In counts of the readings around: under the first a ray is starved, and from the second on a count
# of zero is no chance.
_STARVED, _PLENTY = 1, 12
# The model's error as a share of a large second difference, and the noise that stands in for none.
_ALIASED, _FAINTEST = 0.1, 1e-3


def deviation(values: np.ndarray, axis: int | None = None) -> np.ndarray:
    """The standard deviation about zero, from the median so that outliers do not count."""
    return np.median(np.abs(values), axis) / MEDIAN_OF_NORMAL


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


def _with_zeros(signal: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """At a low dose, no photon counts as half of one. Starved rays become 0."""
    if not 0 < np.count_nonzero(signal <= 0) < signal.size:
        return signal
    steps = np.diff(np.unique(counts[np.isfinite(counts)]))
    photon = steps.min() if len(steps) > _PLENTY else 0
    photon = max(photon, 1e-4 * min(signal.max(), 1e4))
    nearby = scipy.ndimage.uniform_filter(signal.clip(0) / photon, (1, 3, 3))
    signal = np.where(nearby < _PLENTY, signal.clip(photon / 2), signal)
    return np.where(nearby < _STARVED, 0, signal)


def _photon_weights(values: np.ndarray) -> np.ndarray:
    """From each reading's neighbours alone: weights that followed its noise would bias it."""
    own = np.exp(-values.clip(0, 30))
    return np.sqrt((9 * scipy.ndimage.uniform_filter(own, (1, 3, 3)) - own).clip(1e-12) / 8)


@dataclass(frozen=True)
class CountingNoise:
    """Of line integrals from counts."""

    in_open_beam: float
    # What the noisiest fifth of the rays through the object exceed. The others all get the weight
    # 1, since the model's own error outweighs their noise, and uneven weights slow the solve.
    usual: float

    @classmethod
    def of(cls, values: np.ndarray) -> "CountingNoise":
        weights = _photon_weights(values)
        detail = np.diff(np.diff(values, axis=1), axis=2) * weights[:, 1:, 1:] / 2
        noise = max(float(deviation(detail)), _FAINTEST)
        is_object = values >= 0.1 * np.quantile(values, 0.9)
        return cls(noise, noise / float(np.quantile(weights[is_object], 0.2)))

    def weights(self, values: np.ndarray) -> np.ndarray:
        """Pixels cannot follow a dense object's edge, which adds an error to the rays along it."""
        bends = np.abs(scipy.ndimage.correlate1d(values, [1, -2, 1], mode="nearest"))
        at_edges = _ALIASED * scipy.ndimage.maximum_filter1d(bends**2 / (1 + bends), 3)
        return (self.usual / np.hypot(self.in_open_beam / _photon_weights(values), at_edges)).clip(
            max=1
        )


def line_integrals(
    counts: np.ndarray, flat: np.ndarray | None, dark: np.ndarray | None
) -> np.ndarray:
    """−log of the transmission. ``flat`` and ``dark`` are ``(slices, 1, detectors)``."""
    signal = np.nan_to_num(counts if dark is None else counts - dark, posinf=0, neginf=0)
    # Not the very brightest, which may be a zinger.
    some = np.sort(signal[:, :: 1 + signal.shape[1] // 128], 1)
    brightest, spread = (
        some[:, -1 - some.shape[1] // 16, None],
        np.ptp(signal, axis=1, keepdims=True),
    )
    is_bad = (brightest < _DEAD * _typical(brightest)) | ((spread == 0) & (_typical(spread) > 0))
    signal = _with_zeros(signal, counts)
    is_bad = is_bad | ~np.isfinite(counts)
    with np.errstate(divide="ignore", invalid="ignore"):
        if flat is None:
            beam = _air(filled(np.where(is_bad | (signal <= 0), np.nan, signal)))
        else:
            beam = np.nan_to_num(flat if dark is None else flat - dark, posinf=0, neginf=0)
            typical = _typical(beam)
            is_bad |= (beam < _DEAD * typical) | (beam < _UNLIT * typical.max(-1, keepdims=True))
        return np.where(is_bad | (signal <= 0) | ~(beam > 0), np.nan, np.log(beam / signal))


def _bridge(rows: np.ndarray, least: float) -> None:
    """Linearly and in place, in each row of which more than this share is known."""
    is_known = np.isfinite(rows)
    for index in zip(*np.nonzero(~is_known.all(-1) & (is_known.mean(-1) > least)), strict=True):
        known, gaps = np.flatnonzero(is_known[index]), np.flatnonzero(~is_known[index])
        rows[index][gaps] = np.interp(gaps, known, rows[index][known])


def filled(values: np.ndarray, order: np.ndarray | slice = slice(None)) -> np.ndarray:
    """With gaps bridged within each projection, and wide ones from its neighbours in ``order``."""
    _bridge(result := values.copy(), 0.5)
    if not np.isfinite(result).all():
        _bridge((ordered := result[:, order].copy()).swapaxes(1, 2), 0)
        _bridge(ordered, 0)
        result[:, order] = np.nan_to_num(ordered, posinf=0, neginf=0)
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
