"""The angles of a scan, as given or from its file."""

import math
import os
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...operators.geometry import look_like_radians
from ..files import hdf5
from ..files.arrays import Wanted
from ..files.checks import FileError, note
from ..files.images import read_values
from ..files.mrc import is_mrc
from ..files.scan_file import ScanFile
from ..files.scans import read_hdf5_angles
from ..files.sources import Source
from .settings import ScanSettings

# A table's other columns span less than this share of its angles.
_STEADY = 0.05


class Angles(NamedTuple):
    """In degrees: a list, or the two ends of a range that the data's projections share evenly."""

    values: np.ndarray
    is_range: bool = False
    origin: str = "`angles`"

    @property
    def number(self) -> int | None:
        return None if self.is_range else len(self.values)

    def of(self, projections: int) -> np.ndarray:
        if self.is_range:
            return np.linspace(self.values[0], self.values[1], projections, endpoint=False)
        return self.values


def _in_degrees(values: np.ndarray, in_radians: bool) -> np.ndarray:
    if not np.isfinite(values).all():
        raise ValueError("some of the angles are NaN or infinite")
    degrees = np.degrees(values) if in_radians else values
    if len(values) > 1 and not np.ptp(values):
        raise ValueError(f"all angles are {values[0]:g}")
    if not in_radians and look_like_radians(values):
        raise ValueError(
            f"angles span only {np.ptp(values):.3g}; give degrees, not radians, or add "
            "`radians=True`"
        )
    return degrees


def _varying_column(table: np.ndarray, path: Source) -> np.ndarray:
    """Beside it there may be a count of the rows, and angles about other axes that hardly move."""
    columns = table.T if len(table) >= table.shape[-1] else table
    if table.ndim == 2:
        spans = np.ptp(columns, axis=1) * [(np.diff(each) != 1).any() for each in columns]
        spans = spans if spans.any() else np.ptp(columns, axis=1)
        if len(found := np.flatnonzero(spans > _STEADY * spans.max())) == 1:
            note(f"{path}: took its column {found[0] + 1} of {len(columns)} as the angles")
            return columns[found[0]]
    raise FileError(f"{path}: has shape {table.shape}, not one angle per projection")


def listed_in(path: Source, settings: ScanSettings) -> Angles:
    in_radians = None
    if isinstance(path, Path) and path.suffix.lower() in hdf5.SUFFIXES:
        listed, in_radians = read_hdf5_angles(path, settings.angles_var or "exchange/theta")
    else:
        wanted = Wanted(settings.angles_var, "angles", "`angles_var`", settings.decimal)
        listed = read_values(path, wanted).astype(float)
    if listed.size != max(listed.shape, default=1):
        listed = _varying_column(listed.squeeze(), path)
    return Angles(_in_degrees(listed.ravel(), settings.radians or bool(in_radians)))


def given_angles(settings: ScanSettings) -> Angles | None:
    if not isinstance(text := settings.angles, str) or not text:
        return listed_in(text, settings) if text else None
    if os.path.isfile(text) or re.fullmatch(r"[^:,]*\.[a-z]\w*", text, re.I):
        return listed_in(Path(text), settings)
    try:
        values = np.array([float(part) for part in text.split(":" if ":" in text else ",")])
        if not np.isfinite(values).all() or text.count(":") > 2:
            raise ValueError
        if text.count(":") == 2:
            start, stop, step = values.tolist()
            count = math.ceil((stop - start) / step - 1e-9)
            values = start + step * np.arange(count if 0 < count < 1e7 else 0)
    except (ValueError, ZeroDivisionError):
        raise ValueError(f'`angles="{text}"` is not START:STOP[:STEP], a list or a file') from None
    if len(values) == 0:
        raise ValueError(f'`angles="{text}"` gives no usable number of angles')
    return Angles(_in_degrees(values, settings.radians), text.count(":") == 1)


def _from_scanner(values: np.ndarray, in_radians: bool | None, source: Source) -> Angles:
    if in_radians is None and look_like_radians(values):
        note(
            f"{source}: its angles have no unit and span {np.ptp(values):.3g}; took them as radians"
        )
        in_radians = True
    return Angles(_in_degrees(values, bool(in_radians)), origin="the file")


def _as_named(given: Angles | None, named: np.ndarray, source: Source) -> Angles | None:
    """For files whose names seem to hold their angles."""
    if given is None:
        note(f"{source}: took the angles from the files' names; `angles` says otherwise")
        return Angles(named)
    listed, step = given.of(len(named)), np.ptp(named) / len(named)
    if len(listed) != len(named) or abs(np.corrcoef(listed, named)[0, 1]) > 0.999:
        return given
    if np.abs(np.sort(listed) - np.sort(named)).max() <= 2 * step:
        note(
            f"{source}: `angles` are in another order than the files, and were paired by the names"
        )
        return Angles(np.sort(listed)[named.argsort().argsort()])
    note(f"{source}: its names seem to hold angles, in another order than `angles`, which are used")
    return given


def settled(
    given: Angles | None, file: ScanFile, source: Source, settings: ScanSettings
) -> Angles | None:
    """The options' angles, or else the file's."""
    if file.named_angles is not None:
        return _as_named(given, file.named_angles, source)

    def of_projections(values: np.ndarray) -> np.ndarray:
        keys = file.is_projection
        return values[keys] if keys is not None and len(values) == len(keys) else values

    if given is not None:
        return given if given.is_range else given._replace(values=of_projections(given.values))
    if file.angles is not None:
        return _from_scanner(
            of_projections(file.angles), settings.radians or file.in_radians, source
        )
    if isinstance(source, Path) and is_mrc(source):
        for beside in filter(Path.is_file, map(source.with_suffix, (".tlt", ".rawtlt"))):
            note(f"{source}: took the angles from {beside.name}")
            return listed_in(beside, settings)._replace(origin=beside.name)
    return None
