"""Variables of MATLAB files, version 7.3 (HDF5) and earlier."""

from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from .checks import FileError, require_sane_size

_NUMERIC = {"double", "single", "sparse", "logical"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}


def choose_variable(names: list[str], asked: str | None, usual: str, flag: str) -> str:
    """The variable asked for, else the one with the usual name, else the only one."""
    wanted = asked or usual
    if wanted in names:
        return wanted
    if asked is None and len(names) == 1 and names[0] not in {"A", "b"}:
        return names[0]
    raise FileError(
        f"has no numeric variable {wanted!r}; it has {', '.join(names) or 'none'}: "
        f"choose with {flag}"
    )


def _values(dataset: Any) -> np.ndarray:
    require_sane_size(dataset.shape)
    if dataset.external or dataset.is_virtual:
        raise FileError("keeps its values in other files, which MATLAB does not do")
    values = dataset[()]
    return values["real"] + 1j * values["imag"] if values.dtype.names else values


def _read_hdf5(path: Path, *choice: Any) -> Any:
    try:
        import h5py
    except ModuleNotFoundError:
        raise FileError("is a MATLAB 7.3 file, which needs h5py: pip install h5py") from None

    def is_numeric(name: str) -> bool:
        if name.startswith("#") or not isinstance(file.get(name, getlink=True), h5py.HardLink):
            return False
        kind = file[name].attrs.get("MATLAB_class", "double")
        return (kind.decode() if isinstance(kind, bytes) else kind) in _NUMERIC

    with h5py.File(path, "r") as file:
        name = choose_variable(list(filter(is_numeric, file)), *choice)
        variable = file[name]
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


def read_matlab(path: Path, asked: str | None, usual: str, flag: str) -> Any:
    with open(path, "rb") as file:
        start = file.read(520)
    if b"\x89HDF" in (start[:4], start[512:516]):
        return _read_hdf5(path, asked, usual, flag)
    found = {
        name: (shape, kind) for name, shape, kind in scipy.io.whosmat(path) if kind in _NUMERIC
    }
    name = choose_variable(list(found), asked, usual, flag)
    shape, kind = found[name]
    require_sane_size([max(shape)] if kind in ("sparse", "logical") else shape)
    return scipy.io.loadmat(path, variable_names=[name])[name]
