"""What scanners write: Data Exchange, NeXus, MRC, and Helsinki's MATLAB structs."""

import contextlib
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from . import hdf5, mrc
from .arrays import Wanted, read_array
from .checks import FileError, choose_variable, note, reading, require_sane_size
from .matlab import read_matlab
from .nexus import cameras_in, read_nexus
from .scan_file import ScanFile
from .stacks import Stack, contiguous, in_memory
from .units import Length, aspect_of

# All are sizes at the sample.
_EXCHANGE_PIXEL_SIZES = (
    "detector/actual_pixel_size_{}",
    "detector/{}_actual_pixel_size",
    "objective/resolution",
    "detection_system/objective/resolution",
)
_HELSINKI_STRUCTS = ("CtData", "CtDataFull", "CtDataLimited")
_HELSINKI_PARAMETERS = ("angles", "distanceSourceOrigin", "distanceSourceDetector", "pixelSizePost")


def _as_sinogram(group: Any, name: str) -> np.ndarray:
    require_sane_size((dataset := hdf5.dataset_in(group, name)).shape)
    values = np.atleast_2d(dataset[()])
    return values.T if hdf5.axes_of(group, name)[:1] == ["x"] else values


def _data_exchange(path: Path, group: Any, name: str, needs_angles: bool) -> ScanFile:
    """A plot in a NeXus file is much the same, with its axes beside the data."""
    is_one_sinogram, members = group[name].ndim == 2, list(group)

    def stack(name: str) -> Stack:
        if is_one_sinogram:
            return in_memory(_as_sinogram(group, name)[:, None])
        return hdf5.stack_at(path, group, name)

    data = in_memory(_as_sinogram(group, name)[None]) if is_one_sinogram else stack(name)
    flat, dark = (stack(n) if n in members else None for n in ("data_white", "data_dark"))
    axes = (axis for axis in hdf5.axes_of(group, name) if re.search(hdf5.ANGLE, axis, re.I))
    listed = next((each for each in (*axes, "theta") if each in members and needs_angles), None)
    angles, in_radians = hdf5.angles_in(group, listed) if listed else (None, None)
    for shifts in ("data_shift_x", "data_shift_y"):
        if hdf5.has_numbers(group, shifts) and np.ptp(hdf5.numbers_in(group, shifts)):
            note(f"{path}: its {shifts} says that the projections are shifted, and is not used")
    places = [f"measurement/instrument/{each}" for each in _EXCHANGE_PIXEL_SIZES]
    width, height = (hdf5.length_at(group.file, *(p.format(a) for p in places)) for a in "xy")
    return ScanFile(
        data,
        flat,
        dark,
        angles,
        in_radians,
        is_counts=flat is not None or hdf5.unit_of(group[name]).lower() == "counts",
        lengths={"at_axis": width} if width else {},
        is_one_sinogram=is_one_sinogram,
        aspect=aspect_of(width, height),
    )


def _arrays(file: Any) -> list[str]:
    names: list[str] = []
    file.visit(lambda name: names.append(name) if getattr(file[name], "ndim", 0) > 1 else None)
    return names


def read_hdf5_angles(path: Path, name: str) -> tuple[np.ndarray, bool | None]:
    with reading(path), h5py.File(path, "r") as file:
        return hdf5.angles_in(file, name.strip("/"))


def read_hdf5(path: Path, variable: str | None, needs_angles: bool) -> ScanFile | np.ndarray:
    """``variable`` names a NeXus entry or a dataset. A bare 2-D one is returned as it is."""
    with reading(path), h5py.File(path, "r") as file:
        asked, cameras = variable and variable.strip("/"), cameras_in(file)
        if cameras and (not asked or asked in cameras):
            camera = cameras[choose_variable(list(cameras), asked, "", "`data_var`")]
            return read_nexus(path, camera, needs_angles)
        name = asked or "exchange/data"
        parent, _, leaf = name.rpartition("/")
        if not (isinstance(group := file.get(parent or "/"), h5py.Group) and leaf in list(group)):
            name = choose_variable([*cameras, *_arrays(file)], asked, name, "`data_var`")
            parent, _, leaf = name.rpartition("/")
            group = file[parent or "/"]
        dataset = hdf5.dataset_in(group, leaf)
        for camera in cameras.values():
            if camera.detector.get("data") == dataset:
                return read_nexus(path, camera, needs_angles)
        is_signal = leaf == hdf5.text(group.attrs.get("signal", "data"))
        if dataset.ndim == 2 and not (is_signal and {"theta", "data_white"} & set(group)):
            require_sane_size(dataset.shape)
            return dataset[()]
        if is_signal:
            return _data_exchange(path, group, leaf, needs_angles)
        return ScanFile(hdf5.stack_at(path, group, leaf))


def read_tilt_series(path: Path) -> ScanFile | np.ndarray:
    """An MRC file's z counts the tilts, and its y runs along their axis."""
    with reading(path):
        if (it := mrc.read_header(path)).shape[0] == 1:
            return mrc.read_mrc(path)
        z, y, x = it.places
        data = contiguous(path, it.offset, it.shape, it.dtype).ordered((y, z, x))
        return ScanFile(data, angles=it.degrees, in_radians=False, sampling=it.sampling)


def read_helsinki(path: Path, wanted: Wanted) -> ScanFile | None:
    """A fan-beam sinogram, if the file has a struct with ``sinogram`` and ``parameters``."""
    for struct in _HELSINKI_STRUCTS:
        with contextlib.suppress(FileError), reading(path):
            angles, source, detector, spacing = (
                np.ravel(read_matlab(path, f"{struct}.parameters.{name}", "", "")).astype(float)
                for name in _HELSINKI_PARAMETERS
            )
            break
    else:
        return None
    if wanted.variable not in (None, f"{struct}.sinogram"):
        return None
    sinogram = read_array(path, replace(wanted, variable=f"{struct}.sinogram"))
    if sinogram.ndim != 2:
        raise FileError(
            f"{path}: {struct}.sinogram is not 2-D; pass it with `data_var` and `geometry`"
        )
    note(f"{path}: took a fan beam's angles and lengths, in mm, from {struct}.parameters")
    sizes = {"spacing": spacing, "source_distance": source, "detector_distance": detector - source}
    lengths = {name: Length(float(size[0]), "mm") for name, size in sizes.items()}
    data = in_memory(sinogram[None])
    return ScanFile(
        data, angles=angles, in_radians=False, lengths=lengths, is_one_sinogram=True, geometry="fan"
    )
