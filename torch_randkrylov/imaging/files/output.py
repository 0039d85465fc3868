"""Writing a result, with a note for every value that its format cannot keep."""

import dataclasses
import struct
import zlib
from pathlib import Path
from typing import Any, BinaryIO

import imagecodecs
import numpy as np
import scipy.io
import tifffile
import torch
from PIL import Image

from .atomic import replacing
from .checks import FileError, note
from .fits import SUFFIXES as FITS_SUFFIXES
from .fits import astropy_fits, write_fits
from .metadata import NO_DATA, append_exif, tiff_options
from .picture import Picture
from .units import Length, PixelSize

_FORMATS = {
    ".png": "png",
    ".jpg": "jpeg",
    ".jpeg": "jpeg",
    ".tif": "tiff",
    ".tiff": "tiff",
    **dict.fromkeys(FITS_SUFFIXES, "fits"),
    ".npy": "npy",
    ".pt": "torch",
    ".mat": "matlab",
    ".csv": "text",
    ".txt": "text",
}
OUTPUT_SUFFIXES = tuple(_FORMATS)
_PNG_HEADER_LENGTH, _LONGEST_JPEG_SEGMENT = 33, 65533
_VALUES_AT_ONCE = 1 << 22
# In metres.
_INCH = 0.0254

Range = tuple[float, float] | None


def format_of(path: Path) -> str:
    if path.suffix.lower() not in _FORMATS:
        raise FileError(f"cannot write {path}: end its name in one of {', '.join(_FORMATS)}")
    return _FORMATS[path.suffix.lower()]


def require_format_fits(path: Path | None, shape: tuple[int, ...], is_stack: bool = False) -> None:
    """Can the format hold values of this shape? Asked before the solve."""
    kind = path and format_of(path)
    if path and kind == "fits":
        astropy_fits(path)
    if kind in ("png", "jpeg", "tiff") and len(shape) == 1:
        raise FileError(f"cannot write a vector to {path}; pass `shape=(H, W)`, or write .npy")
    is_flat = len(shape) == 2 or (len(shape) == 3 and shape[0] in (1, 1 if is_stack else 3))
    if (kind in ("png", "jpeg") and not is_flat) or (kind == "text" and len(shape) > 2):
        raise FileError(f"{path} cannot hold values of shape {shape}; write .tif or .npy")


def _quantized(picture: Picture, dtype: np.dtype, span: Range, path: Path) -> Picture:
    """Round to ``dtype``, mapping ``span`` onto its range if that is given."""
    limits = np.iinfo(dtype)
    if span is not None:
        low, high = span
        note(f"{path}: values {low:.6g} to {high:.6g} are stored as {limits.min} to {limits.max}")
    values, clipped = np.empty_like(picture.values, dtype), 0
    # In bands, so that a large picture is not copied whole.
    rows = 1 + values.shape[-2] * _VALUES_AT_ONCE // values.size
    for first in range(0, values.shape[-2], rows):
        band = np.s_[..., first : first + rows, :]
        part: np.ndarray = picture.values[band].astype(
            np.float64 if dtype.itemsize > 2 else np.float32
        )
        if span is not None:
            part = (part - low) * ((limits.max - limits.min) / ((high - low) or 1)) + limits.min
        np.rint(part, out=part)
        clipped += int(np.count_nonzero((part < limits.min) | (part > limits.max)))
        values[band] = np.clip(part, limits.min, limits.max, out=part)
    if clipped:
        note(
            f"{path}: clipped {clipped} of {values.size} values to the range of {dtype} pixels; "
            "a .npy output keeps them"
        )
    alpha = picture.alpha
    if alpha is not None and alpha.dtype != dtype:
        opaque = np.iinfo(alpha.dtype).max if alpha.dtype.kind in "iu" else 1
        alpha = np.rint(np.clip(alpha / opaque, 0, 1) * limits.max).astype(dtype)
    return dataclasses.replace(picture, values=values, alpha=alpha)


def _as_pixels(picture: Picture, kind: str, span: Range, path: Path) -> Picture:
    """The picture in the input's depth, or in the nearest that the format has."""
    values, stored = picture.values, picture.stored_as
    if kind == "tiff":
        if stored is not None and stored.kind in "iu":
            return _quantized(picture, stored, span, path)
        # A description that is taken over names the type.
        wide = np.result_type(values, values if stored is None else stored)
        return dataclasses.replace(
            picture,
            values=values.astype(stored if picture.metadata.description else wide, copy=False),
        )
    if values.dtype.kind == "c":
        note(f"{path}: holds the magnitude of the complex result")
        values = np.abs(values)
    dtype: np.dtype = np.dtype(np.uint8 if kind == "jpeg" or stored == np.uint8 else np.uint16)
    if span is None and (stored is None or stored != dtype):
        is_16_bit = stored is not None and stored == np.uint16
        span = (0, 65535) if is_16_bit else (float(values.min()), float(values.max()))
    picture = _quantized(dataclasses.replace(picture, values=values), dtype, span, path)
    values = np.iinfo(dtype).max - picture.values if picture.zero_is_white else picture.values
    values = values[0] if values.ndim == 3 and len(values) == 1 else values
    return dataclasses.replace(picture, values=values, axes="YXS"[: values.ndim])


