"""A stored matrix or a projector: whichever is quicker, and fits."""

import numpy as np
import torch

from ..core.memory import available_memory
from ..operators.projector import Projector
from ..operators.rays import RayTracing

# Per slab that a ray crosses: the peak while the matrix is built and transposed.
_BYTES = 44
# Nanoseconds per slab, measured on two cores: to build the matrix, and what it then saves on a
# pair of products. On a batch it saves nothing.
_BUILDING, _SAVED = 220, 2
# Nanoseconds to import Numba and load the kernels.
_STARTING = 1e9


def quicker_kind(
    grid: tuple[int, int],
    starts: np.ndarray,
    ends: np.ndarray,
    pairs: float,
    slices: int,
    device: torch.device,
    cap: float,
) -> type[RayTracing] | type[Projector]:
    """For ``pairs`` of products on each of ``slices``, with at most ``cap`` bytes for a matrix."""
    slabs = float(np.minimum(np.abs(ends - starts).max(-1), max(grid)).sum())
    host = torch.device("cpu")
    size = _BYTES * (slabs + grid[0] * grid[1])
    if size > min(cap, available_memory(host) / 2, available_memory(device) / 2):
        return Projector
    if device != host:
        # There the projector is many tensor operations, and the matrix a single one.
        return RayTracing
    saved = pairs * _SAVED * (slices == 1)
    return RayTracing if slabs * (_BUILDING - saved) < _STARTING else Projector
