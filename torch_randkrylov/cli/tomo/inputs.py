"""From an input and its flags to a scan: which axis is which, its angles, flats and darks."""

import argparse
import dataclasses
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from ...files import stacks
from ...files.arrays import Wanted
from ...files.checks import FileError, note, reading, require_numbers
from ...files.images import read_grey
from ...files.scans import HDF5_SUFFIXES, Scan, helsinki_geometry, read_hdf5
from ...files.stacks import ANGLE_COLUMNS, PROJECTIONS, SINOGRAMS, Stack, in_memory
from ...files.units import Length
from .angles import Angles, from_scanner, listed_in

_ORDERS = {
    "projections": PROJECTIONS,
    "sinograms": SINOGRAMS,
    "angle-rows": PROJECTIONS,
    "angle-columns": ANGLE_COLUMNS,
    "skimage": ANGLE_COLUMNS,
}
_AXES = {
    PROJECTIONS: "projections × rows × detectors",
    SINOGRAMS: "slices × angles × detectors",
    ANGLE_COLUMNS: "slices × detectors × angles",
}

Weights = Callable[[tuple[int, ...]], np.ndarray | None]


@dataclasses.dataclass(frozen=True)
class Input:
    source: Path
    scan: Scan
    weights: Stack | None
    geometry: str
    degrees: np.ndarray
    angles_are_assumed: bool
    # A single sinogram, as opposed to a scanner's file, a stack or a folder.
    is_plain: bool


def unevenness(sums: np.ndarray) -> float:
    return float(sums.std() / (np.abs(sums).mean() + 1e-300))


def _has_angle_columns(sinogram: np.ndarray, angles: int | None, source: Path) -> bool:
    rows, columns = sinogram.shape
    if angles is not None and rows != columns:
        return angles == columns
    # Every projection sees the same total, while detectors see very different ones.
    by_row, by_column = (unevenness(np.nansum(sinogram.real, axis, float)) for axis in (1, 0))
    if max(by_row, by_column) < 2 * min(by_row, by_column):
        raise FileError(
            f"{source}: cannot tell whether its rows or its columns are the angles; "
            "pass --layout angle-rows or angle-columns, or --stack if each file is one projection"
        )
    return by_column < by_row


def _sinogram_order(
    sinogram: np.ndarray, layout: str | None, angles: int | None, source: Path
) -> tuple[int, int, int]:
    if layout:
        return ANGLE_COLUMNS if _ORDERS[layout] == ANGLE_COLUMNS else SINOGRAMS
    if not _has_angle_columns(sinogram, angles, source):
        return SINOGRAMS
    note(
        f"{source}: read as transposed, one column per angle; if it is from scikit-image, add "
        "--layout skimage to align it"
    )
    return ANGLE_COLUMNS


def _stack_order(
    shape: tuple[int, ...], layout: str | None, angles: int | None, source: Path
) -> tuple[int, int, int]:
    if layout:
        return _ORDERS[layout]
    fitting = [order for order in _AXES if shape[order[1]] == angles]
    if fitting != [PROJECTIONS]:
        order = (*fitting, PROJECTIONS)[0]
        note(f"{source}: read its shape {shape} as {_AXES[order]}; --layout changes that")
        return order
    return PROJECTIONS


def _array(path: Path, wanted: Wanted) -> Scan | np.ndarray:
    if path.suffix.lower() in HDF5_SUFFIXES:
        if isinstance(found := read_hdf5(path, wanted.variable), np.ndarray):
            with reading(path):
                require_numbers(found, wanted.allow_nan)
        return found
    if stack := stacks.stack_in(path):
        return Scan(stack)
    array = read_grey(path, dataclasses.replace(wanted, allow_nan=True))
    with reading(path):
        require_numbers(array, wanted.allow_nan or array.ndim == 3)
    return Scan(in_memory(array)) if array.ndim == 3 else array


def _of_files(paths: Sequence[Path], source: Path, args: argparse.Namespace) -> Scan:
    named = {path.resolve() for path in (args.flat, args.dark) if isinstance(path, Path)}
    kinds = stacks.sorted_by_kind([p for p in paths if p.resolve() not in named], source)
    flat, dark = (stacks.stack_of(kinds[k]) if kinds[k] else None for k in ("flat", "dark"))
    return Scan(stacks.stack_of(kinds["projections"]), flat, dark, is_counts=flat is not None)


