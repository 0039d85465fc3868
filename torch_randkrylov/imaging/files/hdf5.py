"""HDF5 datasets with what their attributes say, checked for parts that HDF5 would read as zeros."""

import contextlib
import os
import re
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from .checks import FileError, note, reading, require_sane_size
from .stacks import PROJECTIONS, Order, Stack
from .units import Length, angle_unit_named, length_in

SUFFIXES = (".h5", ".hdf5", ".hdf", ".nx", ".nxs")
ANGLE = r"theta|angle|rot|omega|phi|tilt"
# What the rows, the angles and the detectors are called.
_AXES = (r"(^|_)(y|rows?|slices?)(_|$)", ANGLE, r"(^|_)(x|col(umn)?s?|detectors?)(_|$)")
_UNNAMED = r"\.?|(n_?)?(frames?|projections?|images?).*"
_DEEPEST = 8


def texts(value: Any) -> list[str]:
    found = np.ravel(value[()] if isinstance(value, h5py.Dataset) else value).tolist()
    return [
        each.decode(errors="replace") if isinstance(each, bytes) else str(each) for each in found
    ]


def text(value: Any) -> str:
    return (texts(value) or [""])[0]


def unit_of(dataset: Any) -> str:
    return text(dataset.attrs.get("units", dataset.attrs.get("unit", ""))).strip()


def _require_filters(dataset: Any) -> None:
    options = dataset.id.get_create_plist()
    codes = [options.get_filter(i)[0] for i in range(options.get_nfilters())]
    if not (missing := [code for code in codes if not h5py.h5z.filter_avail(code)]):
        return
    remedy = "it needs hdf5plugin: pip install hdf5plugin"
    with contextlib.suppress(ModuleNotFoundError):
        import hdf5plugin  # noqa: F401

        remedy = "hdf5plugin does not have it, so put it on HDF5_PLUGIN_PATH"
    try:
        dataset[(slice(1),) * dataset.ndim]
    except OSError:
        raise FileError(
            f"{dataset.name} is compressed with filter {missing[0]}; {remedy}"
        ) from None


def _located(name: str, dataset: Any) -> Path | None:
    """Where HDF5 finds a source: as named, under its prefix, beside the file, or from here."""
    own, given = Path(dataset.file.filename), Path(name)
    prefixes = os.environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", str(own.parent))
    folders = [Path(each) for each in prefixes.split(os.pathsep) if each]
    folders += [own.parent, Path(), own.resolve().parent]
    places = [Path(each, given.name if given.is_absolute() else given) for each in folders]
    places = [own] if name == "." else [given] * given.is_absolute() + places
    return next(filter(Path.is_file, places), None)


def _require_sources(dataset: Any, name: str, depth: int) -> None:
    sources = dict.fromkeys((part.file_name, part.dset_name) for part in dataset.virtual_sources())
    # A pattern stands for as many files as there are.
    for file_name, place in (each for each in sources if "%b" not in "".join(each)):
        where = f"keeps a part of {name} in {file_name}, which"
        if (path := _located(file_name.replace("%%", "%"), dataset)) is None:
            raise FileError(f"{where} is missing")
        try:
            with h5py.File(path, "r") as file:
                dataset_in(file, place.strip("/"), depth + 1)
        except (FileError, OSError) as error:
            cause = error if isinstance(error, FileError) else "cannot be opened"
            raise FileError(f"{where} {cause}") from None


def dataset_in(group: Any, name: str, depth: int = 0) -> Any:
    """A dataset whose values can all be read."""
    if depth > _DEEPEST:
        raise FileError("has links that run in a circle")
    if not isinstance(found := group.get(name), h5py.Dataset):
        link = None
        with contextlib.suppress(KeyError, RuntimeError):
            link = group.get(name, getlink=True)
        if isinstance(link, h5py.SoftLink):
            return dataset_in(group, link.path, depth + 1)
        if isinstance(link, h5py.ExternalLink):
            raise FileError(f"keeps {name} in {link.filename}, which is missing or lacks it")
        raise FileError(f"has no {group.name.rstrip('/')}/{name.lstrip('/')}")
    if found.is_virtual:
        _require_sources(found, name, depth)
    _require_filters(found)
    return found


