"""The parts of a large image that stand for all of it."""

import itertools
import math

import numpy as np

from ...core.tensors import Shape

# By the number of dimensions: a crop's side, and the most crops along an axis.
_SIDE, _MOST = {2: 512, 3: 128}, {2: 4, 3: 2}
# A crop spans at least this many PSFs.
_PSFS = 8


def crops_of(shape: Shape, kernel: Shape) -> list[tuple[slice, ...]]:
    """Evenly spread and of one size. An axis of up to two crops' length stays whole."""
    axes = []
    for length, reach in zip(shape, kernel, strict=True):
        side = max(_SIDE[len(shape)], _PSFS * reach)
        if length <= 2 * side:
            axes.append([slice(0, length)])
            continue
        count = min(math.ceil(length / side), _MOST[len(shape)])
        middles = (np.arange(count) + 0.5) * length / count
        starts = (middles - side / 2).clip(0, length - side).astype(int).tolist()
        axes.append([slice(start, start + side) for start in starts])
    return list(itertools.product(*axes))
