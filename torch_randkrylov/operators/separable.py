"""Convolution with a PSF that is a product of 1-D ones, as banded matrix products.

The boundary is folded into the matrices, so nothing is padded. The products write into slices of
their result, which autograd cannot follow.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..core.tensors import Shape
from .boundaries import source_of

_TILE = 64
# Beyond this the FFT is faster.
_LONGEST_KERNEL = 64


class _Tile(NamedTuple):
    rows: slice
    columns: slice
    matrix: Tensor
    # A wrapped boundary gives the same rows a second range of columns.
    adds: bool


def separate(psf: Tensor) -> list[tuple[float, ...]] | None:
    """The 1-D kernels whose outer product is ``psf`` to rounding, if there are any."""
    values = psf.detach().double().numpy()
    peak = np.unravel_index(np.abs(values).argmax(), values.shape)
    if values[peak] == 0 or max(values.shape) > _LONGEST_KERNEL:
        return None
    lines = [values[(*peak[:d], slice(None), *peak[d + 1 :])] for d in range(values.ndim)]
    kernels = [lines[0], *(line / values[peak] for line in lines[1:])]
    mismatch = np.abs(functools.reduce(np.multiply.outer, kernels) - values).sum()
    is_product = mismatch <= 4 * torch.finfo(psf.dtype).eps * np.abs(values).sum()
    return [tuple(kernel) for kernel in kernels] if is_product else None


def _tiles(
    rows: np.ndarray, columns: np.ndarray, values: np.ndarray, count: int, dtype: torch.dtype
) -> list[_Tile]:
    tiles = []
    for first in range(0, count, _TILE):
        own, height = (rows >= first) & (rows < first + _TILE), min(_TILE, count - first)
        used = np.unique(columns[own])
        for number, run in enumerate(np.split(used, np.flatnonzero(np.diff(used) > _TILE) + 1)):
            span = slice(int(run[0]), int(run[-1]) + 1)
            inside = own & (columns >= span.start) & (columns < span.stop)
            matrix = np.zeros((height, span.stop - span.start))
            np.add.at(matrix, (rows[inside] - first, columns[inside] - span.start), values[inside])
            tiles.append(
                _Tile(
                    slice(first, first + height),
                    span,
                    torch.from_numpy(matrix).to(dtype),
                    number > 0,
                )
            )
    return tiles


# Keyed by the kernel's values, so it cannot go stale.
@functools.lru_cache(maxsize=16)
def _banded(
    kernel: tuple[float, ...], size: int, boundary: str, dtype: torch.dtype
) -> tuple[list[_Tile], list[_Tile]]:
    """One axis's matrix and its transpose."""
    length = len(kernel)
    count, lead = (size - length + 1, length - 1) if boundary == "valid" else (size, length // 2)
    rows, taps = (grid.ravel() for grid in np.mgrid[:count, :length])
    columns, values = rows + lead - taps, np.array(kernel)[taps]
    if boundary in ("zero", "valid"):
        inside = (columns >= 0) & (columns < size)
        rows, columns, values = rows[inside], columns[inside], values[inside]
    else:
        columns = source_of(torch.from_numpy(columns), size, boundary).numpy()
    return _tiles(rows, columns, values, count, dtype), _tiles(columns, rows, values, size, dtype)


def _along(x: Tensor, dim: int, tiles: list[_Tile]) -> Tensor:
    shape = list(x.shape)
    shape[dim] = tiles[-1].rows.stop
    result = x.new_empty(shape)
    outer = math.prod(shape[:dim])
    source, target = x.reshape(outer, x.shape[dim], -1), result.view(outer, shape[dim], -1)
    for rows, columns, matrix, adds in tiles:
        if dim == -1:
            target[:, rows, 0].addmm_(source[:, columns, 0], matrix.T, beta=adds)
        else:
            target[:, rows].baddbmm_(matrix.expand(outer, -1, -1), source[:, columns], beta=adds)
    return result


class SeparableConvolution:
    def __init__(
        self, kernels: list[tuple[float, ...]], image: Shape, boundary: str, dtype: torch.dtype
    ) -> None:
        pairs = zip(kernels, image, strict=True)
        self.axes = [_banded(kernel, size, boundary, dtype) for kernel, size in pairs]

    def apply(self, x: Tensor, adjoint: bool) -> Tensor:
        for dim, tiles in enumerate(self.axes, -len(self.axes)):
            x = _along(x, dim, tiles[adjoint])
        return x
