"""FITS images, with their headers. They need astropy."""

import io
import re
import warnings
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ... import __version__
from .checks import FileError, note, require_sane_size
from .picture import Picture

SUFFIXES: tuple[str, ...] = (".fits", ".fit", ".fts")
# These describe the stored values, and are false of new ones.
_STALE_CARDS = ("BSCALE", "BZERO", "BLANK", "DATAMIN", "DATAMAX", "CHECKSUM", "DATASUM")


def stem_if_fits(path: Path) -> str | None:
    found = re.fullmatch(r"(.*)\.(fits|fit|fts)(\.gz|\.fz)?", path.name, re.I | re.S)
    return found[1] if found else None


def astropy_fits(path: Path) -> Any:
    try:
        from astropy.io import fits
    except ModuleNotFoundError:
        raise FileError(f"{path}: FITS needs astropy: pip install astropy") from None
    return fits


def _chosen_unit(units: Any, path: Path, asked: str | None, flag: str) -> int:
    images = {i: unit for i, unit in enumerate(units) if unit.is_image and unit.shape}
    listed = ", ".join(f"{i} ({unit.name})" for i, unit in images.items()) or "none"
    wanted = (asked or "SCI").upper()
    named = [i for i, unit in images.items() if wanted in (str(i), unit.name.upper())]
    if not images or (asked and not named):
        what = f"image {asked!r}" if asked else "image"
        raise FileError(f"has no {what}; its images are {listed}: choose with {flag}")
    if len(named) > 1 or (len(images) > 1 and not asked):
        note(f"{path}: took image {(named or [*images])[0]} of {listed}; {flag} takes another")
    return (named or [*images])[0]


def read_fits(path: Path, asked: str | None, flag: str) -> tuple[np.ndarray, tuple[Any, ...]]:
    """The values, without axes of length 1, and the headers from the primary one to their own."""
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*may have been truncated")
        units = astropy_fits(path).open(path, memmap=False, lazy_load_hdus=False)
    with units:
        index = _chosen_unit(units, path, asked, flag)
        require_sane_size(units[index].shape)
        values = units[index].data
        headers = tuple(units[i].header.copy() for i in sorted({0, index}))
    return (values.squeeze() if values.ndim > 2 else values), headers


def write_fits(file: BinaryIO, picture: Picture, path: Path) -> None:
    fits, values = astropy_fits(path), picture.values
    values = values if picture.blanks is None else np.where(picture.blanks, np.nan, values)
    headers = [header.copy() for header in picture.fits_headers] or [fits.Header()]
    if axes := headers[-1].get("NAXIS"):
        values = values.reshape([headers[-1][f"NAXIS{axis}"] for axis in range(axes, 0, -1)])
    if values.dtype.kind == "c":
        raise FileError(f"{path} cannot hold complex values; write .npy")
    for header in headers:
        for name in _STALE_CARDS:
            header.remove(name, ignore_missing=True, remove_all=True)
    headers[-1].add_history(f"Reconstructed by randkrylov {__version__}")
    units = [fits.PrimaryHDU(values if len(headers) == 1 else None, headers[0])]
    units += [fits.ImageHDU(values, header) for header in headers[1:]]
    if "EXTEND" in headers[0]:
        units[0].header["EXTEND"] = True
    # Old headers often break the standard in small ways, which is no reason to lose a result.
    fits.HDUList(units).writeto(encoded := io.BytesIO(), output_verify="silentfix+ignore")
    file.write(encoded.getbuffer())
