"""MRC files, as electron microscopes write them. They need mrcfile."""

import re
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .checks import FileError, require_sane_size
from .units import Length, Sampling

# IMOD marks its files with this number, and the flags after it say whether bytes have a sign.
_IMOD_STAMP, _IMOD_AT = 1146047817, 152
# SerialEM gives the bytes of each section's record here, and then what a record holds.
_RECORDS_AT = 128


class Header(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype
    offset: int
    # Where z, y and x are among the stored axes.
    places: tuple[int, ...]
    # Along the stored axes.
    sampling: Sampling
    degrees: np.ndarray | None


def is_mrc(path: Path) -> bool:
    return bool(re.fullmatch(r"\.(mrcs?|st|ali|rec)", path.suffix, re.I))


def _word(file: Any, offset: int, kind: str) -> int:
    order = file.header.mode.dtype.byteorder
    return int(np.frombuffer(file.header.tobytes(), order + kind, 1, offset)[0])


def _degrees(file: Any, count: int) -> np.ndarray | None:
    kind, angles = bytes(file.header.exttyp), np.zeros(1)
    size, flags = (_word(file, _RECORDS_AT + n, "i2") for n in (0, 2))
    if kind.startswith(b"FEI") and (records := file.indexed_extended_header) is not None:
        angles = records["Alpha tilt"][:count].astype(float)
    elif kind == b"SERI" and flags & 1 and 0 < size * count <= file.header.nsymbt:
        order = file.header.mode.dtype.byteorder
        angles = np.ndarray(count, order + "i2", file.extended_header.tobytes(), 0, size) / 100
    return angles if np.ptp(angles) > 0 else None


def read_header(path: Path) -> Header:
    try:
        import mrcfile
    except ModuleNotFoundError:
        raise FileError("MRC needs mrcfile: pip install mrcfile") from None
    # Many programs leave out the format's marks, so its sizes are checked instead.
    with warnings.catch_warnings(action="ignore"), mrcfile.open(path, "r", True, True) as file:
        it = file.header
        shape, axes = (int(it.nz), int(it.ny), int(it.nx)), [it.maps, it.mapr, it.mapc]
        try:
            dtype = mrcfile.utils.data_dtype_from_header(it)
        except ValueError:
            raise FileError(f"has the MRC mode {it.mode}; convert it to 16 or 32 bits") from None
        offset = it.nbytes + int(it.nsymbt)
        if (
            min(shape) < 1
            or offset + np.prod(shape, dtype=float) * dtype.itemsize > path.stat().st_size
        ):
            raise FileError(f"is truncated: its header promises shape {shape}")
        is_imod = _word(file, _IMOD_AT, "i4") == _IMOD_STAMP
        if dtype == np.int8 and (
            not _word(file, _IMOD_AT + 4, "i4") & 1 if is_imod else it.dmax > 127
        ):
            dtype = np.dtype(np.uint8)
        axes = list(map(int, axes)) if sorted(axes) == [1, 2, 3] else [3, 2, 1]
        sizes = [float(file.voxel_size["xyz"[axis - 1]]) for axis in axes]
        # In ångström. Both 0 and 1 are written where the size is not known.
        sampling = tuple(Length(s / 10, "nm") if 0 < s < np.inf and s != 1 else None for s in sizes)
        places = tuple(axes.index(axis) for axis in (3, 2, 1))
        return Header(shape, dtype, offset, places, sampling, _degrees(file, shape[0]))


def read_mrc(path: Path) -> np.ndarray:
    """As ``(z, y, x)``, or one image."""
    require_sane_size((it := read_header(path)).shape)
    values = np.fromfile(path, it.dtype, int(np.prod(it.shape)), offset=it.offset)
    values = values.reshape(it.shape).transpose(it.places)
    return values[0] if len(values) == 1 else values
