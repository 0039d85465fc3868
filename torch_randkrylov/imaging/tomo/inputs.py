"""From an input and its options to a scan: which axis is which, its angles, flats and darks."""

import dataclasses
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..files import folders, hdf5
from ..files.arrays import Wanted, is_text
from ..files.checks import FileError, note, reading, require_numbers
from ..files.images import read_grey
from ..files.mrc import is_mrc
from ..files.sampling import sampling_of
from ..files.scan_file import ScanFile
from ..files.scans import read_hdf5, read_helsinki, read_tilt_series
from ..files.sources import Source
from ..files.stacks import PROJECTIONS, Stack, in_memory, stack_in
from ..files.text import read_table
from ..files.units import aspect_of
from .angles import Angles, listed_in, settled
from .layout import sinogram_order, stack_order, swapped
from .settings import ScanSettings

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


def _array(path: Source, wanted: Wanted, needs_angles: bool = False) -> ScanFile | np.ndarray:
    if isinstance(path, Path) and (is_mrc(path) or path.suffix.lower() in hdf5.SUFFIXES):
        found = (
            read_tilt_series(path)
            if is_mrc(path)
            else read_hdf5(path, wanted.variable, needs_angles)
        )
        if isinstance(found, np.ndarray):
            with reading(path):
                require_numbers(found, wanted.allow_nan)
        return found
    if isinstance(path, Path) and (stack := stack_in(path)):
        return ScanFile(stack, sampling=sampling_of(path))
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


def _of_file(path: Source, settings: ScanSettings, needs_angles: bool) -> ScanFile:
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
    if isinstance(found := _array(path, wanted, needs_angles), ScanFile):
        return found
    if found.ndim != 2:
        raise FileError(f"{path}: has shape {found.shape}, but a sinogram is 2-D and a stack 3-D")
    return ScanFile(in_memory(found[None]), is_one_sinogram=True)


def _of_files(paths: Sequence[Path], source: Path, settings: ScanSettings) -> ScanFile:
    named = {path.resolve() for path in settings.files}
    kinds = folders.sorted_by_kind(
        [p for p in paths if not named & {p.resolve(), p.resolve().parent}], source
    )
    flat, dark = (folders.stack_of(kinds[k]) if kinds[k] else None for k in ("flat", "dark"))
    paths, angles = folders.in_order(kinds["projections"])
    stated: dict[str, Any] = {
        "named_angles": angles,
        "sampling": (None, *sampling_of(paths[0])[-2:]),
    }
    return ScanFile(folders.stack_of(paths), flat, dark, is_counts=flat is not None, **stated)


def _field(given: Source | float, kind: str, data: Stack, settings: ScanSettings) -> Stack:
    """The frames of the flat or the dark field."""
    rows, _, detectors = data.shape
    if isinstance(given, float):
        return in_memory(np.broadcast_to(given, (1, rows, detectors)))
    if isinstance(given, Path) and given.is_dir():
        if not (paths := folders.frames_in(given)):
            raise FileError(f"{given}: holds no images")
        return folders.stack_of(paths)
    wanted = Wanted(
        getattr(settings, f"{kind}_var"), kind, f"`{kind}_var`", settings.decimal, None, True
    )
    if isinstance(found := _array(given, wanted), ScanFile):
        return (None if wanted.variable else getattr(found, kind)) or found.data
    frames = np.atleast_2d(found)
    if rows > 1 or frames.ndim > 2:
        return in_memory(frames[None])
    return in_memory((frames if frames.shape[1] == detectors else frames.T)[:, None])


def _like(field: Stack, data: Stack) -> Stack | None:
    """A field that states no order of its own is stored as projections are, or as the data is."""
    if len(field.stored_shape) > 3:
        return None
    orders = [field.order, data.order]
    if field.order == PROJECTIONS and data.order[0] > data.order[2]:
        orders = [data.order, swapped(PROJECTIONS), PROJECTIONS]
    return next(
        (each for each in map(field.ordered, orders) if each.shape[::2] == data.shape[::2]), None
    )


