"""The angles of a scan, as given or from its file."""

import math
import os
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...operators.geometry import look_like_radians
from ..files.arrays import Wanted
from ..files.checks import FileError, note
from ..files.images import read_values
from ..files.scans import HDF5_SUFFIXES, read_hdf5_list
from ..files.sources import Source
from .settings import ScanSettings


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


def listed_in(path: Source, settings: ScanSettings) -> Angles:
    if isinstance(path, Path) and path.suffix.lower() in HDF5_SUFFIXES:
        listed = read_hdf5_list(path, settings.angles_var or "exchange/theta")
    else:
        listed = read_values(
            path, Wanted(settings.angles_var, "angles", "`angles_var`", settings.decimal)
        )
    if listed.size != max(listed.shape, default=1):
        raise FileError(f"{path}: has shape {listed.shape}, not one angle per projection")
    return Angles(_in_degrees(listed.astype(float).ravel(), settings.radians))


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


def from_scanner(values: np.ndarray, in_radians: bool | None, source: Source) -> Angles:
    if in_radians is None and look_like_radians(values):
        note(
            f"{source}: its angles have no unit and span {np.ptp(values):.3g}; took them as radians"
        )
        in_radians = True
    return Angles(_in_degrees(values, bool(in_radians)), origin="the file")
