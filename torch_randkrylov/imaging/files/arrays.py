"""Matrices and data from NumPy, SciPy, PyTorch, Matrix Market, MATLAB, FITS, MRC and text files."""

import io
import math
import pickle
import re
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, TypeGuard

import numpy as np
import scipy.io
import scipy.sparse
import torch

from .checks import FileError, choose_variable, reading, require_numbers, require_sane_size
from .fits import read_fits, stem_if_fits
from .matlab import read_matlab
from .mrc import is_mrc, read_mrc
from .sources import InMemory, Source
from .text import decode, read_table, unpacked, unpacked_suffix

TEXT_SUFFIXES = (".txt", ".csv", ".tsv", ".dat", ".asc", ".tlt", ".rawtlt")
_MARKET_SUFFIXES = (".mtx", ".mm")
_NO_PICKLES = "holds pickled Python objects, which are never loaded; save plain arrays or tensors"


@dataclass(frozen=True)
class Wanted:
    """Which array of a file is meant, and what helps to read it."""

    variable: str | None = None
    usual_name: str = "b"
    flag: str = "`data_var`"
    decimal: str | None = None
    count: int | None = None
    allow_nan: bool = False

    @property
    def choice(self) -> tuple[str | None, str, str]:
        return self.variable, self.usual_name, self.flag


def is_text(path: Source) -> TypeGuard[Path]:
    return isinstance(path, Path) and unpacked_suffix(path) in TEXT_SUFFIXES


def npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    """The shape, whether the order is column-major, and the dtype."""
    formats = np.lib.format
    is_first = formats.read_magic(file) == (1, 0)
    return (formats.read_array_header_1_0 if is_first else formats.read_array_header_2_0)(file)


def _check_npy_header(file: IO[bytes], size: int) -> None:
    shape, _, dtype = npy_header(file)
    if dtype.hasobject:
        raise FileError(_NO_PICKLES)
    require_sane_size(shape)
    if file.tell() + math.prod(shape) * dtype.itemsize > size:
        raise FileError(f"is truncated: its header promises an array of shape {shape}")


def _read_npy(path: Path) -> np.ndarray:
    with open(path, "rb") as file:
        _check_npy_header(file, path.stat().st_size)
    return np.load(path, allow_pickle=False)


def _read_npz(path: Path, wanted: Wanted) -> Any:
    with zipfile.ZipFile(path) as archive:
        names = [name.removesuffix(".npy") for name in archive.namelist()]
        is_sparse = {"format", "shape", "data"} <= set(names)
        needed = names if is_sparse else [choose_variable(names, *wanted.choice)]
        for name in needed:
            with archive.open(f"{name}.npy") as member:
                _check_npy_header(member, archive.getinfo(f"{name}.npy").file_size)
    if is_sparse:
        return scipy.sparse.load_npz(path)
    with np.load(path, allow_pickle=False) as arrays:
        return arrays[needed[0]]


def _read_torch(path: Path, wanted: Wanted) -> Any:
    try:
        with torch.sparse.check_sparse_tensor_invariants():
            content = torch.load(path, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError:
        raise FileError(f"is damaged or {_NO_PICKLES}") from None
    if isinstance(content, dict):
        names = [
            k for k, v in content.items() if isinstance(k, str) and isinstance(v, torch.Tensor)
        ]
        content = content[choose_variable(names, *wanted.choice)]
    if not isinstance(content, torch.Tensor):
        raise FileError(f"holds a {type(content).__name__} and not a tensor")
    tensor = content.detach().float() if content.dtype == torch.bfloat16 else content.detach()
    if tensor.layout == torch.strided:
        require_sane_size(tensor.shape)
        return tensor.numpy(force=True)
    entries = tensor.to_sparse_coo().coalesce()
    return scipy.sparse.coo_array(
        (entries.values().numpy(), tuple(entries.indices().numpy())), entries.shape
    )


def _read_market(path: Path) -> Any:
    text = decode(unpacked(path))
    # SciPy's parser stops at the first character it does not know, and would read 1,5 as 1.
    start = re.match(r"\s*(?:%.*\s*)*", text).end()  # type: ignore[union-attr]
    if odd := re.compile(r"[^\d\s.eE+-]").search(text, start):
        line = text.count("\n", 0, odd.start()) + 1
        found = text[text.rfind("\n", 0, odd.start()) + 1 :].split("\n", 1)[0][:60]
        raise FileError(f"line {line}: {found!r} is not finite numbers with decimal points")
    content = f"{text.strip()}\n".encode()
    rows, columns, entries, layout, *_ = scipy.io.mminfo(io.BytesIO(content))
    require_sane_size([rows, columns] if layout == "array" else [max(rows, columns, entries)])
    if entries > len(content):
        raise FileError(f"is truncated: its header promises {entries} entries")
    return scipy.io.mmread(io.BytesIO(content))


def _checked_sparse(matrix: Any) -> Any:
    require_sane_size([max(matrix.shape)])
    if hasattr(matrix, "check_format"):
        try:
            matrix.check_format(full_check=True)
        except ValueError as error:
            raise FileError(f"has sparse indices out of range ({error})") from None
    if matrix.nnz == 0:
        raise FileError("the sparse matrix is all zeros")
    require_numbers(matrix.data)
    return matrix


def _read(path: Path, wanted: Wanted) -> Any:
    if stem_if_fits(path) is not None:
        return read_fits(path, wanted.variable, wanted.flag).values
    if is_mrc(path):
        return read_mrc(path)
    with open(path, "rb") as file:
        has_banner = b"%%matrixmarket" in file.read(64).replace(b"\0", b"").lower()
    if has_banner or unpacked_suffix(path) in _MARKET_SUFFIXES:
        return _read_market(path)
    suffix = path.suffix.lower()
    if suffix == ".npy":
        return _read_npy(path)
    if suffix == ".npz":
        return _read_npz(path, wanted)
    if suffix in (".pt", ".pth"):
        return _read_torch(path, wanted)
    if suffix == ".mat":
        return read_matlab(path, *wanted.choice)
    if is_text(path):
        return read_table(path, wanted.decimal, wanted.count).values
    raise FileError(
        f"unknown file type {suffix!r}; "
        "use .png, .jpg, .tif, .fits, .mrc, .npy, .npz, .pt, .mat, .mtx, .csv or .txt, or for a "
        "scan HDF5 (.h5, .nx, .nxs)"
    )


def read_array(path: Source, wanted: Wanted) -> Any:
    """A NumPy array or a SciPy sparse matrix of finite numbers."""
    with reading(path):
        try:
            array = path.values if isinstance(path, InMemory) else _read(path, wanted)
        except (ValueError, RuntimeError) as error:
            if isinstance(error, FileError) or not re.search("ind(ex|ices)", str(error)):
                raise
            raise FileError(
                f"has sparse indices out of range ({str(error).splitlines()[0]})"
            ) from None
        if scipy.sparse.issparse(array):
            return _checked_sparse(array)
        require_numbers(array, wanted.allow_nan)
        return array