def _with_fields(scan: ScanFile, source: Source, settings: ScanSettings) -> ScanFile:
    fields = {}
    for kind in ("flat", "dark"):
        given, own = getattr(settings, kind), getattr(scan, kind)
        stack = own if given is None else _field(given, kind, scan.data, settings)
        fields[kind] = stack and _like(stack, scan.data)
        if stack and not fields[kind]:
            raise FileError(
                f"{given or source}: the {kind} fields have shape {stack.stored_shape[1:]}, but "
                f"the projections {scan.data.shape[::2]}"
            )
    if settings.flat is not None:
        scan = dataclasses.replace(scan, exposures=None)
    is_counts = scan.is_counts or settings.flat is not None or settings.dark is not None
    is_counts = is_counts if settings.transmission is None else settings.transmission
    return dataclasses.replace(scan, flat=fields["flat"], dark=fields["dark"], is_counts=is_counts)


def _with_pixel_size(scan: ScanFile, settings: ScanSettings) -> ScanFile:
    """An image file's. It gives way to lengths in pixels."""
    sizes = (None, None, None, *scan.sampling)[-3:]
    height, width = (sizes[axis] for axis in scan.data.order[::2])
    if not width or width.unit == "arcsec" or any(not n.unit for n in settings.lengths.values()):
        return scan
    return dataclasses.replace(scan, lengths={"spacing": width}, aspect=aspect_of(width, height))


def _upright(scan: ScanFile, source: Source) -> ScanFile:
    if not any(scan.mirrored):
        return scan
    ways = [
        way
        for way, is_so in zip(("top to bottom", "left to right"), scan.mirrored, strict=True)
        if is_so
    ]
    note(f"{source}: says that its frames are mirrored {' and '.join(ways)}; that was undone")
    stacks: dict[str, Any] = {
        name: dataclasses.replace(stack, mirrored=scan.mirrored)
        for name in ("data", "flat", "dark")
        if (stack := getattr(scan, name))
    }
    return dataclasses.replace(scan, **stacks)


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
        paths = files if settings.stack else folders.frames_of_scan(source)
        found = _of_files(paths, source, settings)
    else:
        found = _of_file(source, settings, needs_angles=angles is None)
    angles = settled(angles, found, source, settings)
    number, stored, order = angles and angles.number, found.data.stored_shape, found.data.order
    is_tilt_series = isinstance(source, Path) and is_mrc(source)
    states_its_order = (
        is_series
        or is_tilt_series
        or found.is_counts
        or found.angles is not None
        or order != PROJECTIONS
    )
    if found.is_one_sinogram:
        has_rows = found.angles is not None and (is_text(source) or number == stored[1])
        layout = settings.layout or ("angle-rows" if has_rows else None)
        order = sinogram_order(found.data, layout, number, source)
    elif settings.layout or not states_its_order:
        order = stack_order(found.data, settings.layout, number, source)
    scan = dataclasses.replace(found, data=found.data.ordered(order))
    scan = _upright(_with_pixel_size(_with_fields(scan, source, settings), settings), source)
    geometry = settings.geometry or scan.geometry
    shape, turn = stored[scan.is_one_sinogram :], 180 if geometry == "parallel" else 360
    if angles is None and not scan.is_one_sinogram:
        note(f"{source}: has no angles, so 0:{turn} is assumed; `angles` says otherwise")
    chosen = angles or Angles(np.array([0.0, turn]), is_range=True)
    if len(degrees := chosen.of(scan.data.shape[1])) != scan.data.shape[1]:
        hint = "; it looks transposed for this `layout`" * (len(degrees) in shape)
        raise FileError(
            f"{source}: has shape {shape}, but {chosen.origin} gives {len(degrees)} angles{hint}"
        )
    weights = None
    if (values := weights_for(shape)) is not None:
        weights = dataclasses.replace(scan.data, read=in_memory(values.reshape(stored)).read)
    return Scan(source, geometry, degrees, scan, weights, angles is None, files)
