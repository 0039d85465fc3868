"""What changes from frame to frame with the beam. The angles here are in ascending order."""

import numpy as np
import scipy.ndimage

from .counts import deviation

# A frame with under this share of the usual beam is lost, and so is one whose contrast or sum
# is off by these shares of its neighbours', and by so many times their scatter.
_NO_BEAM, _NO_CONTRAST, _ODD_SUM, _FAR = 0.05, 0.5, 0.3, 7
# Shares of the object's contrast: the least error that is mended, by which the two ends may differ,
# and to which the slope at an end would add up over half the detector.
_WORTHWHILE, _AGREED, _LEVEL = 0.01, 0.04, 0.25
# The share of the frames that must show air.
_ENOUGH_AIR = 0.6
# A correction must leave at most this share of the roughness.
SMOOTHER = 0.7
_FEWEST = 16


def roughness(sinograms: np.ndarray) -> float:
    """The mean square of the second differences from view to view, with less of the noise."""
    return float(np.mean(scipy.ndimage.gaussian_filter1d(np.diff(sinograms, 2, 1), 1.5) ** 2))


def _running_median(values: np.ndarray) -> np.ndarray:
    return scipy.ndimage.median_filter(values, max(9, len(values) // 3 | 1), mode="reflect")


def unlit_frames(signal: np.ndarray) -> np.ndarray:
    """From the counts above the dark field."""
    brightness = np.quantile(np.nan_to_num(signal, posinf=0, neginf=0), 0.9, axis=(0, 2))
    return brightness.clip(0) < _NO_BEAM * np.quantile(brightness, 0.75)


def _stand_out(values: np.ndarray, share: float) -> np.ndarray:
    """Abruptly, for an object changes by degrees as it turns."""
    if len(values) < _FEWEST:
        return np.zeros(len(values), bool)
    off = np.abs(values - (usual := _running_median(values)))
    runs = scipy.ndimage.label(
        off > np.maximum(share * np.abs(usual), _FAR * deviation(np.diff(values)))
    )[0]
    steps = np.abs(np.diff(values, prepend=np.inf, append=np.inf))
    for (run,) in scipy.ndimage.find_objects(runs):
        runs[run] = steps[[run.start, run.stop]].min() > off[run].min() / 2
    return runs > 0


def _tapered_mean(sinograms: np.ndarray) -> np.ndarray:
    """Along the detector, so that a part of the object leaves it by degrees."""
    taper = np.hanning(sinograms.shape[-1] + 2)[1:-1]
    return sinograms @ (taper / taper.sum())


def empty_frames(sinograms: np.ndarray) -> np.ndarray:
    """Those without the object's contrast, such as a flat among the projections."""
    smooth = scipy.ndimage.uniform_filter1d(sinograms, 3).astype(float)
    contrast = np.sqrt(_tapered_mean((smooth - _tapered_mean(smooth)[..., None]) ** 2)).mean(0)
    return _stand_out(contrast, _NO_CONTRAST) & (contrast < np.median(contrast))


def odd_frames(sinograms: np.ndarray) -> np.ndarray:
    """Those whose sum says that they show something else."""
    sums = sinograms.mean((0, 2), float), _tapered_mean(sinograms).mean(0)
    return _stand_out(sums[0], _ODD_SUM) & _stand_out(sums[1], _ODD_SUM)


def _smoothed(levels: np.ndarray, noise: float) -> np.ndarray:
    """Wherever that stays within the noise."""
    smooth = scipy.ndimage.gaussian_filter1d(levels, 3, mode="nearest")
    is_rough = scipy.ndimage.uniform_filter1d((levels - smooth) ** 2, 5) > (2 * noise) ** 2
    return np.where(is_rough, levels, smooth)


def _beside_the_object(profiles: np.ndarray, noise: float) -> np.ndarray | None:
    """What each projection reads in the air, if it has enough of that."""
    width = int(np.clip(profiles.shape[1] // 32, 2, 16))
    both = np.stack([profiles[:, : 2 * width], profiles[:, : -2 * width - 1 : -1]])
    ends, within = both.reshape(2, -1, 2, width).mean(-1).transpose(2, 0, 1)
    contrast = float(np.median(np.quantile(profiles, 0.9, axis=1) - ends.min(0)))
    noise, slope = noise / width**0.5, _LEVEL * contrast * 2 * width / profiles.shape[1]
    is_air = np.abs(within - ends) < slope + 4 * noise
    is_air &= np.abs(np.median(within - ends, 1, keepdims=True)) < slope
    is_air &= ends < ends.min(0) + _AGREED * contrast + 4 * noise
    if (seen := is_air.any(0)).mean() < _ENOUGH_AIR or contrast < 4 * noise:
        return None
    levels = (ends * is_air).sum(0)[seen] / is_air.sum(0)[seen]
    levels = _smoothed(np.interp(np.arange(len(seen)), np.flatnonzero(seen), levels), noise)
    sums = profiles.mean(1)
    if levels.std() < _AGREED * contrast / 2 and (sums - levels).std() > sums.std():
        # The beam has changed its shape, and not its strength.
        levels = np.full_like(levels, levels.mean())
    return levels * (np.sqrt(np.mean(levels**2)) > max(_WORTHWHILE * contrast, 2 * noise))


def beam_levels(sinograms: np.ndarray) -> np.ndarray:
    """What a beam that differs from the flat field's adds to each projection; 0 if that is little.

    Without air beside the object, only flicker and jumps can be told from the object itself.
    """
    profiles, none = sinograms.mean(0, float), np.zeros(sinograms.shape[1])
    if min(profiles.shape) < _FEWEST:
        return none
    noise = float(deviation(np.diff(np.diff(profiles, axis=0)))) / 2
    sums = profiles.mean(1)
    if (levels := _beside_the_object(profiles, noise)) is not None:
        return levels * (np.diff(sums - levels).std() <= np.diff(sums).std() + noise)
    steps = np.diff(sums) - scipy.ndimage.median_filter(np.diff(sums), 9, mode="mirror")
    is_jump = np.abs(steps) > max(_FAR * deviation(np.diff(sums)), _WORTHWHILE * profiles.std())
    jumps = np.r_[0, (steps * is_jump).cumsum()]
    # Mirrored through its ends, so that a trend goes on.
    rest = np.pad(sums - jumps, 12, "reflect", reflect_type="odd")
    levels = sums - scipy.ndimage.gaussian_filter1d(rest, 4)[12:-12] - np.median(jumps)
    # Around the jumps, if there are few.
    near = scipy.ndimage.binary_dilation(np.r_[is_jump, False], iterations=3) | ~is_jump.any()
    before, after = (roughness(each[:, near]) for each in (sinograms, sinograms - levels[:, None]))
    is_smoother = after < SMOOTHER * before
    return levels * (is_smoother and levels.std() > _WORTHWHILE * profiles.std())
