"""Variables of MATLAB files, version 7.3 (HDF5) and earlier, also inside structs and cells."""

import functools
import itertools
import re
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io
import scipy.sparse

from .checks import FileError, choose_variable, require_sane_size

_NUMERIC = {"double", "single", "sparse", "logical"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
# References in a 7.3 file may run in a circle.
_DEEPEST, _MOST_PLACES = 8, 5000


class _Place:
    """An array that ``read`` gives, or a struct or cell whose parts ``parts`` gives by name."""

    def __init__(
        self, read: Callable[[], Any] | None = None, parts: Callable[[], "_Parts"] = dict
    ) -> None:
        self.read, self.parts = read, functools.cache(parts)


_Parts = Mapping[str, _Place]


def _numbered(places: Iterator[_Place]) -> _Parts:
    return {str(number): place for number, place in enumerate(places, 1)}


def _loaded(value: Any) -> _Place:
    if scipy.sparse.issparse(value):
        return _Place(lambda: value)
    if not isinstance(value, np.ndarray | np.void):
        return _Place()
    if fields := value.dtype.names:
        if value.size == 1:
            record = np.ravel(value)[0]
            return _Place(parts=lambda: {name: _loaded(record[name]) for name in fields})
    elif value.dtype.kind != "O":
        return _Place((lambda: value) if value.dtype.kind in "biufc" else None)
    return _Place(parts=lambda: _numbered(map(_loaded, np.ravel(value, "F"))))


def _variables(path: Path) -> _Parts:
    def place(name: str, shape: tuple[int, ...], kind: str) -> _Place:
        def load() -> Any:
            require_sane_size([max(shape)] if kind in ("sparse", "logical") else shape)
            return scipy.io.loadmat(path, variable_names=[name])[name]

        if kind in ("struct", "cell"):
            return _Place(parts=lambda: _loaded(load()).parts())
        return _Place(load if kind in _NUMERIC else None)

    return {entry[0]: place(*entry) for entry in scipy.io.whosmat(path)}


def _values(dataset: Any) -> np.ndarray:
    require_sane_size(dataset.shape)
    if dataset.external or dataset.is_virtual:
        raise FileError("keeps its values in other files, which MATLAB does not do")
    values = dataset[()]
    return values["real"] + 1j * values["imag"] if values.dtype.names else values


def _hdf5_array(variable: Any) -> Any:
    name = variable.name.rpartition("/")[2]
    if variable.attrs.get("MATLAB_empty"):
        raise FileError(f"the variable {name!r} is empty")
    if "MATLAB_sparse" not in variable.attrs:
        # HDF5 shows column-major data with its dimensions reversed.
        return _values(variable).T
    starts = _values(variable["jc"]).ravel().astype(np.int64)
    if "data" not in variable:
        raise FileError(f"the sparse matrix {name!r} is all zeros")
    parts = _values(variable["data"]).ravel(), _values(variable["ir"]).ravel().astype(np.int64)
    shape = int(variable.attrs["MATLAB_sparse"]), len(starts) - 1
    return scipy.sparse.csc_array((*parts, starts), shape=shape)


def _hdf5_parts(group: Any) -> _Parts:
    members = {
        name: group[name]
        for name in group
        if not name.startswith("#") and isinstance(group.get(name, getlink=True), h5py.HardLink)
    }
    # An array of structs keeps, for each field, a bare list of references to its values.
    is_bare = [
        getattr(each, "dtype", None) == h5py.ref_dtype and "MATLAB_class" not in each.attrs
        for each in members.values()
    ]
    if not (is_bare and all(is_bare)):
        return {name: _hdf5_place(member) for name, member in members.items()}

    def struct(references: tuple[Any, ...]) -> _Place:
        pairs = list(zip(members, references, strict=True))
        return _Place(parts=lambda: {name: _hdf5_place(group[each]) for name, each in pairs})

    columns = (_values(member).ravel() for member in members.values())
    return _numbered(map(struct, zip(*columns, strict=True)))


def _hdf5_place(node: Any) -> _Place:
    is_group = hasattr(node, "keys")
    kind = node.attrs.get("MATLAB_class", "struct" if is_group else "double")
    kind = kind.decode() if isinstance(kind, bytes) else kind
    if kind in _NUMERIC or "MATLAB_sparse" in node.attrs:
        return _Place(lambda: _hdf5_array(node))
    if kind == "struct" and is_group:
        return _Place(parts=lambda: _hdf5_parts(node))
    if kind == "cell" and not node.attrs.get("MATLAB_empty"):
        cells = (node.file[each] for each in _values(node).ravel())
        return _Place(parts=lambda: _numbered(map(_hdf5_place, cells)))
    return _Place()


def _walk(parts: _Parts, names: tuple[str, ...] = ()) -> Iterator[tuple[str, _Place]]:
    for name, place in parts.items():
        yield ".".join((*names, name)), place
        if len(names) < _DEEPEST:
            yield from _walk(place.parts(), (*names, name))


def _named(parts: _Parts, name: str) -> _Place:
    """``s.field``, with ``c{2}``, ``s(2)`` or ``c.2`` for an element, counted from 1."""
    place = _Place(parts=lambda: parts)
    for step in re.sub(r"[({]\s*(\d+)\s*[)}]", r".\1", name).split("."):
        # A single struct is its own first element.
        place = place.parts().get(step, place if step == "1" else _Place())
    return place


def _chosen(parts: _Parts, asked: str | None, usual: str, flag: str) -> Any:
    if read := _named(parts, asked or usual).read:
        return read()
    arrays = {name: place.read for name, place in parts.items() if place.read}
    if asked or len(arrays) != 1 or arrays.keys() & {"A", "b"}:
        places = itertools.islice(_walk(parts), _MOST_PLACES)
        arrays = {name: place.read for name, place in places if place.read}
        fields = [name for name in arrays if name.endswith(f".{usual}")]
        usual = fields[0] if len(fields) == 1 else usual
    return arrays[choose_variable(list(arrays), asked, usual, flag)]()


def read_matlab(path: Path, asked: str | None, usual: str, flag: str) -> Any:
    with open(path, "rb") as file:
        start = file.read(520)
    if b"\x89HDF" not in (start[:4], start[512:516]):
        return _chosen(_variables(path), asked, usual, flag)
    with h5py.File(path, "r") as file:
        return _chosen(_hdf5_parts(file), asked, usual, flag)
