"""How far apart an image file says that its pixels are."""

import contextlib
import math
import re
from pathlib import Path
from typing import Any

import tifffile

from . import mrc
from .checks import reading
from .fits import read_header, stem_if_fits
from .sources import Source
from .tiff import MARKS
from .units import Length, Sampling, length_in

# In arcseconds.
_PLATE_SCALES = ("PIXELSCL", "PIXSCALE", "SECPIX")


def _of_tiff(file: tifffile.TiffFile) -> Sampling:
    """A bare resolution is meant for printing, so only ImageJ's and OME's count."""
    if file.is_ome:
        pixels = re.search(r"<(?:\w+:)?Pixels\b[^>]*", file.ome_metadata)
        stated = dict(
            re.findall(r"""PhysicalSize(\w+)=["']([^"']*)""", pixels[0] if pixels else "")
        )
        return tuple(
            length_in(float(stated.get(a, 0)), stated.get(f"{a}Unit", "um")) for a in "ZYX"
        )
    if not (stated := file.imagej_metadata or {}).get("unit"):
        return ()
    sizes = [
        stated.get("spacing", 0),
        *(1 / (n or math.inf) for n in file.pages.first.resolution[::-1]),
    ]
    units = (str(stated.get(f"{axis}unit", stated["unit"])) for axis in ("z", "y", ""))
    return tuple(length_in(abs(size), unit) for size, unit in zip(sizes, units, strict=True))


def _of_fits(header: Any) -> Sampling:
    def size(axis: int) -> float:
        if not re.match(r"RA--|DEC-|.{1,2}L(ON|AT|N|T)", str(header.get(f"CTYPE{axis}", ""))):
            return next((header[key] for key in _PLATE_SCALES if key in header), 0)
        column = [header.get(f"CD{row}_{axis}", 0) for row in (1, 2)]
        turned = [
            header.get(f"CDELT{row}", 0) * header.get(f"PC{row}_{axis}", row == axis)
            for row in (1, 2)
        ]
        return 3600 * (math.hypot(*column) or math.hypot(*turned))

    sizes = (size(axis) for axis in (2, 1))
    return tuple(Length(s, "arcsec") if isinstance(s, float) and s > 0 else None for s in sizes)


def sampling_of(path: Source, variable: str | None = None) -> Sampling:
    """Along the last of depth, height and width; None where the file does not say."""
    if not isinstance(path, Path):
        return ()
    with reading(path):
        if mrc.is_mrc(path):
            header = mrc.read_header(path)
            return tuple(header.sampling[place] for place in header.places)
        if stem_if_fits(path) is not None:
            return _of_fits(read_header(path, variable))
        with open(path, "rb") as file:
            if file.read(4) not in MARKS:
                return ()
        # A description that cannot be read is no reason to refuse the pixels.
        with tifffile.TiffFile(path) as tiff, contextlib.suppress(ValueError, TypeError):
            return _of_tiff(tiff)
    return ()