def numbers_in(group: Any, name: str) -> np.ndarray:
    require_sane_size((dataset := dataset_in(group, name)).shape)
    return np.ravel(dataset[()]).astype(float)


def has_numbers(group: Any, name: str) -> bool:
    found = group.get(name)
    return isinstance(found, h5py.Dataset) and found.dtype.kind in "biuf" and bool(found.size)


def angles_in(group: Any, name: str) -> tuple[np.ndarray, bool | None]:
    """The values, and whether they are radians or degrees if a unit says so."""
    angles = numbers_in(group, name)
    if not (stated := unit_of(group[name])):
        return angles, None
    if (unit := angle_unit_named(stated)) is None:
        raise FileError(f"has {name} in {stated!r}, which is no known unit; give `angles` a file")
    return angles * unit[0], unit[1]


def length_at(group: Any, *names: str) -> Length | None:
    """The size of the first of these that has a unit."""
    for name in (each for each in names if has_numbers(group, each)):
        size, unit = abs(numbers_in(group, name)[0]), unit_of(group[name])
        if 0 < size < np.inf and unit:
            if length := length_in(size, unit):
                return length
            note(f"{group.file.filename}: {name} is in {unit!r}, no known length, and is not used")
    return None


def axes_of(group: Any, name: str) -> list[str]:
    """As Data Exchange states them on the dataset, or NeXus on its group."""
    dataset, is_signal = group[name], text(group.attrs.get("signal", "data")) == name
    stated = dataset.attrs.get("axes", group.attrs.get("axes", "") if is_signal else "")
    names = [part.strip() for each in texts(stated) for part in re.split("[:,]", each.strip("[]"))]
    return names if len(names) == dataset.ndim else []


def _order(axes: list[str], path: Path) -> Order:
    places: dict[int, int] = {}
    for place, axis in enumerate(axes):
        roles = (n for n in (1, 0, 2) if n not in places and re.search(_AXES[n], axis, re.I))
        if (role := next(roles, None)) is not None:
            places[role] = place
    others = [place for place in range(3) if place not in places.values()]
    for role, place in zip((n for n in (1, 0, 2) if n not in places), others, strict=True):
        places[role] = place
        if not re.fullmatch(_UNNAMED, axes[place], re.I):
            note(
                f"{path}: of its axes {':'.join(axes)}, took {axes[place]} as the "
                f"{('rows', 'angles', 'detectors')[role]}; `layout` changes that"
            )
    return places[0], places[1], places[2]


def stack_at(path: Path, group: Any, name: str) -> Stack:
    """A 2-D dataset is a single frame."""
    dataset = dataset_in(group, name)
    if dataset.ndim not in (2, 3) or dataset.dtype.kind not in "iuf" or not dataset.size:
        raise FileError(f"{name} is {dataset.dtype} of shape {dataset.shape}, not projections")
    axes, shape = axes_of(group, name), (1, *dataset.shape)[-3:]
    order = _order([".", *axes][-3:], path) if axes else PROJECTIONS
    require_sane_size([shape[order[1]], shape[order[2]]])
    return frames_at(path, group, name, order, np.arange(shape[order[1]]))


def frames_at(path: Path, group: Any, name: str, order: Order, chosen: np.ndarray) -> Stack:
    """Some frames of a dataset that ``stack_at`` has checked, which opens all its sources."""
    place, shape = (group.file.filename, group.name), [1, *group[name].shape][-3:]
    shape[order[1]] = len(chosen)

    def read(axis: int, indices: list[int]) -> np.ndarray:
        picked, index = chosen, [slice(None)] * 3
        if axis == order[1]:
            picked = chosen[indices]
        else:
            is_range = indices[-1] - indices[0] == len(indices) - 1
            index[axis] = slice(indices[0], indices[-1] + 1) if is_range else indices  # type: ignore
        with reading(path), h5py.File(place[0], "r") as file:
            values, parts = file[place[1]][name], []
            values = values[()][None] if values.ndim == 2 else values
            for run in np.split(picked, np.flatnonzero(np.diff(picked) > 1) + 1):
                index[order[1]] = slice(run[0], run[-1] + 1)
                parts.append(values[tuple(index)])
        return np.concatenate(parts, order[1])

    return Stack(tuple(shape), read, order)
