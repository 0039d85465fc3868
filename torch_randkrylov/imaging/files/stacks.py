"""Stacks of projections that are read a few rows at a time."""

import dataclasses
import re
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import tifffile

from .arrays import Wanted, npy_header
from .checks import FileError, note, reading, require_sane_size
from .images import IMAGE_SUFFIXES, read_grey
from .tiff import strict_tifffile

# Where a file has the rows, the angles and the detectors.
PROJECTIONS, SINOGRAMS, ANGLE_COLUMNS = (1, 0, 2), (0, 1, 2), (0, 2, 1)
_FRAME_SUFFIXES = (*IMAGE_SUFFIXES, ".npy", ".fits", ".fit")
_NAMES = {
    "flat": r"flat|white|bright|gain|(?<![a-z])(ff|ob|io|ref|refs|openbeam)(?![a-z])",
    "dark": r"dark|(?<![a-z])(df|di|dc)(?![a-z])",
}

Rows = Sequence[int] | slice


@dataclasses.dataclass(frozen=True)
class Stack:
    """``read(axis, indices)`` gives a part of a 3-D array of ``stored_shape``; axis is 0 or 1."""

    stored_shape: tuple[int, ...]
    read: Callable[[int, list[int]], np.ndarray]
    order: tuple[int, int, int] = PROJECTIONS

    @property
    def shape(self) -> tuple[int, ...]:
        """Rows, angles and detectors."""
        return tuple(self.stored_shape[axis] for axis in self.order)

    def rows(self, indices: Sequence[int]) -> np.ndarray:
        """The sinograms of these rows, which must ascend."""
        return self.read(self.order[0], list(indices)).transpose(self.order)

    def ordered(self, order: tuple[int, int, int]) -> "Stack":
        return dataclasses.replace(self, order=order)


def in_memory(array: np.ndarray) -> Stack:
    return Stack(array.shape, lambda axis, indices: array[(slice(None),) * axis + (indices,)])


def _of_frames(
    shape: tuple[int, ...], frames: Callable[[Sequence[int], Rows], list[np.ndarray]]
) -> Stack:
    def read(axis: int, indices: list[int]) -> np.ndarray:
        return np.stack(frames(range(shape[0]), indices) if axis else frames(indices, slice(None)))

    require_sane_size([shape[0] * shape[2]])
    return Stack(shape, read)


def _contiguous(path: Path, offset: int, shape: tuple[int, ...], dtype: np.dtype) -> Stack:
    size = shape[1] * shape[2] * dtype.itemsize
    if offset + shape[0] * size > path.stat().st_size:
        raise FileError(f"is truncated: its header promises shape {shape}")

    def frames(numbers: Sequence[int], rows: Rows) -> list[np.ndarray]:
        # Mapped frame by frame: the pages of one long mapping would add up as resident memory.
        with reading(path), open(path, "rb") as file:
            mapped = (np.memmap(file, dtype, "r", offset + i * size, shape[1:]) for i in numbers)
            return [np.array(frame[rows]) for frame in mapped]

    return _of_frames(shape, frames)


def _npy_stack(path: Path) -> Stack | None:
    with open(path, "rb") as file:
        shape, is_column_major, dtype = npy_header(file)
        # Three last values may be a grey image stored as RGB.
        if len(shape) != 3 or is_column_major or shape[-1] == 3 or 0 in shape:
            return None
        return _contiguous(path, file.tell(), shape, dtype) if dtype.kind in "iuf" else None


def _tiff_stack(path: Path) -> Stack | None:
    with strict_tifffile(), tifffile.TiffFile(path) as file:
        series = file.series[0]
        page, shape = series.keyframe, series.shape
        is_plain = page.photometric == 1 and page.tags.valueof("Orientation", 1) == 1
        if len(file.series) > 1 or len(shape) != 3 or page.shape != shape[1:] or not is_plain:
            return None
        if series.dataoffset is not None:
            dtype = series.dtype.newbyteorder(file.byteorder)
            return _contiguous(path, series.dataoffset, shape, dtype)
        require_sane_size(shape[1:])

    def frames(numbers: Sequence[int], rows: Rows) -> list[np.ndarray]:
        with reading(path), strict_tifffile(), tifffile.TiffFile(path) as file:
            return [file.asarray(key=i, series=0)[rows] for i in numbers]

    return _of_frames(shape, frames)


def stack_in(path: Path) -> Stack | None:
    """None unless the file is a 3-D array of a kind that can be read in parts."""
    with reading(path):
        with open(path, "rb") as file:
            is_tiff = file.read(2) in (b"II", b"MM")
        if path.suffix.lower() == ".npy":
            return _npy_stack(path)
        return _tiff_stack(path) if is_tiff and path.suffix.lower() in (".tif", ".tiff") else None


def series_name(path: Path) -> str:
    return re.sub(r"\d+", "#", path.name)


def _numbers(path: Path) -> list[int]:
    return [int(digits) for digits in re.findall(r"\d+", path.name)]


def stack_of(paths: Sequence[Path]) -> Stack:
    """One frame from each file. The files of one series are put in the order of their numbers."""
    if len(set(map(series_name, paths))) == 1:
        paths = sorted(paths, key=_numbers)
        steps = np.diff([_numbers(path)[-1:] or [0] for path in paths], axis=0).ravel()
        if len(gaps := np.flatnonzero(steps > 1)) and np.median(steps) == 1:
            note(
                f"{paths[gaps[0]]}: the next number is missing; check that the angles allow for it"
            )
    wanted = Wanted(allow_nan=True)
    if len(shape := read_grey(paths[0], wanted).shape) != 2:
        raise FileError(f"{paths[0]}: has shape {shape}, but a projection is 2-D")

    def frame(path: Path) -> np.ndarray:
        if (values := read_grey(path, wanted)).shape != shape:
            raise FileError(f"{path}: has shape {values.shape}, but {paths[0].name} has {shape}")
        return values

    return _of_frames(
        (len(paths), *shape), lambda numbers, rows: [frame(paths[i])[rows] for i in numbers]
    )


def frames_in(folder: Path) -> list[Path]:
    try:
        visible = (path for path in sorted(folder.iterdir()) if not path.name.startswith("."))
        return [path for path in visible if path.suffix.lower() in _FRAME_SUFFIXES]
    except OSError as error:
        raise FileError(f"{folder}: {error.strerror}") from None


def sorted_by_kind(paths: Sequence[Path], source: Path) -> dict[str, list[Path]]:
    """The ``projections``, and the ``flat`` and ``dark`` fields that their names give away."""
    kinds: dict[str, list[Path]] = {"projections": [], "flat": [], "dark": []}
    is_mixed = len(set(map(series_name, paths))) > 1
    for path in paths:
        named = (kind for kind, words in _NAMES.items() if re.search(words, path.stem.lower()))
        kinds[next(named, "projections") if is_mixed else "projections"].append(path)
    names = sorted(set(map(series_name, kinds["projections"])))
    if not names:
        raise FileError(f"{source}: holds no projections ({', '.join(_FRAME_SUFFIXES)})")
    if len(names) > 1 and source.is_dir():
        raise FileError(
            f"{source}: holds several series ({', '.join(names[:5])}); name the files of one, "
            "and add `stack=True`"
        )
    for kind in _NAMES:
        if found := kinds[kind]:
            note(f"{source}: took {len(found)} file(s) such as {found[0].name} as {kind} fields")
    return kinds
