"""The level and the spread of an image within small blocks of pixels."""

import numpy as np
import torch
from torch import Tensor

BLOCK = 8
# Of a large image only some rows of blocks are looked at.
_MOST_ROWS = 128


def block_statistics(images: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """Means and standard deviations as ``(planes, blocks)``; NaN for a block with a gap."""
    planes = images.real.reshape(-1, *images.shape[-2:])
    stride = BLOCK * (1 + planes.shape[1] // (BLOCK * _MOST_ROWS))
    blocks = planes.unfold(1, BLOCK, stride).unfold(2, BLOCK, BLOCK).flatten(3).flatten(1, 2)
    means = blocks.mean(2)
    deviations = torch.linalg.vector_norm(blocks - means[..., None], dim=2) / BLOCK
    return means.cpu().numpy(), deviations.cpu().numpy()
