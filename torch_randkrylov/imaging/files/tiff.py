"""Reading TIFF files: microscopists' stacks as they are stored, and photographs as they look."""

import contextlib
import dataclasses
import logging
import logging.handlers
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from PIL import Image

from .checks import FileError, note, require_sane_size
from .metadata import NO_DATA, ORIENTATION, of_tiff
from .picture import Picture, frames_of

SUFFIXES = (".tif", ".tiff", ".btf", ".tf2", ".tf8")
MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
# The decoders of these give RGB.
_JPEG = (6, 7, 33007, 34892)
# TIFF's defaults for YCbCr, as fractions: the shares of red, green and blue in the luma, and the
# codes for black and white of each part.
_LUMA, _CODES = (299, 1000, 587, 1000, 114, 1000), (0, 1, 255, 1, 128, 1, 255, 1, 128, 1, 255, 1)


@contextlib.contextmanager
def strict_tifffile() -> Iterator[None]:
    """tifffile logs a broken stack and returns the pages it could read; that must be an error."""
    logger, handler = logging.getLogger("tifffile"), logging.handlers.BufferingHandler(10**6)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
    for record in handler.buffer:
        if re.search(
            "offset|corrupt|failed to re|missing|does not match", record.getMessage(), re.I
        ):
            raise FileError(f"is truncated or damaged ({record.getMessage().split('> ')[-1]})")


def _through_palette(indices: np.ndarray, colormap: Any) -> np.ndarray:
    colours = colormap.T >> 8 if colormap.max() > 255 else colormap.T
    return colours.astype(np.uint8)[indices]


def _white(dtype: np.dtype) -> float:
    return np.iinfo(dtype).max if dtype.kind in "iu" else 1


def _as(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    return (np.rint(values).clip(0, _white(dtype)) if dtype.kind in "iu" else values).astype(dtype)


def _from_ycbcr(samples: np.ndarray, tags: Any) -> np.ndarray:
    def fractions(name: str, default: tuple[int, ...]) -> np.ndarray:
        return np.divide(*np.reshape(tags.valueof(name, default), (-1, 2)).T)

    red, green, blue = fractions("YCbCrCoefficients", _LUMA)
    black, white = fractions("ReferenceBlackWhite", _CODES).reshape(3, 2).T
    y, cb, cr = np.moveaxis((samples - black) * (255, 127, 127) / (white - black), -1, 0)
    r, b = y + cr * (2 - 2 * red), y + cb * (2 - 2 * blue)
    return _as(np.stack([r, (y - red * r - blue * b) / green, b], -1), samples.dtype)


def _as_shown(samples: np.ndarray, page: Any, path: Path) -> np.ndarray:
    """Grey or RGB that is not multiplied by its alpha, for samples in the last dimension."""
    kind, dtype = tifffile.PHOTOMETRIC(page.photometric).name, samples.dtype
    if kind == "YCBCR" and page.compression not in _JPEG and dtype == np.uint8:
        return _from_ycbcr(samples, page.tags)
    if kind == "SEPARATED" and samples.shape[-1] == 4 + len(page.extrasamples):
        note(f"{path}: converted from CMYK to RGB, without its colour profile")
        left = _white(dtype) - samples[..., :4].astype(np.float32)
        rgb = _as(left[..., :3] * left[..., 3:] / _white(dtype), dtype)
        samples = np.concatenate([rgb, samples[..., 4:]], -1)
    elif kind not in ("MINISBLACK", "MINISWHITE", "RGB") and page.compression not in _JPEG:
        raise FileError(f"is a {kind} TIFF of {dtype}; convert it to grey or RGB")
    if page.extrasamples == (tifffile.EXTRASAMPLE.ASSOCALPHA,):
        alpha = samples[..., -1:]
        colours = samples[..., :-1] * np.float32(_white(dtype)) / np.where(alpha == 0, 1, alpha)
        samples = np.concatenate([_as(colours, dtype), alpha], -1)
    return samples


def _pixels(parts: list[Any], path: Path) -> tuple[np.ndarray, str]:
    page, axes = parts[0].keyframe, parts[0].axes
    shape = (len(parts), *parts[0].shape)
    require_sane_size(shape[len(parts) == 1 :], frames_of("Z" + axes, shape))
    if page.compression == 1 and parts[0].nbytes > 8 * path.stat().st_size:
        raise FileError(f"is truncated: its header promises shape {parts[0].shape}")
    array = parts[0].asarray()
    if len(parts) > 1:
        axes = ("Q" if "Z" in axes else "Z") + axes
        array = np.stack([array, *(each.asarray() for each in parts[1:])])
    kept = [i for i, axis in enumerate(axes) if array.shape[i] > 1 or axis in "YX"]
    return array.reshape([array.shape[i] for i in kept]), "".join(axes[i] for i in kept)


def _subsampled(path: Path, file: tifffile.TiffFile) -> Picture:
    """tifffile leaves chroma at a lower resolution to libtiff, which Pillow has."""
    require_sane_size(file.series[0].shape)
    if len(file.pages) > 1:
        raise FileError("is a stack with subsampled chroma; convert it to RGB")
    with Image.open(path, formats=["TIFF"]) as image:
        picture = Picture.from_file_order(np.asarray(image.convert("RGB")), "YXS")
    return dataclasses.replace(picture, metadata=of_tiff(path, file, False))


def read_tiff(path: Path) -> Picture:
    with strict_tifffile(), tifffile.TiffFile(path) as file:
        parts = [each for each in file.series if not each.keyframe.is_reduced] or file.series
        if len({(each.shape, each.dtype) for each in parts}) > 1:
            raise FileError("holds images of different sizes; save the wanted one by itself")
        page = parts[0].keyframe
        kind = tifffile.PHOTOMETRIC(page.photometric).name
        if page.is_subsampled and page.compression not in _JPEG and kind == "YCBCR":
            return _subsampled(path, file)
        stored, axes = _pixels(parts, path)
        array, is_scientific = stored, parts[0].kind in ("imagej", "ome")
        if kind == "PALETTE":
            # To ImageJ the table only says how to show the intensities.
            if not is_scientific:
                array, axes = _through_palette(array, page.colormap), axes + "S"
        elif isinstance(page.bitspersample, int) and page.bitspersample < 8:
            array = _as(array * (255 / (2**page.bitspersample - 1)), np.dtype(np.uint8))
        if kind != "PALETTE" and "S" in axes:
            samples = np.moveaxis(array, axes.index("S"), -1)
            if (shown := _as_shown(samples, page, path)) is not samples:
                array = np.moveaxis(shown, -1, axes.index("S"))
        elif kind not in ("PALETTE", "MINISBLACK", "MINISWHITE", "YCBCR"):
            raise FileError(f"is a {kind} TIFF; convert it to grey or RGB")
        has_alpha = "S" in axes and len(page.extrasamples) == 1 and page.extrasamples[0] != 0
        profile = None if kind == "SEPARATED" else page.iccprofile
        picture = Picture.from_file_order(array, axes, has_alpha, profile, kind == "MINISWHITE")
        orientation = int(page.tags.valueof(ORIENTATION, 1))
        is_as_stored = array is stored and len(file.series) == 1 and orientation < 5
        if is_scientific and not is_as_stored:
            note(f"{path}: its ImageJ or OME description does not fit the result, and is left out")
        metadata = of_tiff(path, file, is_as_stored)
        usual = "nan" if array.dtype.kind == "f" else None
        no_data = None if (mark := page.tags.valueof(NO_DATA, usual)) is None else float(mark)
        return dataclasses.replace(picture.upright(orientation), metadata=metadata, no_data=no_data)