def _write_png(file: BinaryIO, array: np.ndarray, picture: Picture) -> None:
    # Pillow cannot write 16-bit colour, and this encoder takes no metadata: its chunks are put in.
    encoded = memoryview(imagecodecs.png_encode(array.ravel().reshape(array.shape)))
    file.write(encoded[:_PNG_HEADER_LENGTH])
    exif, dpi = picture.metadata.exif, picture.metadata.dpi
    chunks = (
        picture.profile and b"iCCP" + b"profile\0\0" + zlib.compress(picture.profile),
        exif and b"eXIf" + exif.removeprefix(b"Exif\0\0"),
        dpi and b"pHYs" + struct.pack(">IIB", *(min(round(v / _INCH), 2**31 - 1) for v in dpi), 1),
    )
    for chunk in filter(None, chunks):
        file.write(struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk)))
    file.write(encoded[_PNG_HEADER_LENGTH:])


def _write_jpeg(file: BinaryIO, array: np.ndarray, picture: Picture) -> None:
    options: dict[str, Any] = {"quality": 97, "subsampling": 0, "icc_profile": picture.profile}
    exif, dpi = picture.metadata.exif, picture.metadata.dpi
    if exif and len(exif) <= _LONGEST_JPEG_SEGMENT:
        options["exif"] = exif
    if dpi and max(dpi) < 2**16:
        options["dpi"] = dpi
    Image.fromarray(array).save(file, "JPEG", **options)


def tiff_calibration(size: PixelSize | None, dtype: np.dtype, axes: str) -> dict[str, Any]:
    """tifffile's options for the axes and the pixel size, in ImageJ's way where that can be."""
    if size is None:
        return {"metadata": {"axes": axes}}
    metadata = {"axes": axes, "spacing": size.depth} | ({"unit": size.unit} if size.unit else {})
    is_imagej = dtype == np.float32
    unit = None if is_imagej or size.unit is None else "cm"
    per_unit = 1 / Length(size.side, size.unit).to(unit)
    resolution = {"resolution": (per_unit, per_unit), "resolutionunit": "CENTIMETER" if unit else 1}
    return {"imagej": is_imagej, "metadata": metadata, **resolution}


def note_a_lost_size(path: Path, size: PixelSize | None) -> None:
    if size and format_of(path) not in ("tiff", "matlab"):
        note(f"{path}: the pixel size is not stored in this format; .tif and .mat keep it")


def _write_tiff(file: BinaryIO, picture: Picture) -> None:
    if picture.axes == "YXZ":
        picture = dataclasses.replace(picture, axes="ZYX")
    options, mark = tiff_options(picture.metadata), picture.no_data
    if (
        picture.blanks is not None
        and mark is not None
        and (np.isfinite(mark) or picture.values.dtype.kind == "f")
    ):
        values = np.where(picture.blanks, mark, picture.values).astype(picture.values.dtype)
        picture = dataclasses.replace(picture, values=values)
        options["extratags"].append((NO_DATA, "s", 0, f"{mark:.17g}", True))
    array, axes = picture.in_file_order()
    colours = picture.values.shape[picture.frame_dims] if "S" in picture.axes else 1
    if "S" in axes and array.shape[axes.index("S")] == 1:
        array, axes = array.squeeze(axes.index("S")), axes.replace("S", "")
    grey, colormap = (
        "miniswhite" if picture.zero_is_white else "minisblack",
        picture.metadata.colormap,
    )
    has_table = (
        colormap is not None and colormap.shape[1] == 256**array.itemsize and "S" not in axes
    )
    tifffile.imwrite(
        file,
        array,
        photometric="rgb" if colours == 3 else "palette" if has_table else grey,
        colormap=colormap if has_table else None,
        planarconfig=None if "S" not in axes else "contig" if axes[-1] == "S" else "separate",
        extrasamples=None if picture.alpha is None else ["unassalpha"],
        iccprofile=picture.profile,
        **tiff_calibration(picture.pixel_size, array.dtype, axes) | options,
    )
    append_exif(file, picture.metadata)


def write_result(path: Path, picture: Picture, span: Range = None) -> None:
    """``span`` gives the values that an integer format's black and white stand for."""
    kind, size = format_of(path), picture.pixel_size
    note_a_lost_size(path, size)
    if picture.metadata.description and kind != "tiff":
        note(f"{path}: the input's voxel size is not stored in this format; .tif keeps it")
    if kind in ("jpeg", "text", "fits") and picture.alpha is not None:
        note(f"{path}: this format has no alpha channel, so that is left out")
        picture = dataclasses.replace(picture, alpha=None)
    if kind in ("png", "jpeg", "tiff"):
        picture = _as_pixels(picture, kind, span, path)
    array = picture.in_file_order()[0]
    with replacing(path) as file:
        if kind == "png":
            _write_png(file, array, picture)
        elif kind == "jpeg":
            _write_jpeg(file, array, picture)
        elif kind == "tiff":
            _write_tiff(file, picture)
        elif kind == "fits":
            write_fits(file, picture, path)
        elif kind == "npy":
            np.save(file, array)
        elif kind == "torch":
            torch.save(torch.from_numpy(array.copy()), file)
        elif kind == "matlab":
            sizes = (size.depth, size.side, size.side)[-array.ndim :] if size else ()
            calibration = {"pixel_size": sizes, "unit": size.unit or ""} if size else {}
            scipy.io.savemat(file, {"x": array} | calibration, oned_as="column")
        else:
            digits = "%.17g" if array.real.dtype == np.float64 else "%.9g"
            np.savetxt(file, array, digits, "," if path.suffix.lower() == ".csv" else " ")
