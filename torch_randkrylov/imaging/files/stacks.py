"""Stacks of projections that are read a few rows at a time."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np
import tifffile

from .arrays import npy_header
from .checks import FileError, reading, require_sane_size
from .metadata import NO_DATA
from .tiff import SUFFIXES as TIFF_SUFFIXES
from .tiff import strict_tifffile

# Where a file has the rows, the angles and the detectors.
Order = tuple[int, int, int]
PROJECTIONS, SINOGRAMS, ANGLE_COLUMNS = (1, 0, 2), (0, 1, 2), (0, 2, 1)


@dataclasses.dataclass(frozen=True)
class Stack:
    """``read(axis, indices)`` gives a part of a 3-D array of ``stored_shape``."""

    stored_shape: tuple[int, ...]
    read: Callable[[int, list[int]], np.ndarray]
    order: Order = PROJECTIONS
    # Are the rows stored in reverse, and are the detectors?
    mirrored: tuple[bool, bool] = (False, False)

    @property
    def shape(self) -> tuple[int, ...]:
        """Rows, angles and detectors."""
        return tuple(self.stored_shape[axis] for axis in self.order)

    def _upright(self, stored: np.ndarray) -> np.ndarray:
        down, right = (-1 if is_mirrored else 1 for is_mirrored in self.mirrored)
        return stored.transpose(self.order)[::down, :, ::right]

    def rows(self, indices: Sequence[int]) -> np.ndarray:
        """The sinograms of these rows, which must ascend."""
        stored = [self.shape[0] - 1 - i for i in indices][::-1] if self.mirrored[0] else indices
        return self._upright(self.read(self.order[0], list(stored)))

    def frames(self, indices: Sequence[int]) -> np.ndarray:
        """All rows at these of the angles, which must ascend."""
        return self._upright(self.read(self.order[1], list(indices)))

    def ordered(self, order: Order) -> "Stack":
        return dataclasses.replace(self, order=order)


def in_memory(array: np.ndarray) -> Stack:
    return Stack(array.shape, lambda axis, indices: array[(slice(None),) * axis + (indices,)])


def with_gaps(stack: Stack, is_gap: np.ndarray) -> Stack:
    """With NaN where ``is_gap``, which broadcasts against the stored array."""
    gaps = in_memory(np.broadcast_to(is_gap, stack.stored_shape))

    def read(axis: int, indices: list[int]) -> np.ndarray:
        return np.where(gaps.read(axis, indices), np.float32("nan"), stack.read(axis, indices))

    return dataclasses.replace(stack, read=read)


def of_frames(
    shape: tuple[int, ...], frames: Callable[[Sequence[int]], Iterator[np.ndarray]]
) -> Stack:
    def read(axis: int, indices: list[int]) -> np.ndarray:
        part = (slice(None),) * (axis - 1) + (indices,) if axis else ...
        return np.stack([np.array(f[part]) for f in frames(range(shape[0]) if axis else indices)])

    require_sane_size([shape[0] * shape[2]])
    return Stack(shape, read)


def contiguous(path: Path, offset: int, shape: tuple[int, ...], dtype: np.dtype) -> Stack:
    size = shape[1] * shape[2] * dtype.itemsize
    if offset + shape[0] * size > path.stat().st_size:
        raise FileError(f"is truncated: its header promises shape {shape}")

    def frames(numbers: Sequence[int]) -> Iterator[np.ndarray]:
        # Mapped frame by frame: the pages of one long mapping would add up as resident memory.
        with reading(path), open(path, "rb") as file:
            yield from (np.memmap(file, dtype, "r", offset + i * size, shape[1:]) for i in numbers)

    return of_frames(shape, frames)


def _npy_stack(path: Path) -> Stack | None:
    with open(path, "rb") as file:
        shape, is_column_major, dtype = npy_header(file)
        # Three last values may be a grey image stored as RGB.
        if len(shape) != 3 or is_column_major or shape[-1] == 3 or 0 in shape:
            return None
        return contiguous(path, file.tell(), shape, dtype) if dtype.kind in "iuf" else None


def _tiff_stack(path: Path) -> Stack | None:
    with strict_tifffile(), tifffile.TiffFile(path) as file:
        series = file.series[0]
        page, shape = series.keyframe, series.shape
        is_plain = page.photometric == 1 and page.tags.valueof("Orientation", 1) == 1
        is_plain &= NO_DATA not in page.tags
        if len(file.series) > 1 or len(shape) != 3 or page.shape != shape[1:] or not is_plain:
            return None
        if series.dataoffset is not None:
            dtype = series.dtype.newbyteorder(file.byteorder)
            return contiguous(path, series.dataoffset, shape, dtype)
        require_sane_size(shape[1:])

    def frames(numbers: Sequence[int]) -> Iterator[np.ndarray]:
        with reading(path), strict_tifffile(), tifffile.TiffFile(path) as file:
            yield from (file.asarray(key=i, series=0) for i in numbers)

    return of_frames(shape, frames)


def stack_in(path: Path) -> Stack | None:
    """None unless the file is a 3-D array of a kind that can be read in parts."""
    with reading(path):
        with open(path, "rb") as file:
            is_tiff = file.read(2) in (b"II", b"MM")
        if path.suffix.lower() == ".npy":
            return _npy_stack(path)
        return _tiff_stack(path) if is_tiff and path.suffix.lower() in TIFF_SUFFIXES else None
