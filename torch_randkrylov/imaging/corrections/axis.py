"""Finds where the rotation axis is seen, from the agreement of opposite rays."""

import math

import numpy as np
import scipy.fft
import scipy.interpolate
import scipy.ndimage
import scipy.signal

from .counts import edge_levels
from .truncation import is_truncated

# Opposite projections must share this part of the detector.
_LEAST_OVERLAP = 0.1
# They match if their difference holds less than this share of their variance.
_MATCH = 0.6
# Fewer angles leave too wide a gap between the two ends of a half turn.
_FEWEST_ANGLES = 24
_FEWEST_VIEWS, _FEWEST_DETECTORS = 8, 12
# Beyond this many degrees, enough projections have an opposite one.
_HALF_TURN = 200
# A sine is told from a constant over about 100° or more.
_WORST_CONDITION = 25
_FAR_BETTER = 0.5


def _at_angles(sinograms: np.ndarray, angles: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Interpolated between the sorted ``angles``; ``wanted`` may differ by detector."""
    place = np.interp(wanted, angles, np.arange(len(angles)))
    place = np.broadcast_to(place.reshape(len(place), -1), (len(place), sinograms.shape[-1]))
    low = np.minimum(place.astype(int), len(angles) - 2)
    before, after = (np.take_along_axis(sinograms, (low + i)[None], 1) for i in (0, 1))
    return before + (place - low) * (after - before)


def _lowest(values: np.ndarray) -> float:
    """The index of the minimum, refined by a parabola."""
    best = int(values.argmin())
    if not 0 < best < len(values) - 1 or not np.isfinite(values[best - 1 : best + 2]).all():
        return best
    left, middle, right = values[best - 1 : best + 2]
    return best + (left - right) / (2 * (left - 2 * middle + right) + 1e-300)


def mirror_match(ours: np.ndarray, opposite: np.ndarray) -> tuple[float, float]:
    """The offset about which the projections mirror each other best, and their mismatch there."""
    count = ours.shape[-1]
    pair = scipy.ndimage.gaussian_filter1d(np.stack([ours, opposite]).astype(float), 1.0)
    pair = pair.reshape(2, -1, count) - pair.mean()
    overlap = np.convolve(np.ones(count), np.ones(count))
    # Entry i of a convolution pairs the detectors that lie on either side of i / 2.
    sums = scipy.signal.fftconvolve(pair.sum(0), np.ones((1, count)), axes=-1)
    squares = np.convolve((pair**2).sum((0, 1)), np.ones(count))
    difference = squares - 2 * scipy.signal.fftconvolve(*pair, axes=-1).sum(0)
    variance = squares - (sums**2).sum(0) / (2 * overlap)
    # Air agrees with air, which says nothing.
    floor = 1e-3 * variance.max() + 1e-300
    mismatch = (difference + floor) / (variance + floor)
    mismatch[overlap < max(_LEAST_OVERLAP * count, _FEWEST_DETECTORS / 2)] = np.inf
    return (_lowest(mismatch) - (count - 1)) / 2, float(mismatch.min())


def _across_the_seam(half_turn: np.ndarray, guess: float, reach: float) -> float:
    """The offset at which a half turn and its mirror image join most smoothly.

    A point at radius r puts nothing into angular harmonics above r times the spatial frequency,
    so what is found there comes from the seam (Vo, Drakopoulos, Atwood and Reinhard, 2014).
    """
    angles, count = half_turn.shape[1:]
    half_width = max(count / 2 - abs(guess) - reach, _FEWEST_DETECTORS / 4)
    positions = np.arange(count) - (count - 1) / 2
    radius = count if is_truncated(half_turn) else count / 2 + abs(guess)
    frequencies = np.arange(1, count) * np.pi / (2 * half_width)
    frequencies = frequencies[frequencies < min(angles / radius, np.pi / 2)]
    harmonics = scipy.fft.fftfreq(2 * angles, 1 / (2 * angles))
    # Each frequency gets the filter that is matched to a jump, within the harmonics left empty.
    edge = (radius * frequencies + 2)[:, None]
    is_empty = np.sin(np.pi / 2 * (2 * (np.abs(harmonics) / edge - 1)).clip(0, 1)) ** 2
    jump = scipy.fft.ifft(scipy.fft.fft(np.arange(2 * angles)) * is_empty).real
    jump /= np.linalg.norm(jump, axis=1, keepdims=True) + 1e-300
    ours, mirrored = jump[:, :angles] @ half_turn, jump[:, angles:] @ half_turn

    waves = np.exp(-1j * frequencies[:, None] * positions)
    ours, mirrored = ours * waves, mirrored * waves.conj()

    def roughness(offset: float) -> float:
        nearness = 1 - np.abs(positions - offset) / half_width
        window = np.sin(np.pi / 2 * (4 * nearness).clip(0, 1)) ** 2
        shift = np.exp(2j * frequencies * offset)
        return float(
            (np.abs((ours * window).sum(-1) * shift + (mirrored * window).sum(-1)) ** 2).sum()
        )

    for span in (reach, reach / 4):
        offsets = guess + np.linspace(-span, span, 9)
        guess = offsets[0] + _lowest(np.array([roughness(each) for each in offsets])) * span / 4
    return guess


def centres_of_mass(sinograms: np.ndarray) -> np.ndarray | None:
    """Of each projection, from the middle of the detector, if it shows the whole object."""
    total = sinograms.sum(0, dtype=float)
    # What the air reads would pull the centres towards the middle of the detector.
    total -= np.median(edge_levels(total))
    if is_truncated(sinograms) or not (total.sum(1) > 0).all():
        return None
    return total @ (np.arange(total.shape[1]) - (total.shape[1] - 1) / 2) / total.sum(1)


def _by_centres_of_mass(sinograms: np.ndarray, angles: np.ndarray) -> float | None:
    """In a parallel beam, a whole object's centre of mass swings about the axis as a sine."""
    turn = np.radians(angles)
    design = np.stack([np.ones_like(turn), np.cos(turn), np.sin(turn)], 1)
    if np.linalg.cond(design) > _WORST_CONDITION or (centres := centres_of_mass(sinograms)) is None:
        return None
    return float(np.linalg.lstsq(design, centres, rcond=None)[0][0])


def _by_opposite_rays(sinograms: np.ndarray, angles: np.ndarray) -> float | None:
    steps = np.diff(angles)
    step, span = float(np.median(steps)), angles[-1] - angles[0]
    if span > _HALF_TURN:
        ours = angles + 180 <= angles[-1]
        opposite = _at_angles(sinograms, angles, angles[ours] + 180)
        offset, mismatch = mirror_match(sinograms[:, ours], opposite)
        return offset if mismatch < _MATCH else None
    if len(angles) < _FEWEST_ANGLES or span + 1.5 * max(step, steps.mean()) < 180:
        return None
    count = round(180 / steps.mean())
    half_turn = _at_angles(sinograms, angles, angles[0] + np.arange(count) * 180 / count)
    # Over a few degrees, to quieten the noise.
    ends = max(1, count // 90)
    offset, mismatch = mirror_match(half_turn[:, :ends].mean(1), half_turn[:, -ends:].mean(1))
    reach = 1 + sinograms.shape[-1] / 4 * math.pi * ends / count
    return _across_the_seam(half_turn, offset, reach) if mismatch < _MATCH else None


def _in_a_parallel_beam(sinograms: np.ndarray, angles: np.ndarray) -> float | None:
    opposite, swing = _by_opposite_rays(sinograms, angles), _by_centres_of_mass(sinograms, angles)
    if opposite is None or swing is None:
        return swing if opposite is None else opposite
    # The ends of a half turn are few, and miss how the object drifted in between.
    is_half_turn = angles[-1] - angles[0] <= _HALF_TURN
    return (opposite + swing) / 2 if is_half_turn and abs(opposite - swing) < 1 else opposite


def _in_order(sinograms: np.ndarray, degrees: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With angles from 0. The scan begins after the widest gap, wherever its angles wrap round."""
    angles, order = np.unique(np.round(degrees, 9) % 360, return_index=True)
    start = (np.diff(angles, append=angles[0] + 360).argmax() + 1) % len(angles)
    return sinograms[:, np.roll(order, -start)], np.roll((angles - angles[start]) % 360, -start)


def _fan_angles(count: int, offset: float, focal_length: float) -> np.ndarray:
    return np.degrees(np.arctan((np.arange(count) - (count - 1) / 2 - offset) / focal_length))


def find_offset(
    sinograms: np.ndarray, degrees: np.ndarray, focal_length: float = math.inf
) -> float | None:
    """How many detectors past the middle the axis is seen; None if the data does not tell.

    ``focal_length`` is a fan's distance from source to detector, in detectors.
    """
    sinograms, angles = _in_order(sinograms, degrees)
    count = sinograms.shape[-1]
    if len(angles) < _FEWEST_VIEWS or count < _FEWEST_DETECTORS:
        return None
    # In noise, projections that follow one another differ by twice its variance.
    if not np.diff(sinograms, axis=1).var() < 1.8 * sinograms.var():
        return None
    if focal_length == math.inf:
        found = _in_a_parallel_beam(sinograms, angles)
        if found is None and is_truncated(sinograms):
            # With no air to tell of it, the beam may have changed between opposite views.
            levels = sinograms.mean(-1, keepdims=True)
            return _by_opposite_rays(sinograms - levels + levels.mean(), angles)
        return found
    offset: float | None = 0.0
    # Sorting a fan's rays into parallel ones needs the offset, though only roughly.
    for _ in range(3):
        fan = _fan_angles(count, offset or 0, focal_length)
        parallel = angles[(angles + fan[0] >= 0) & (angles + fan[-1] <= angles[-1])]
        if len(parallel) < 3:
            return None
        offset = _by_opposite_rays(_at_angles(sinograms, angles, parallel[:, None] + fan), parallel)
        if offset is None:
            return None
    return offset


def _disagreement(sinograms: np.ndarray, degrees: np.ndarray, focal_length: float) -> float:
    """The mean square difference between the two readings of a ray in a fan; inf if unknown."""
    if (offset := find_offset(sinograms, degrees, focal_length)) is None:
        return math.inf
    sinograms, angles = _in_order(scipy.ndimage.gaussian_filter1d(sinograms, 1.0), degrees)
    places = np.arange(count := sinograms.shape[-1])
    opposite = angles[:, None] + 180 - 2 * _fan_angles(count, offset, focal_length)
    mirror = count - 1 + 2 * offset - places
    is_seen = (opposite <= angles[-1]) & (mirror >= 0) & (mirror <= count - 1)
    if is_seen.sum() < 2 * count:
        return math.inf
    mirrored = scipy.interpolate.make_interp_spline(places, sinograms, 1, axis=2)(mirror)
    return float(np.mean((_at_angles(mirrored, angles, opposite) - sinograms)[:, is_seen] ** 2))


def turns_the_other_way(sinograms: np.ndarray, degrees: np.ndarray, focal_length: float) -> bool:
    """Do a fan's opposite rays agree far better if the angles change their sign?"""
    if np.ptp(_in_order(sinograms[:0], degrees)[1]) < 180:
        return False
    some = sinograms[len(sinograms) // 2, None]
    reverse = _disagreement(some, -degrees, focal_length)
    return reverse < min(
        _FAR_BETTER * _disagreement(some, degrees, focal_length), 0.05 * some.var()
    )


def looks_like_a_full_turn(sinograms: np.ndarray) -> bool:
    """Do the rows of the second half mirror those of the first?"""
    count = sinograms.shape[1]
    if count < _FEWEST_VIEWS or sinograms.shape[-1] < _FEWEST_DETECTORS:
        return False
    half, quarter = (
        mirror_match(sinograms[:, : count // 2], sinograms[:, gap : gap + count // 2])[1]
        for gap in (count // 2, count // 4)
    )
    # A round object mirrors itself nearly as well, so the match must be as close as a neighbour's.
    smooth = scipy.ndimage.gaussian_filter1d(sinograms.astype(float), 1.0)
    neighbours = np.diff(smooth, axis=1).var() / (2 * smooth.var() + 1e-300) + 1e-3
    return half < 0.5 * quarter and half < max(3 * neighbours, 0.1 * quarter)