def _field(given: Path | float, kind: str, data: Stack, args: argparse.Namespace) -> Stack:
    """The frames of --flat or --dark."""
    rows, _, detectors = data.shape
    if isinstance(given, float):
        return in_memory(np.broadcast_to(given, (1, rows, detectors)))
    if given.is_dir():
        if not (paths := stacks.frames_in(given)):
            raise FileError(f"{given}: holds no images")
        return stacks.stack_of(paths)
    wanted = Wanted(getattr(args, f"{kind}_var"), kind, f"--{kind}-var", args.decimal, None, True)
    if isinstance(found := _array(given, wanted), Scan):
        return found.data
    frames = np.atleast_2d(found)
    if rows > 1 or frames.ndim > 2:
        return in_memory(frames[None])
    return in_memory((frames if frames.shape[1] == detectors else frames.T)[:, None])


def _with_fields(scan: Scan, source: Path, args: argparse.Namespace) -> Scan:
    fields = {}
    for kind in ("flat", "dark"):
        given, own = getattr(args, kind), getattr(scan, kind)
        stack = fields[kind] = own if given is None else _field(given, kind, scan.data, args)
        if stack and (len(stack.stored_shape) > 3 or stack.shape[::2] != scan.data.shape[::2]):
            raise FileError(
                f"{given or source}: the {kind} fields have shape {stack.stored_shape[1:]}, but "
                f"the projections {scan.data.shape[::2]}"
            )
    is_counts = scan.is_counts or args.flat is not None or args.dark is not None
    is_counts = is_counts if args.transmission is None else args.transmission
    return dataclasses.replace(scan, flat=fields["flat"], dark=fields["dark"], is_counts=is_counts)


def open_input(
    source: Path,
    series: Sequence[Path],
    args: argparse.Namespace,
    angles: Angles | None,
    weights_for: Weights,
) -> Input:
    """``series`` are the files of --stack, and ``angles`` those of --angles."""
    may_have_gaps = args.weights or args.transmission or args.flat or args.dark
    wanted = Wanted(args.data_var, decimal=args.decimal, allow_nan=bool(may_have_gaps))
    lengths: dict[str, Length] = {}
    if angles is None and args.angles_var:
        angles = listed_in(source, args)
    is_matlab = source.suffix.lower() == ".mat" and not args.data_var
    if is_matlab and (described := helsinki_geometry(source)):
        name, listed, lengths = described
        wanted = dataclasses.replace(wanted, variable=name)
        angles = angles or from_scanner(listed, False, source)
    is_series = bool(series) or source.is_dir()
    if is_series:
        found: Scan | np.ndarray = _of_files(series or stacks.frames_in(source), source, args)
    else:
        found = _array(source, wanted)
    if isinstance(found, Scan):
        scan, shape, order = found, found.data.stored_shape, found.data.order
        if angles is None and scan.angles is not None:
            angles = from_scanner(scan.angles, args.radians or scan.in_radians, source)
        if args.layout or not (is_series or scan.is_counts or scan.angles is not None):
            order = _stack_order(shape, args.layout, angles and angles.number, source)
    elif found.ndim == 2:
        scan, shape = Scan(in_memory(found[None]), lengths=lengths), found.shape
        order = _sinogram_order(found, args.layout, angles and angles.number, source)
    else:
        raise FileError(f"{source}: has shape {found.shape}, but a sinogram is 2-D and a stack 3-D")
    scan = _with_fields(dataclasses.replace(scan, data=scan.data.ordered(order)), source, args)
    geometry = args.geometry or ("fan" if "source_distance" in scan.lengths else "parallel")
    chosen = angles or Angles(np.array([0.0, 180 if geometry == "parallel" else 360]), True)
    if len(degrees := chosen.of(scan.data.shape[1])) != scan.data.shape[1]:
        hint = "; it looks transposed for this --layout" * (len(degrees) in shape)
        raise FileError(
            f"{source}: has shape {shape}, but {chosen.origin} gives {len(degrees)} angles{hint}"
        )
    values, stored = weights_for(shape), scan.data.stored_shape
    weights = None if values is None else in_memory(values.reshape(stored)).ordered(order)
    return Input(source, scan, weights, geometry, degrees, angles is None, len(shape) == 2)
