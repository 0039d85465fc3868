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
# Extensions without which a header's coordinates cannot be loaded.
_DISTORTIONS = ("WCSDVARR", "D2IMARR")


def stem_if_fits(path: Path) -> str | None:
    found = re.fullmatch(r"(.*)\.(fits|fit|fts)(\.gz|\.fz)?", path.name, re.I | re.S)
    return found[1] if found else None


def astropy_fits(path: Path) -> Any:
    try:
        from astropy.io import fits
    except ModuleNotFoundError:
        raise FileError(f"{path}: FITS needs astropy: pip install astropy") from None
    return fits


def _images(units: Any) -> dict[int, Any]:
    found = {i: unit for i, unit in enumerate(units) if unit.is_image and unit.shape}
    return {i: unit for i, unit in found.items() if unit.name not in _DISTORTIONS}


def _named(images: dict[int, Any], asked: str | None) -> list[int]:
    wanted = (asked or "SCI").upper()
    return [i for i, unit in images.items() if wanted in (str(i), unit.name.upper())]


def _chosen_unit(units: Any, path: Path, asked: str | None, flag: str) -> int:
    named = _named(images := _images(units), asked)
    listed = ", ".join(f"{i} ({unit.name})" for i, unit in images.items()) or "none"
    if not images or (asked and not named):
        what = f"image {asked!r}" if asked else "image"
        raise FileError(f"has no {what}; its images are {listed}: choose with {flag}")
    if len(named) > 1 or (len(images) > 1 and not asked):
        note(f"{path}: took image {(named or [*images])[0]} of {listed}; {flag} takes another")
    return (named or [*images])[0]


def read_header(path: Path, asked: str | None) -> Any:
    """Of the image that ``read_fits`` takes."""
    with astropy_fits(path).open(path) as units:
        images = _images(units)
        return units[(_named(images, asked) or [*images])[0]].header


def _masked(units: Any, image: Any) -> np.ndarray | None:
    """By an extension MASK, as astropy writes it."""
    masks = (u for u in _images(units).values() if u.name == "MASK" and u.ver == image.ver)
    mask = next((each for each in masks if each is not image and each.shape == image.shape), None)
    return None if mask is None else mask.data != 0


def read_fits(path: Path, asked: str | None, flag: str) -> Picture:
    """Without axes of length 1, and with the headers from the primary one to the image's own."""
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*may have been truncated")
        units = astropy_fits(path).open(path, memmap=False, lazy_load_hdus=False)
    with units:
        image = units[index := _chosen_unit(units, path, asked, flag)]
        require_sane_size(image.shape)
        values, blanks = image.data, _masked(units, image)
        headers = tuple(units[i].header.copy() for i in sorted({0, index}))
        needed = {*_DISTORTIONS, *(str(name).upper() for name in image.header["PS*_0*"].values())}
        tables = tuple(unit.copy() for unit in units[1:] if unit.name.upper() in needed)
    values = values.squeeze() if values.ndim > 2 else values
    blanks = None if blanks is None else blanks.reshape(values.shape)
    return Picture(values, "", fits_headers=headers, fits_tables=tables, blanks=blanks)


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
    units += picture.fits_tables
    if "EXTEND" in headers[0]:
        units[0].header["EXTEND"] = True
    # Old headers often break the standard in small ways, which is no reason to lose a result.
    fits.HDUList(units).writeto(encoded := io.BytesIO(), output_verify="silentfix+ignore")
    file.write(encoded.getbuffer())
