"""Regions of one value that no blur has made: a border that was filled in, and clipped lights."""

import itertools

import numpy as np
import scipy.ndimage as ndi

# The least share of the outermost pixels that a fill covers, the least and most of all pixels, and
# the most of its outermost ones that have another value beside them.
_ON_BORDER, _FILLED, _RAGGED = 0.05, (0.002, 0.9), 0.15
# At this share of a fill's rim the picture begins at once, with the second share of what it has a
# little further in, and with so many times its noise.
_MOSTLY, _AT_ONCE, _CLEARLY = 0.75, 0.75, 6
# A light that covers more of the picture than this is a white ground.
_LARGEST_LIGHT = 0.02
# Fewer pixels share the greatest value by chance. Noise may add the share of the range to a step.
_FEWEST_CLIPPED, _SLACK = 4, 0.1


def _in_plane(dims: int) -> np.ndarray:
    """Neighbours for labelling, which leave each channel and slice by itself."""
    return np.pad(np.ones((1,) * (dims - 2) + (3, 3), bool), [(1, 1)] * (dims - 2) + [(0, 0)] * 2)


def _border(values: np.ndarray) -> np.ndarray:
    return np.concatenate(
        [values[..., [0, -1], :].ravel(), values[..., [0, -1]].swapaxes(-1, -2).ravel()]
    )


def _components(region: np.ndarray, is_wanted: np.ndarray, most: float = 1.0) -> np.ndarray:
    """The connected parts of ``region`` that meet ``is_wanted``, up to a share of a plane."""
    labels, count = ndi.label(region, _in_plane(region.ndim))
    is_kept = np.bincount(labels[region & is_wanted], minlength=count + 1) > 0
    is_kept &= np.bincount(labels.ravel()) <= most * region.shape[-1] * region.shape[-2]
    return is_kept[labels]


def _begins_at_once(values: np.ndarray, region: np.ndarray, fill: float) -> bool:
    """A blurred edge takes a few pixels to rise."""
    rims, insides, noises = [], [], []
    for axis in (-1, -2):
        lines, filled = np.moveaxis(values, axis, 0), np.moveaxis(region, axis, 0)
        for line, is_fill in ((lines, filled), (lines[::-1], filled[::-1])):
            is_rim = is_fill[:-5] & ~(is_fill[1:-4] | is_fill[3:-2] | is_fill[5:])
            first, *further = (line[n : len(line) - 5 + n][is_rim] - fill for n in (1, 3, 4, 5))
            rims.append(np.abs(first))
            insides.append(np.abs(further[0]))
            noises.append(np.abs(np.diff(further, 2, 0)[0]))
    rim, inside, noise = map(np.concatenate, (rims, insides, noises))
    if not len(rim):
        return False
    # The median size of a second difference is 1.65 times the noise.
    least = _CLEARLY * max(np.median(noise) / 1.65, 0.5 * (values.dtype.kind in "iu"))
    return bool(
        np.mean(rim > _AT_ONCE * inside) > _MOSTLY and np.median(rim) > least and noise.any()
    )


def filled_border(values: np.ndarray) -> np.ndarray | None:
    """What deskewing or registration has filled with a constant, from the picture's edge on."""
    if min(values.shape[-2:]) < 16 or values.dtype.kind not in "iuf":
        return None
    levels, counts = np.unique(border := _border(values), return_counts=True)
    fill = float(levels[counts.argmax()])
    if counts.max() < _ON_BORDER * counts.sum() or not np.isfinite(fill):
        return None
    # Noise that is cut off at black leaves and reaches that level all along the border.
    if np.count_nonzero(np.diff(border == fill)) > _RAGGED * counts.max():
        return None
    if not _FILLED[0] < (is_fill := values == fill).mean() < _FILLED[1]:
        return None
    edge = np.ones(values.shape[-2:], bool)
    edge[1:-1, 1:-1] = False
    region = _components(is_fill, edge)
    return region if region.mean() > _FILLED[0] and _begins_at_once(values, region, fill) else None


def _too_steep(values: np.ndarray, is_top: np.ndarray, psf: np.ndarray) -> np.ndarray:
    """Where the top is reached faster than the blur of a scene within the values' range allows."""
    span, found = np.nanmax(values) - min(np.nanmin(values), 0), np.zeros_like(is_top)
    psf, places = np.pad(psf.reshape(-1, *psf.shape[-2:]).sum(0), 2), np.nonzero(is_top)
    for shift in itertools.product(range(-2, 3), repeat=2):
        most = (psf - np.roll(psf, shift, (0, 1))).clip(0).sum()
        beside = (np.clip(places[n] + shift[n], 0, values.shape[n] - 1) for n in (-2, -1))
        found[places] |= values[places] - values[*places[:-2], *beside] > (most + _SLACK) * span
    return found


def clipped_lights(values: np.ndarray, psf: np.ndarray, is_unexplained: np.ndarray) -> np.ndarray:
    """The plateaus at the greatest value that hide a brighter light, and that a fit has missed."""
    is_top = values == np.nanmax(values)
    if np.count_nonzero(is_top) < _FEWEST_CLIPPED:
        return np.zeros_like(is_top)
    if not (is_steep := _too_steep(values, is_top, psf)).any():
        return is_steep
    near = ndi.binary_dilation(is_unexplained, _in_plane(values.ndim), 2)
    return _components(is_top, near & is_steep, _LARGEST_LIGHT)
