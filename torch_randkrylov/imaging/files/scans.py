"""What scanners write: Data Exchange, NXtomo, and the MATLAB structs of Helsinki's data sets."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from .arrays import Wanted, read_array
from .checks import FileError, choose_variable, note, reading, require_sane_size
from .matlab import read_matlab
from .stacks import PROJECTIONS, SINOGRAMS, Stack, in_memory
from .units import Length, unit_named

HDF5_SUFFIXES = (".h5", ".hdf5", ".hdf", ".nx", ".nxs")
_PROJECTION, _FLAT, _DARK = 0, 1, 2
_EXCHANGE_PIXEL_SIZES = (
    "detector/actual_pixel_size_x",
    "detector/x_actual_pixel_size",
    "objective/resolution",
    "detection_system/objective/resolution",
)
_HELSINKI_STRUCTS = ("CtData", "CtDataFull", "CtDataLimited")
_HELSINKI_PARAMETERS = ("angles", "distanceSourceOrigin", "distanceSourceDetector", "pixelSizePost")


@dataclass(frozen=True)
class ScanFile:
    """The projections, and as much of the rest as the file states."""

    data: Stack
    flat: Stack | None = None
    dark: Stack | None = None
    angles: np.ndarray | None = None
    # None if the file does not say.
    in_radians: bool | None = None
    is_counts: bool = False
    # Under the names of the options.
    lengths: dict[str, Length] = field(default_factory=dict)
    is_one_sinogram: bool = False


def _text(value: Any) -> str:
    first = np.ravel(value[()] if isinstance(value, h5py.Dataset) else value)[:1].tolist() or [""]
    return first[0].decode(errors="replace") if isinstance(first[0], bytes) else str(first[0])


def _unit(dataset: Any) -> str:
    return _text(dataset.attrs.get("units", dataset.attrs.get("unit", ""))).strip().lower()


def _dataset(group: Any, name: str) -> Any:
    if not isinstance(found := group.get(name), h5py.Dataset):
        link = group.get(name, getlink=True)
        if isinstance(link, h5py.ExternalLink):
            raise FileError(f"keeps {name} in {link.filename}, which is missing")
        raise FileError(f"has no {group.name.rstrip('/')}/{name}")
    # HDF5 would fill in zeros for a part that is missing.
    for part in found.virtual_sources() if found.is_virtual else ():
        if (
            part.file_name != "."
            and not (Path(found.file.filename).parent / part.file_name).exists()
        ):
            raise FileError(f"keeps a part of {name} in {part.file_name}, which is missing")
    return found


def _list(group: Any, name: str) -> np.ndarray:
    require_sane_size((dataset := _dataset(group, name)).shape)
    return np.ravel(dataset[()]).astype(float)


def _stack(path: Path, group: Any, name: str, frames: np.ndarray | None = None) -> Stack:
    """The dataset, or some of its frames. A 2-D one is a single frame."""
    dataset, place = _dataset(group, name), (group.file.filename, group.name)
    if dataset.ndim not in (2, 3) or dataset.dtype.kind not in "iuf" or not dataset.size:
        raise FileError(f"{name} is {dataset.dtype} of shape {dataset.shape}, not projections")
    shape = (1, *dataset.shape)[-3:]
    frames = np.arange(shape[0]) if frames is None else frames
    require_sane_size([len(frames), shape[2]])
    runs = np.split(frames, np.flatnonzero(np.diff(frames) > 1) + 1)

    def read(axis: int, indices: list[int]) -> np.ndarray:
        is_range = indices[-1] - indices[0] == len(indices) - 1
        own = slice(indices[0], indices[-1] + 1) if is_range else indices
        with reading(path), h5py.File(place[0], "r") as file:
            values = file[place[1]][name]
            if values.ndim == 2:
                return values[()][None].take(indices, axis)
            if axis == 0:
                return values[own]
            return np.concatenate([values[run[0] : run[-1] + 1, own] for run in runs])

    is_by_row = _text(dataset.attrs.get("axes", "")).startswith("y:") and dataset.ndim == 3
    return Stack((len(frames), *shape[1:]), read, SINOGRAMS if is_by_row else PROJECTIONS)


def _angles(group: Any, name: str) -> tuple[np.ndarray, bool | None]:
    angles, unit = _list(group, name), _unit(group[name])
    return angles, {"rad": True, "deg": False}.get(unit[:3])


def _spacing(*candidates: Any) -> dict[str, Length]:
    for dataset in candidates:
        if isinstance(dataset, h5py.Dataset) and dataset.dtype.kind in "iuf" and dataset.size:
            size, unit = float(np.ravel(dataset[()])[0]), unit_named(_unit(dataset))
            if unit and 0 < size < np.inf:
                return {"spacing": Length(size, unit)}
    return {}


def _data_exchange(path: Path, group: Any, name: str) -> ScanFile:
    data = _stack(path, group, name)
    flat, dark = (
        _stack(path, group, each) if group.get(each, getlink=True) else None
        for each in ("data_white", "data_dark")
    )
    angles, in_radians = _angles(group, "theta") if "theta" in group else (None, None)
    sizes = (group.file.get(f"measurement/instrument/{each}") for each in _EXCHANGE_PIXEL_SIZES)
    is_counts = flat is not None or _unit(group[name]) == "counts"
    return ScanFile(data, flat, dark, angles, in_radians, is_counts, _spacing(*sizes))


def _members(group: Any, kind: str) -> Iterator[Any]:
    """The groups of a NeXus class, or with its usual name."""
    for name in group:
        member = group.get(name)
        if isinstance(member, h5py.Group):
            stated = _text(member.attrs.get("NX_class", f"NX{name}"))
            if stated == f"NX{kind}":
                yield member


def _nxtomo_parts(entry: Any) -> tuple[Any, Any] | None:
    detectors = (d for each in _members(entry, "instrument") for d in _members(each, "detector"))
    detector = next((each for each in detectors if "image_key" in each), None)
    sample = next(_members(entry, "sample"), None)
    return None if detector is None or sample is None else (detector, sample)


def _nxtomo(path: Path, detector: Any, sample: Any) -> ScanFile:
    # Frames that were taken only to check the alignment are marked in the second key alone.
    keys = _list(detector, "image_key_control" if "image_key_control" in detector else "image_key")
    (angles, in_radians), count = _angles(sample, "rotation_angle"), len(_dataset(detector, "data"))
    if len(keys) != count:
        raise FileError(f"has {count} frames, but {len(keys)} image keys")
    data, flat, dark = (
        _stack(path, detector, "data", np.flatnonzero(keys == key)) if key in keys else None
        for key in (_PROJECTION, _FLAT, _DARK)
    )
    if data is None:
        raise FileError("has no frame with the image key 0 of a projection")
    angles = angles[keys == _PROJECTION] if len(angles) == count else angles
    spacing = _spacing(sample.get("x_pixel_size"), detector.get("x_pixel_size"))
    return ScanFile(data, flat, dark, angles, in_radians, True, spacing)


def _arrays(file: Any) -> list[str]:
    names: list[str] = []
    file.visit(lambda name: names.append(name) if getattr(file[name], "ndim", 0) > 1 else None)
    return names


def read_hdf5_list(path: Path, name: str) -> np.ndarray:
    with reading(path), h5py.File(path, "r") as file:
        return _list(file, name.strip("/"))


def read_hdf5(path: Path, variable: str | None) -> ScanFile | np.ndarray:
    """``variable`` names an NXtomo entry or a dataset. A 2-D one is returned as it is."""
    with reading(path), h5py.File(path, "r") as file:
        asked = variable and variable.strip("/")
        tops = {name: each for name in file if isinstance(each := file.get(name), h5py.Group)}
        groups = tops | {
            f"{name}/{part}": top.get(part) for name, top in tops.items() for part in top
        }
        entries = {
            name: parts
            for name, group in groups.items()
            if isinstance(group, h5py.Group) and (parts := _nxtomo_parts(group))
        }
        if entries and (not asked or asked in entries):
            return _nxtomo(path, *entries[choose_variable(list(entries), asked, "", "`data_var`")])
        name = asked or "exchange/data"
        parent, _, leaf = name.rpartition("/")
        if not (isinstance(group := file.get(parent or "/"), h5py.Group) and leaf in list(group)):
            parent, _, leaf = choose_variable(_arrays(file), asked, name, "`data_var`").rpartition(
                "/"
            )
            group = file[parent or "/"]
        if (dataset := _dataset(group, leaf)).ndim == 2:
            require_sane_size(dataset.shape)
            return dataset[()]
        if leaf == "data":
            return _data_exchange(path, group, leaf)
        return ScanFile(_stack(path, group, leaf))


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
    return ScanFile(data, angles=angles, in_radians=False, lengths=lengths, is_one_sinogram=True)
