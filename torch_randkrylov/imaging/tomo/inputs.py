"""From an input and its options to a scan: which axis is which, its angles, flats and darks."""

import dataclasses
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from ..files import stacks
from ..files.arrays import Wanted, is_text
from ..files.checks import FileError, note, reading, require_numbers
from ..files.images import read_grey
from ..files.scans import HDF5_SUFFIXES, ScanFile, read_hdf5, read_helsinki
from ..files.sources import Source
from ..files.stacks import ANGLE_COLUMNS, PROJECTIONS, SINOGRAMS, Stack, in_memory
from ..files.text import read_table
from .angles import Angles, from_scanner, listed_in
from .settings import ScanSettings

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


@dataclasses.dataclass(frozen=True, eq=False)
class Scan:
    """An opened scan, as ``read_scan`` returns it.

    Attributes:
        shape: the numbers of detector rows, angles and detectors.
        degrees: the angles.
        geometry: ``"parallel"``, ``"fan"`` or ``"cone"``.

    >>> from torch_randkrylov.tomo import read_scan
    >>> read_scan(np.ones((12, 2, 16)), angles=range(0, 180, 15)).rows([1]).shape
    (1, 12, 16)
    """

    source: Source
    geometry: str
    degrees: np.ndarray = dataclasses.field(repr=False)
    file: ScanFile = dataclasses.field(repr=False)
    weights: Stack | None = dataclasses.field(repr=False)
    angles_are_assumed: bool
    # All that were named with it, and the keywords that it was read with.
    files: Sequence[Path] = dataclasses.field(repr=False)
    options: dict[str, object] = dataclasses.field(default_factory=dict, repr=False)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.file.data.shape

    @property
    def is_plain(self) -> bool:
        """Nothing is corrected unasked in a single sinogram."""
        return self.file.is_one_sinogram

    def rows(self, numbers: Sequence[int]) -> np.ndarray:
        """The uncorrected readings ``(rows, angles, detectors)`` of rows that ascend."""
        return self.file.data.rows(numbers)


def unevenness(sums: np.ndarray) -> float:
    return float(sums.std() / (np.abs(sums).mean() + 1e-300))


def _has_angle_columns(sinogram: np.ndarray, angles: int | None, source: Source) -> bool:
    rows, columns = sinogram.shape
    if angles is not None and rows != columns:
        return angles == columns
    # Every projection sees the same total, while detectors see very different ones.
    by_row, by_column = (unevenness(np.nansum(sinogram.real, axis, float)) for axis in (1, 0))
    if max(by_row, by_column) < 2 * min(by_row, by_column):
        raise FileError(
            f"{source}: cannot tell whether its rows or its columns are the angles; "
            'pass `layout="angle-rows"` or angle-columns, or `stack=True` if each file is one '
            "projection"
        )
    return by_column < by_row


def _sinogram_order(
    sinogram: np.ndarray, layout: str | None, angles: int | None, source: Source
) -> tuple[int, int, int]:
    if layout:
        return ANGLE_COLUMNS if _ORDERS[layout] == ANGLE_COLUMNS else SINOGRAMS
    if not _has_angle_columns(sinogram, angles, source):
        return SINOGRAMS
    note(
        f"{source}: read as transposed, one column per angle; if it is from scikit-image, add "
        '`layout="skimage"` to align it'
    )
    return ANGLE_COLUMNS


def _stack_order(
    shape: tuple[int, ...], layout: str | None, angles: int | None, source: Source
) -> tuple[int, int, int]:
    if layout:
        return _ORDERS[layout]
    fitting = [order for order in _AXES if shape[order[1]] == angles]
    if fitting != [PROJECTIONS]:
        order = (*fitting, PROJECTIONS)[0]
        note(f"{source}: read its shape {shape} as {_AXES[order]}; `layout` changes that")
        return order
    return PROJECTIONS


def _array(path: Source, wanted: Wanted) -> ScanFile | np.ndarray:
    if isinstance(path, Path) and path.suffix.lower() in HDF5_SUFFIXES:
        if isinstance(found := read_hdf5(path, wanted.variable), np.ndarray):
            with reading(path):
                require_numbers(found, wanted.allow_nan)
        return found
    if isinstance(path, Path) and (stack := stacks.stack_in(path)):
        return ScanFile(stack)
    array = read_grey(path, dataclasses.replace(wanted, allow_nan=True))
    with reading(path):
        require_numbers(array, wanted.allow_nan or array.ndim == 3)
    return ScanFile(in_memory(array)) if array.ndim == 3 else array


def _of_text(path: Path, wanted: Wanted) -> ScanFile:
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
    scan = ScanFile(in_memory(values[None]), is_one_sinogram=True)
    if angles is None:
        return scan
    in_radians = (
        True if "rad" in angles[1].lower() else False if "deg" in angles[1].lower() else None
    )
    return dataclasses.replace(scan, angles=angles[0], in_radians=in_radians)


