"""Reading images, stacks and point spread functions."""

import dataclasses
import math
import re
from pathlib import Path

import imagecodecs
import numpy as np
import scipy.sparse
from PIL import Image

from .arrays import Wanted, read_array
from .checks import FileError, note, reading, require_numbers, require_sane_size
from .colour import is_marked_srgb
from .fits import read_fits, stem_if_fits
from .metadata import ORIENTATION, of_photograph
from .picture import Picture
from .sources import InMemory, Source
from .tiff import MARKS, read_tiff
from .tiff import SUFFIXES as TIFF_SUFFIXES

IMAGE_SUFFIXES = (
    *(".png", ".jpg", ".jpeg", ".jfif", ".jpe", *TIFF_SUFFIXES),
    *(".bmp", ".webp", ".pgm", ".ppm", ".pnm"),
)
_PILLOW_FORMATS = ("PNG", "JPEG", "BMP", "WEBP", "PPM")
_PNG_DEPTH_AT = 24
# Its kind, then the width, the height and the largest value, with comments anywhere between.
_NETPBM = re.compile(rb"P([2356])" + rb"(?:\s|#[^\r\n]*[\r\n])+(\d+)" * 3 + rb"\s")
_LONGEST_HEADER = 1 << 16


def _read_netpbm(path: Path, header: re.Match[bytes]) -> Picture:
    """Pillow would stretch the values to 8 or 16 bits, and cut 16-bit colour."""
    kind, width, height, largest = map(int, header.groups())
    shape = (height, width, 3) if kind in (3, 6) else (height, width)
    require_sane_size(shape)
    dtype, count = np.dtype(">u2" if largest > 255 else "u1"), math.prod(shape)
    if kind > 3:
        values = np.fromfile(path, dtype, count, offset=header.end())
    else:
        values = np.array(re.sub(rb"#.*", b"", path.read_bytes()[header.end() :]).split(), dtype)
    if len(values) < count:
        raise FileError(f"is truncated: its header promises shape {shape}")
    return Picture.from_file_order(values[:count].reshape(shape), "YXS"[: len(shape)])


def _read_with_pillow(path: Path, start: bytes) -> Picture:
    # The size limit is checked here instead; Pillow's own would refuse large photographs.
    limit, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, None
    try:
        image = Image.open(path, formats=_PILLOW_FORMATS)
    finally:
        Image.MAX_IMAGE_PIXELS = limit
    with image:
        require_sane_size([image.height, image.width, len(image.getbands())])
        if image.format in ("PNG", "WEBP") and getattr(image, "n_frames", 1) > 1:
            raise FileError("is an animation; save its frames as a TIFF stack")
        image.load()
        profile, mode, is_marked = image.info.get("icc_profile"), image.mode, is_marked_srgb(image)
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
        picture = picture.upright(image.getexif().get(ORIENTATION, 1))
        return dataclasses.replace(picture, metadata=of_photograph(image), is_marked_srgb=is_marked)


def has_depth_last(path: Source) -> bool:
    return path.suffix.lower() == ".mat"


def read_picture(path: Source, wanted: Wanted) -> Picture:
    """An image file, or any array file that holds an image. FITS and TIFF may have blank pixels."""
    with reading(path):
        if isinstance(path, Path) and stem_if_fits(path) is not None:
            found = read_fits(path, wanted.variable, wanted.flag)
            require_numbers(found.values, allow_nan=np.isfinite(found.values).any())
            plain = Picture.from_array(found.values, may_be_colour=False)
            return dataclasses.replace(
                found, axes=plain.axes, stored_as=plain.stored_as, no_data=math.nan
            )
        if isinstance(path, InMemory) or path.suffix.lower() not in IMAGE_SUFFIXES:
            axes = "YXZ" if has_depth_last(path) else "ZYX"
            picture = Picture.from_array(read_values(path, wanted), stack_axes=axes)
            if picture.axes == "YXZ":
                note(f"{path}: took its last axis, of {len(picture.values)}, as the depth")
            return picture
        with open(path, "rb") as file:
            start = file.read(_LONGEST_HEADER)
        if header := _NETPBM.match(start):
            picture = _read_netpbm(path, header)
        else:
            picture = read_tiff(path) if start.startswith(MARKS) else _read_with_pillow(path, start)
        may_be_blank = picture.no_data is not None and np.isfinite(picture.values).any()
        require_numbers(picture.values, wanted.allow_nan or may_be_blank)
        return picture


def read_grey(path: Source, wanted: Wanted) -> np.ndarray:
    """One value per pixel, for what may be stored as RGB without being colour."""
    if path.suffix.lower() not in IMAGE_SUFFIXES:
        array = read_values(path, wanted)
        # A small cube, such as a box PSF, has no colours.
        has_colours = array.ndim == 3 and array.shape[2] == 3 != array.shape[1]
        is_grey_as_rgb = has_colours and (array == array[..., :1]).all()
        return array[..., 0] if is_grey_as_rgb else array
    picture = read_picture(path, wanted)
    if picture.no_data is not None and (is_blank := picture.values == picture.no_data).any():
        picture = dataclasses.replace(picture, values=np.where(is_blank, np.nan, picture.values))
    with reading(path):
        require_numbers(picture.values, wanted.allow_nan)
    if picture.alpha is not None and picture.alpha.min() != picture.alpha.max():
        raise FileError(f"{path}: is partly transparent, so its values are unclear; flatten it")
    if picture.frame_dims:
        raise FileError(f"{path}: has axes {picture.axes}, but must be one image or one stack")
    if not picture.has_channels:
        return picture.values
    if (picture.values != picture.values[0]).any():
        note(f"{path}: its colour channels differ, and were averaged")
    return picture.values.mean(0)


def read_values(path: Source, wanted: Wanted) -> np.ndarray:
    """A dense array from a file of any type."""
    if path.suffix.lower() in IMAGE_SUFFIXES:
        return read_grey(path, wanted)
    array = read_array(path, wanted)
    if scipy.sparse.issparse(array):
        with reading(path):
            require_sane_size(array.shape)
        return array.toarray()
    return array


def read_psf(path: Source, wanted: Wanted) -> np.ndarray:
    """A 2-D or 3-D PSF, with its values as they are stored."""
    psf = np.atleast_2d(read_grey(path, wanted))
    psf = psf[0] if psf.ndim == 4 and len(psf) == 1 else psf
    if psf.ndim > 3 or psf.dtype.kind == "c":
        raise FileError(f"{path}: a PSF must be real and 2-D or 3-D, not {psf.dtype} {psf.shape}")
    psf = psf.astype(np.float64)
    if psf.ndim == 3 and has_depth_last(path):
        note(f"{path}: took the PSF's last axis, of {psf.shape[2]}, as the depth")
        psf = np.moveaxis(psf, 2, 0)
    if not psf.any():
        raise FileError(f"{path}: the PSF is all zeros")
    return psf[0] if psf.ndim == 3 and len(psf) == 1 else psf
