"""Single readings that the neighbouring views do not explain. The angles here ascend."""

import math

import numpy as np
import scipy.ndimage
import torch

from ...solver.outliers import FAR, Readings
from .counts import deviation

_REACH = 2
_FEWEST = 12
# A small feature is seen in the views on both sides too, with at least this share of its height.
_ECHO = 0.3
# In degrees. Views that are further apart cannot rule out a dense bead.
_WIDEST_STEP = 5
# The root of a transmission that no beam explains.
_BRIGHTEST = 1.4


def _patches(values: np.ndarray, places: tuple[np.ndarray, ...], *reach: int) -> np.ndarray:
    """Around each place, mirrored at the ends."""
    index = []
    for place, n, last in zip(places, reach, np.subtract(values.shape, 1), strict=True):
        index.append((last - np.abs(last - np.abs(place[:, None] + np.arange(-n, n + 1)))).clip(0))
    return values[index[0][:, :, None], index[1][:, None]]


def _has_echoes(
    sinogram: np.ndarray, places: tuple[np.ndarray, ...], step: float, dense: int
) -> np.ndarray:
    reach = min(math.ceil(math.radians(step) * sinogram.shape[1] / 2) + 1, sinogram.shape[1] // 2)
    windows = np.lib.stride_tricks.sliding_window_view(
        _patches(sinogram, places, 1, reach + 4), 9, -1
    )
    detail = windows[..., 4] - np.median(windows, -1)
    own = detail[:, 1, reach]
    heights = (detail[:, ::2] * np.sign(own)[:, None, None]).max(-1)
    # A dense bead may hide behind another on one side.
    return np.where(own * dense > 0, heights.max(-1), heights.min(-1)) > _ECHO * np.abs(own)


def _spikes(sinogram: np.ndarray, step: float, dense: int) -> np.ndarray:
    """``dense`` is the sign of what matter adds to a reading."""
    found = np.zeros(sinogram.shape, bool)
    if min(sinogram.shape) < _FEWEST:
        return found
    steps = np.diff(np.pad(sinogram, ((1, 1), (0, 0)), "reflect"), axis=0)
    # How far a reading lies beyond both of its neighbours.
    height = np.maximum(np.minimum(steps[:-1], -steps[1:]), np.minimum(-steps[:-1], steps[1:]))
    some = np.s_[:: 1 + len(sinogram) // 32]
    least = max(FAR * deviation(steps[some]) / 2**0.5, 0.02 * float(sinogram[some].std()))
    is_suspect = height > least
    if step > _WIDEST_STEP:
        is_suspect &= dense * steps[:-1] < 0
    # A view that differs nearly everywhere is judged as a whole.
    is_suspect[is_suspect.mean(1) > 0.5] = False
    # The first and the last have one neighbour, which is no evidence against a whole stretch.
    is_suspect[[0, -1]] &= (
        scipy.ndimage.correlate1d(is_suspect[[0, -1]].astype(int), [1, 0, 1]) == 0
    )
    if not len((places := np.nonzero(is_suspect))[0]):
        return found
    tall, doubted = (_patches(each, places, 2 * _REACH, _REACH) for each in (sinogram, is_suspect))
    calm = np.where(doubted, np.median(tall, 1, keepdims=True), tall)
    others = np.sort([calm[:, n : n + 2 * _REACH + 1] for n in (0, 1, 3, 4)], 0)
    data, doubted = tall[:, _REACH:-_REACH], doubted[:, _REACH:-_REACH]
    misfit = np.abs(data - others[1:3].mean(0))
    errors, flags = torch.from_numpy(misfit), torch.from_numpy(doubted)
    readings = Readings(torch.from_numpy(data), torch.ones_like(flags), 2, (_REACH,) * 2, margin=1)
    is_outlier = readings.confirmed(errors, errors, flags)[:, _REACH, _REACH].numpy()
    places = places[0][is_outlier], places[1][is_outlier]
    found[places] = ~_has_echoes(sinogram, places, step, dense)
    return found


def zingers(sinogram: np.ndarray, step: float, is_counts: bool) -> np.ndarray:
    """In line integrals ``(angles, detectors)``, whose views are about ``step`` degrees apart."""
    if not is_counts:
        return _spikes(sinogram, step, 1)
    # The roots of counts all have the same noise.
    roots = np.exp(-sinogram.clip(-30) / 2)
    found = _spikes(roots, step, -1)
    if roots.max() > _BRIGHTEST:
        # Far more than the open beam needs no neighbours to give it away.
        usual = np.quantile(roots, 0.9, axis=1, keepdims=True).clip(1)
        found |= roots > _BRIGHTEST * usual + FAR * deviation(np.diff(roots, axis=0))
    return found