def _of_file(path: Source, settings: ScanSettings) -> ScanFile:
    may_have_gaps = bool(
        settings.weights or settings.transmission or settings.flat or settings.dark
    )
    wanted = Wanted(settings.data_var, decimal=settings.decimal, allow_nan=may_have_gaps)
    # Whoever names the variable and a geometry has described the scan already.
    is_described = settings.data_var and (settings.geometry or settings.angles)
    is_struct = path.suffix.lower() == ".mat" and not is_described
    if isinstance(path, Path) and is_struct and (scan := read_helsinki(path, wanted)):
        return scan
    if is_text(path):
        return _of_text(path, wanted)
    if isinstance(found := _array(path, wanted), ScanFile):
        return found
    if found.ndim != 2:
        raise FileError(f"{path}: has shape {found.shape}, but a sinogram is 2-D and a stack 3-D")
    return ScanFile(in_memory(found[None]), is_one_sinogram=True)


def _of_files(paths: Sequence[Path], source: Path, settings: ScanSettings) -> ScanFile:
    named = {path.resolve() for path in settings.files}
    kinds = stacks.sorted_by_kind([p for p in paths if p.resolve() not in named], source)
    flat, dark = (stacks.stack_of(kinds[k]) if kinds[k] else None for k in ("flat", "dark"))
    return ScanFile(stacks.stack_of(kinds["projections"]), flat, dark, is_counts=flat is not None)


def _field(given: Source | float, kind: str, data: Stack, settings: ScanSettings) -> Stack:
    """The frames of the flat or the dark field."""
    rows, _, detectors = data.shape
    if isinstance(given, float):
        return in_memory(np.broadcast_to(given, (1, rows, detectors)))
    if isinstance(given, Path) and given.is_dir():
        if not (paths := stacks.frames_in(given)):
            raise FileError(f"{given}: holds no images")
        return stacks.stack_of(paths)
    wanted = Wanted(
        getattr(settings, f"{kind}_var"), kind, f"`{kind}_var`", settings.decimal, None, True
    )
    if isinstance(found := _array(given, wanted), ScanFile):
        return (None if wanted.variable else getattr(found, kind)) or found.data
    frames = np.atleast_2d(found)
    if rows > 1 or frames.ndim > 2:
        return in_memory(frames[None])
    return in_memory((frames if frames.shape[1] == detectors else frames.T)[:, None])


def _with_fields(scan: ScanFile, source: Source, settings: ScanSettings) -> ScanFile:
    fields = {}
    for kind in ("flat", "dark"):
        given, own = getattr(settings, kind), getattr(scan, kind)
        stack = fields[kind] = own if given is None else _field(given, kind, scan.data, settings)
        if stack and (len(stack.stored_shape) > 3 or stack.shape[::2] != scan.data.shape[::2]):
            raise FileError(
                f"{given or source}: the {kind} fields have shape {stack.stored_shape[1:]}, but "
                f"the projections {scan.data.shape[::2]}"
            )
    is_counts = scan.is_counts or settings.flat is not None or settings.dark is not None
    is_counts = is_counts if settings.transmission is None else settings.transmission
    return dataclasses.replace(scan, flat=fields["flat"], dark=fields["dark"], is_counts=is_counts)


def open_scan(
    source: Source,
    files: Sequence[Path],
    settings: ScanSettings,
    angles: Angles | None,
    weights_for: Weights,
) -> Scan:
    """``files`` are all the inputs, and ``angles`` those that the options give."""
    if angles is None and settings.angles_var:
        angles = listed_in(source, settings)
    if is_series := isinstance(source, Path) and (settings.stack or source.is_dir()):
        found = _of_files(files if settings.stack else stacks.frames_in(source), source, settings)
    else:
        found = _of_file(source, settings)
    if angles is None and found.angles is not None:
        angles = from_scanner(found.angles, settings.radians or found.in_radians, source)
    number, stored, order = angles and angles.number, found.data.stored_shape, found.data.order
    states_its_order = (
        is_series or found.is_counts or found.angles is not None or order != PROJECTIONS
    )
    if found.is_one_sinogram:
        layout = settings.layout or (
            "angle-rows" if is_text(source) and found.angles is not None else None
        )
        order = _sinogram_order(found.data.read(0, [0])[0], layout, number, source)
    elif settings.layout or not states_its_order:
        order = _stack_order(stored, settings.layout, number, source)
    scan = _with_fields(
        dataclasses.replace(found, data=found.data.ordered(order)), source, settings
    )
    geometry = settings.geometry or ("fan" if "source_distance" in scan.lengths else "parallel")
    shape, turn = stored[scan.is_one_sinogram :], 180 if geometry == "parallel" else 360
    if angles is None and not scan.is_one_sinogram:
        note(f"{source}: has no angles, so 0:{turn} is assumed; `angles` says otherwise")
    chosen = angles or Angles(np.array([0.0, turn]), is_range=True)
    if len(degrees := chosen.of(scan.data.shape[1])) != scan.data.shape[1]:
        hint = "; it looks transposed for this `layout`" * (len(degrees) in shape)
        raise FileError(
            f"{source}: has shape {shape}, but {chosen.origin} gives {len(degrees)} angles{hint}"
        )
    values = weights_for(shape)
    weights = None if values is None else in_memory(values.reshape(stored)).ordered(order)
    return Scan(source, geometry, degrees, scan, weights, angles is None, files)
