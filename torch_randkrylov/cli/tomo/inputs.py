"""From an input and its flags to a scan: which axis is which, its angles, flats and darks."""

import argparse
import dataclasses
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from ...imaging.files import stacks
from ...imaging.files.arrays import Wanted, is_text
from ...imaging.files.checks import FileError, note, reading, require_numbers
from ...imaging.files.images import read_grey
from ...imaging.files.scans import HDF5_SUFFIXES, Scan, read_hdf5, read_helsinki
from ...imaging.files.stacks import ANGLE_COLUMNS, PROJECTIONS, SINOGRAMS, Stack, in_memory
from ...imaging.files.text import read_table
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

    @property
    def is_plain(self) -> bool:
        """Nothing is corrected unasked in a single sinogram."""
        return self.scan.is_one_sinogram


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


def _of_text(path: Path, wanted: Wanted) -> Scan:
    values, _, angles = read_table(path, wanted.decimal, may_have_angles=True)
    with reading(path):
        require_numbers(values, wanted.allow_nan)
    for name, line in (("row", values[0]), ("column", values[:, 0])):
        steps = np.diff(line)
        if len(steps) > 3 and steps[0] and np.allclose(steps, steps[0], rtol=1e-2, atol=0):
            note(
                f"{path}: its first {name} rises evenly, as labels do, but was taken as data; if "
                "they are labels, delete them, or head a column of angles with the word angle"
            )
    scan = Scan(in_memory(values[None]), is_one_sinogram=True)
    if angles is None:
        return scan
    in_radians = (
        True if "rad" in angles[1].lower() else False if "deg" in angles[1].lower() else None
    )
    return dataclasses.replace(scan, angles=angles[0], in_radians=in_radians)


def _of_file(path: Path, args: argparse.Namespace) -> Scan:
    may_have_gaps = bool(args.weights or args.transmission or args.flat or args.dark)
    wanted = Wanted(args.data_var, decimal=args.decimal, allow_nan=may_have_gaps)
    # Whoever names the variable and a geometry has described the scan already.
    is_described = args.data_var and (args.geometry or args.angles)
    if path.suffix.lower() == ".mat" and not is_described and (scan := read_helsinki(path, wanted)):
        return scan
    if is_text(path):
        return _of_text(path, wanted)
    if isinstance(found := _array(path, wanted), Scan):
        return found
    if found.ndim != 2:
        raise FileError(f"{path}: has shape {found.shape}, but a sinogram is 2-D and a stack 3-D")
    return Scan(in_memory(found[None]), is_one_sinogram=True)


def _of_files(paths: Sequence[Path], source: Path, args: argparse.Namespace) -> Scan:
    others = args.flat, args.dark, args.weights, args.angles and Path(args.angles)
    named = {path.resolve() for path in others if isinstance(path, Path)}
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
        return (None if wanted.variable else getattr(found, kind)) or found.data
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
    if angles is None and args.angles_var:
        angles = listed_in(source, args)
    is_series = bool(series) or source.is_dir()
    found = (
        _of_files(series or stacks.frames_in(source), source, args)
        if is_series
        else _of_file(source, args)
    )
    if angles is None and found.angles is not None:
        angles = from_scanner(found.angles, args.radians or found.in_radians, source)
    number, stored, order = angles and angles.number, found.data.stored_shape, found.data.order
    states_its_order = (
        is_series or found.is_counts or found.angles is not None or order != PROJECTIONS
    )
    if found.is_one_sinogram:
        layout = args.layout or (
            "angle-rows" if is_text(source) and found.angles is not None else None
        )
        order = _sinogram_order(found.data.read(0, [0])[0], layout, number, source)
    elif args.layout or not states_its_order:
        order = _stack_order(stored, args.layout, number, source)
    scan = _with_fields(dataclasses.replace(found, data=found.data.ordered(order)), source, args)
    geometry = args.geometry or ("fan" if "source_distance" in scan.lengths else "parallel")
    shape, turn = stored[scan.is_one_sinogram :], 180 if geometry == "parallel" else 360
    if angles is None and not scan.is_one_sinogram:
        note(f"{source}: has no angles, so 0:{turn} is assumed; --angles says otherwise")
    chosen = angles or Angles(np.array([0.0, turn]), is_range=True)
    if len(degrees := chosen.of(scan.data.shape[1])) != scan.data.shape[1]:
        hint = "; it looks transposed for this --layout" * (len(degrees) in shape)
        raise FileError(
            f"{source}: has shape {shape}, but {chosen.origin} gives {len(degrees)} angles{hint}"
        )
    values = weights_for(shape)
    weights = None if values is None else in_memory(values.reshape(stored)).ordered(order)
    return Input(source, scan, weights, geometry, degrees, angles is None)
