"""The blocks and crops of an image on which its noise and its spectrum are judged."""

import itertools
import math

import numpy as np
import torch
from torch import Tensor

from ...core.tensors import Shape

BLOCK = 8
# Of a large image only some rows of blocks are looked at.
_MOST_ROWS = 128
# By the number of dimensions: a crop's side, and the most crops along an axis.
_SIDE, _MOST = {2: 512, 3: 128}, {2: 4, 3: 2}
# A crop spans at least this many PSFs.
_PSFS = 8


def block_statistics(images: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """Means and standard deviations as ``(planes, blocks)``; NaN for a block with a gap."""
    planes = images.real.reshape(-1, *images.shape[-2:])
    stride = BLOCK * (1 + planes.shape[1] // (BLOCK * _MOST_ROWS))
    blocks = planes.unfold(1, BLOCK, stride).unfold(2, BLOCK, BLOCK).flatten(3).flatten(1, 2)
    means = blocks.mean(2)
    deviations = torch.linalg.vector_norm(blocks - means[..., None], dim=2) / BLOCK
    return means.cpu().numpy(), deviations.cpu().numpy()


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
