"""Writing a volume a few slices at a time."""

import contextlib
import math
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import tifffile

from .atomic import replacing
from .output import format_of, note_a_lost_size, tiff_calibration
from .units import PixelSize

# Beyond this a TIFF's 32-bit offsets may not reach.
_LARGE_TIFF = 2**32 - 2**25


def is_streamed(path: Path) -> bool:
    """Other formats get the whole volume at the end."""
    return format_of(path) in ("tiff", "npy")


def mapped_volume(path: Path) -> np.ndarray:
    """Of a file that was streamed. A change to it stays in memory."""
    return np.load(path, "c") if format_of(path) == "npy" else tifffile.memmap(path, mode="c")


def holds_volumes(path: Path | None) -> bool:
    return path is None or format_of(path) not in ("png", "jpeg", "text")


@contextlib.contextmanager
def writing_slices(
    path: Path, shape: tuple[int, ...], dtype: np.dtype, size: PixelSize | None
) -> Iterator[Callable[[np.ndarray], object]]:
    """Gives a function that appends slices. The file gets its name once it is whole."""
    note_a_lost_size(path, size)
    with replacing(path) as file:
        if format_of(path) == "npy":
            header = {"descr": dtype.str, "fortran_order": False, "shape": shape}
            np.lib.format.write_array_header_1_0(file, header)
        else:
            options = tiff_calibration(size, dtype, "ZYX")
            if math.prod(shape) * dtype.itemsize > _LARGE_TIFF:
                # ImageJ's own large files have a single directory, and are no BigTIFF.
                options["truncate" if options.get("imagej") else "bigtiff"] = True
            start, _ = tifffile.imwrite(
                file,
                shape=shape,
                dtype=dtype,
                photometric="minisblack",
                returnoffset=True,
                **options,
            )
            file.seek(start)
        yield lambda slices: file.write(np.ascontiguousarray(slices, dtype).data)
