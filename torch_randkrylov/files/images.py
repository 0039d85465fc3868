"""Reading images, stacks and point spread functions."""

import contextlib
import dataclasses
import logging
import logging.handlers
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
import scipy.sparse
import tifffile
from PIL import Image

from .arrays import Wanted, read_array
from .checks import FileError, note, reading, require_numbers, require_sane_size
from .fits import read_fits, stem_if_fits
from .picture import Picture

IMAGE_SUFFIXES = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp", ".webp", ".pgm")
_PILLOW_FORMATS = ("PNG", "JPEG", "BMP", "WEBP", "PPM")
_TIFF_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_ORIENTATION = 274
_PNG_DEPTH_AT = 24


def _upright(picture: Picture, orientation: int) -> Picture:
    def turned(array: np.ndarray) -> np.ndarray:
        array = array.swapaxes(-1, -2) if orientation in (5, 6, 7, 8) else array
        array = array[..., ::-1] if orientation in (2, 3, 6, 7) else array
        return array[..., ::-1, :] if orientation in (3, 4, 7, 8) else array

    alpha = None if picture.alpha is None else turned(picture.alpha)
    return dataclasses.replace(picture, values=turned(picture.values), alpha=alpha)


def _read_with_pillow(path: Path, start: bytes) -> Picture:
    # The size limit is checked here instead; Pillow's own would refuse large photographs.
    Image.MAX_IMAGE_PIXELS = None
    with Image.open(path, formats=_PILLOW_FORMATS) as image:
        require_sane_size([image.height, image.width, len(image.getbands())])
        if image.format == "PNG" and getattr(image, "n_frames", 1) > 1:
            raise FileError("is an animation; save its frames as a TIFF stack")
        image.load()
        profile, mode = image.info.get("icc_profile"), image.mode
        if image.format == "PNG" and start[_PNG_DEPTH_AT] == 16:
            # Pillow would cut 16-bit colour to 8 bits.
            array = imagecodecs.png_decode(path.read_bytes())
        elif mode in ("I", "I;16", "F"):
            array = np.asarray(image).astype(np.float32 if mode == "F" else np.uint16)
        else:
            if mode == "CMYK":
                note(f"{path}: converted from CMYK to RGB, without its colour profile")
                profile = None
            base = "L" if mode in ("1", "L", "LA") else "RGB"
            array = np.asarray(image.convert(base + "A" * image.has_transparency_data))
        has_alpha = array.ndim == 3 and array.shape[2] in (2, 4)
        picture = Picture.from_file_order(array, "YXS"[: array.ndim], has_alpha, profile)
        return _upright(picture, image.getexif().get(_ORIENTATION, 1))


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


def _read_tiff(path: Path) -> Picture:
    with strict_tifffile(), tifffile.TiffFile(path) as file:
        parts = [each for each in file.series if not each.keyframe.is_reduced] or file.series
        if len({(each.shape, each.dtype) for each in parts}) > 1:
            raise FileError("holds images of different sizes; save the wanted one by itself")
        page, axes = parts[0].keyframe, parts[0].axes
        require_sane_size([len(parts), *parts[0].shape] if len(parts) > 1 else parts[0].shape)
        if page.compression == 1 and parts[0].nbytes > 8 * path.stat().st_size:
            raise FileError(f"is truncated: its header promises shape {parts[0].shape}")
        array = parts[0].asarray()
        if len(parts) > 1:
            array, axes = np.stack([array, *(each.asarray() for each in parts[1:])]), "Z" + axes
        kept = [i for i, axis in enumerate(axes) if array.shape[i] > 1 or axis in "YX"]
        array, axes = array.reshape([array.shape[i] for i in kept]), "".join(axes[i] for i in kept)
        kind = tifffile.PHOTOMETRIC(page.photometric).name
        if kind == "PALETTE":
            array, axes = _through_palette(array, page.colormap), axes + "S"
        elif kind not in ("MINISBLACK", "MINISWHITE", "RGB", "YCBCR"):
            raise FileError(f"is a {kind} TIFF; convert it to grey or RGB")
        has_alpha = "S" in axes and len(page.extrasamples) == 1 and page.extrasamples[0] != 0
        array = array.astype(np.uint8) * 255 if array.dtype == bool else array
        picture = Picture.from_file_order(
            array, axes, has_alpha, page.iccprofile, kind == "MINISWHITE"
        )
        return _upright(picture, int(page.tags.valueof(_ORIENTATION, 1)))


def _through_palette(indices: np.ndarray, colormap: Any) -> np.ndarray:
    colours = colormap.T >> 8 if colormap.max() > 255 else colormap.T
    return colours.astype(np.uint8)[indices]


def read_picture(path: Path, wanted: Wanted) -> Picture:
    """An image file, or any array file that holds an image. Only FITS may have blank pixels."""
    with reading(path):
        if stem_if_fits(path) is not None:
            values, headers = read_fits(path, wanted.variable, wanted.flag)
            require_numbers(values, allow_nan=np.isfinite(values).any())
            picture = Picture.from_array(values, may_be_colour=False)
            return dataclasses.replace(picture, fits_headers=headers)
        if path.suffix.lower() not in IMAGE_SUFFIXES:
            return Picture.from_array(read_values(path, wanted))
        with open(path, "rb") as file:
            start = file.read(32)
        picture = (
            _read_tiff(path) if start.startswith(_TIFF_MARKS) else _read_with_pillow(path, start)
        )
        require_numbers(picture.values, wanted.allow_nan)
        return picture


def read_grey(path: Path, wanted: Wanted) -> np.ndarray:
    """One value per pixel, for what may be stored as RGB without being colour."""
    if path.suffix.lower() not in IMAGE_SUFFIXES:
        array = read_values(path, wanted)
        is_grey_as_rgb = array.ndim == 3 and array.shape[2] == 3 and (array == array[..., :1]).all()
        return array[..., 0] if is_grey_as_rgb else array
    picture = read_picture(path, wanted)
    if picture.alpha is not None and picture.alpha.min() != picture.alpha.max():
        raise FileError(f"{path}: is partly transparent, so its values are unclear; flatten it")
    if not picture.has_channels:
        return picture.values
    if (picture.values != picture.values[0]).any():
        note(f"{path}: its colour channels differ, and were averaged")
    return picture.values.mean(0)


def read_values(path: Path, wanted: Wanted) -> np.ndarray:
    """A dense array from a file of any type."""
    if path.suffix.lower() in IMAGE_SUFFIXES:
        return read_grey(path, wanted)
    array = read_array(path, wanted)
    if scipy.sparse.issparse(array):
        with reading(path):
            require_sane_size(array.shape)
        return array.toarray()
    return array


def read_psf(path: Path, wanted: Wanted) -> np.ndarray:
    """A 2-D or 3-D PSF, with its values as they are stored."""
    psf = np.atleast_2d(read_grey(path, wanted))
    if psf.ndim > 3 or psf.dtype.kind == "c":
        raise FileError(f"{path}: a PSF must be real and 2-D or 3-D, not {psf.dtype} {psf.shape}")
    psf = psf.astype(np.float64)
    if not psf.any():
        raise FileError(f"{path}: the PSF is all zeros")
    return psf[0] if psf.ndim == 3 and len(psf) == 1 else psf
