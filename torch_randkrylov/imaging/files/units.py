"""Lengths with a unit. The command's parser uses this, so it must not import torch."""

import re
from typing import NamedTuple

_METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "nm": 1e-9}
UNITS = tuple(_METRES)
_PREFIXES = {"centi": "c", "milli": "m", "micro": "u", "nano": "n", "µ": "u", "μ": "u"}


class Length(NamedTuple):
    value: float
    unit: str | None = None

    def to(self, unit: str | None) -> float:
        """A length without a unit is taken to have the wanted one."""
        if self.unit is None or unit is None:
            return self.value
        return self.value * _METRES[self.unit] / _METRES[unit]


class PixelSize(NamedTuple):
    side: float
    # From one slice to the next.
    depth: float
    unit: str | None


def unit_named(name: str) -> str | None:
    """The short form of a unit of length, or None if it is not one."""
    name = re.sub(r"(meter|metre)s?$", "m", re.sub(r"microns?$", "um", name.strip().lower()))
    for prefix, short in _PREFIXES.items():
        name = name.replace(prefix, short)
    return name if name in _METRES else None
