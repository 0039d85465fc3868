"""Lengths and angles with a unit. The command's parser uses this, so it must not import torch."""

import math
import re
from typing import NamedTuple

_METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "nm": 1e-9}
UNITS = tuple(_METRES)
_PREFIXES = {"centi": "c", "milli": "m", "micro": "u", "nano": "n", "µ": "u", "μ": "u"}
# Those that only files have, in nanometres.
_RARE = {"å|a|angstro?e?ms?|ångströms?": 0.1, "pm|picomet(er|re)s?": 1e-3, "in|inch(es)?": 2.54e7}
# Each in radians, or else in degrees.
_ANGLES = {
    "rad(ian)?": (1.0, True),
    "mrad(ian)?": (1e-3, True),
    "urad(ian)?": (1e-6, True),
    "d|°|deg(ree)?": (1.0, False),
    "mdeg(ree)?": (1e-3, False),
    "arc_?min(ute)?": (1 / 60, False),
    "arc_?sec(ond)?": (1 / 3600, False),
    "gon|grad(ian)?": (0.9, False),
    "turn|rev(olution)?|cycle": (360.0, False),
}


class Length(NamedTuple):
    value: float
    unit: str | None = None

    def to(self, unit: str | None) -> float:
        """A length without a unit is taken to have the wanted one."""
        if self.unit in (None, unit) or unit is None:
            return self.value
        return self.value * _METRES[str(self.unit)] / _METRES[unit]


# The distance between samples along each axis, where a file states it.
Sampling = tuple[Length | None, ...]


def aspect_of(width: Length | None, height: Length | None) -> float:
    """Pixels are square unless both sizes are stated."""
    return height.to(width.unit) / width.value if width and height else 1.0


class PixelSize(NamedTuple):
    side: float
    # From one slice to the next.
    depth: float
    unit: str | None


def _with_short_prefix(name: str) -> str:
    # ImageJ and XML escape the µ.
    name = re.sub(r"\\u00b5|&#181;|&#xb5;", "u", name.strip().lower())
    for prefix, short in _PREFIXES.items():
        name = name.replace(prefix, short)
    return name


def unit_named(name: str) -> str | None:
    """The short form of a unit of length, or None if it is not one."""
    name = re.sub(r"(meter|metre)s?$", "m", re.sub(r"uns?$", "um", _with_short_prefix(name)))
    return name if name in _METRES else None


def length_in(size: float, unit: str) -> Length | None:
    """Of a file's number and unit, if they make one."""
    if not 0 < size < math.inf:
        return None
    if known := unit_named(unit):
        return Length(float(size), known)
    factors = (each for names, each in _RARE.items() if re.fullmatch(names, unit.strip().lower()))
    return next((Length(size * each, "nm") for each in factors), None)


def angle_unit_named(name: str) -> tuple[float, bool] | None:
    """A factor, and whether that gives radians or degrees."""
    name = _with_short_prefix(name).strip(".()[]")
    return next(
        (unit for names, unit in _ANGLES.items() if re.fullmatch(f"({names})s?", name)), None
    )
