"""What a result takes over from its input, beside the pixels: calibration and EXIF."""

import contextlib
import io
import re
import struct
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import tifffile
from PIL import Image, TiffImagePlugin

ORIENTATION = 274
# GDAL's tag for the value of pixels that have none.
NO_DATA = 42113
_IMAGEJ_TAGS = (50838, 50839)
# Make, Model, DateTime, Artist and Copyright; and the directories of exposure and of position.
_PHOTOGRAPHERS_TAGS, _DIRECTORIES = (271, 272, 306, 315, 33432), (34665, 34853)
_INTEROPERABILITY = 40965
_PER_INCH = {2: 1.0, 3: 2.54}
_TIFF_DATA = re.compile(r"<((?:\w+:)?TiffData)\b(?:[^>]*?/>|.*?</\1>)", re.S)


@dataclass(frozen=True)
class Metadata:
    # Pixels per unit along x and y, and TIFF's number for the unit.
    resolution: tuple[Any, Any, int] | None = None
    exif: bytes | None = None
    # ImageJ's or OME's text, and what goes with it. It fits the stored shape and dtype alone.
    description: str | None = None
    byteorder: str = "<"
    colormap: np.ndarray | None = None
    imagej_tags: tuple[Any, ...] = ()

    @property
    def dpi(self) -> tuple[float, float] | None:
        if self.resolution is None or self.resolution[2] not in _PER_INCH:
            return None
        x, y = (v[0] / v[1] if isinstance(v, tuple) else v for v in self.resolution[:2])
        return x * _PER_INCH[self.resolution[2]], y * _PER_INCH[self.resolution[2]]


def _upright(x: Any, y: Any, orientation: int) -> tuple[Any, Any]:
    return (y, x) if orientation in (5, 6, 7, 8) else (x, y)


def of_photograph(image: Image.Image) -> Metadata:
    exif, resolution = image.info.get("exif"), None
    orientation = (tags := image.getexif()).get(ORIENTATION, 1)
    if orientation != 1:
        # The pixels are turned upright, so no viewer must turn them again.
        tags[ORIENTATION] = 1
        exif = tags.tobytes()
    if (dpi := image.info.get("dpi")) and min(dpi) > 0:
        resolution = *_upright(float(dpi[0]), float(dpi[1]), orientation), 2
    return Metadata(resolution, exif and b"Exif\0\0" + exif.removeprefix(b"Exif\0\0"))


def _exif_of_tiff(path: Path) -> bytes | None:
    own, kept = Image.Exif(), Image.Exif()
    with open(path, "rb") as file, contextlib.suppress(SyntaxError, struct.error):
        own.load_from_fp(file)
        kept.update({tag: own[tag] for tag in _PHOTOGRAPHERS_TAGS if tag in own})
        kept.update({tag: _directory(own, tag) for tag in _DIRECTORIES if tag in own})
    return kept.tobytes() if kept else None


def _directory(exif: Image.Exif, tag: int) -> dict[int, Any]:
    return {key: value for key, value in exif.get_ifd(tag).items() if key != _INTEROPERABILITY}


def _for_one_file(xml: str, planes: int) -> str:
    """OME-XML says where each plane lies, and by which name, so that must not be copied."""
    first = _TIFF_DATA.search(xml)
    if first is None:
        return xml
    whole = f'<{first[1]} IFD="0" PlaneCount="{planes}"/>'
    xml = xml[: first.start()] + whole + _TIFF_DATA.sub("", xml[first.end() :])
    return re.sub(r'\sUUID="[^"]*"', "", xml, count=1)


def of_tiff(path: Path, file: tifffile.TiffFile, is_as_stored: bool) -> Metadata:
    series = file.series[0]
    page, tags, resolution = series.keyframe, series.keyframe.tags, None
    x, y = tags.valueof("XResolution"), tags.valueof("YResolution")
    if x and y and all((*x, *y)) and (x, y) != ((1, 1), (1, 1)):
        resolution = *_upright(x, y, tags.valueof(ORIENTATION, 1)), int(page.resolutionunit)
    has_exif = any(tag in tags for tag in (*_PHOTOGRAPHERS_TAGS, *_DIRECTORIES))
    exif = _exif_of_tiff(path) if has_exif and not file.is_bigtiff else None
    if not (is_as_stored and series.kind in ("imagej", "ome")):
        return Metadata(resolution, exif)
    description, extra = page.description, []
    if series.kind == "ome":
        description = _for_one_file(description, series.size // page.size)
    for tag in filter(None, map(tags.get, _IMAGEJ_TAGS)):
        file.filehandle.seek(tag.valueoffset)
        extra.append(
            (tag.code, tag.dtype, tag.count, file.filehandle.read(tag.valuebytecount), True)
        )
    return Metadata(resolution, exif, description, file.byteorder, page.colormap, tuple(extra))


def tiff_options(metadata: Metadata) -> dict[str, Any]:
    """For ``tifffile.imwrite``; ``append_exif`` must follow it."""
    options: dict[str, Any] = {
        "extratags": list(metadata.imagej_tags),
        "byteorder": metadata.byteorder,
    }
    if metadata.resolution:
        options |= {"resolution": metadata.resolution[:2], "resolutionunit": metadata.resolution[2]}
    if metadata.description:
        options |= {"description": metadata.description.encode(), "metadata": None, "ome": False}
    exif = _parsed(metadata)
    for tag in filter(exif.get, _PHOTOGRAPHERS_TAGS):
        options["extratags"].append(
            (tag, "s", 0, str(exif[tag]).encode("latin-1", "replace"), True)
        )
    # tifffile writes no pointer to a directory, so the unused number before each holds its place.
    options["extratags"] += [(tag - 1, "I", 1, 0, True) for tag in _DIRECTORIES if tag in exif]
    return options


def append_exif(file: BinaryIO, metadata: Metadata) -> None:
    exif, order = _parsed(metadata), metadata.byteorder
    for tag in (tag for tag in _DIRECTORIES if tag in exif):
        file.seek(0)
        with tifffile.TiffFile(file) as written:
            place, is_big = written.pages.first.tags[tag - 1], written.is_bigtiff
        if is_big:
            return
        prefix = b"II" if order == "<" else b"MM"
        directory = TiffImagePlugin.ImageFileDirectory_v2(prefix=prefix, group=tag)
        directory.update(_directory(exif, tag))
        file.write(b"\0" * (file.seek(0, io.SEEK_END) % 2))
        start = file.tell()
        file.write(directory.tobytes(start))
        for offset, form, value in ((place.offset, "H", tag), (place.valueoffset, "I", start)):
            file.seek(offset)
            file.write(struct.pack(order + form, value))


def _parsed(metadata: Metadata) -> Image.Exif:
    exif = Image.Exif()
    if metadata.exif:
        exif.load(metadata.exif)
    return exif
