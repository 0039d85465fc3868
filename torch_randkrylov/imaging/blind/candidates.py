"""The blurs that are tried, and how to step from one to its neighbours."""

import math
from typing import NamedTuple

import numpy as np
import scipy.signal
from torch import Tensor

from ...operators.psf import MODELS

# The least and greatest size on a tile of 128 pixels, and the ratio of one size to the next.
_SIZES = {"gaussian": (0.5, 8, 1.18), "defocus": (1.5, 18, 1.05), "motion": (4, 56, 1.04)}
_COARSE_RATIO = 1.13
_DISTINCT = 6
_FULL_TILE = 128
_STEP = 1.06


class Candidate(NamedTuple):
    kind: str
    size: float
    angle: float = 0.0

    @property
    def parameters(self) -> tuple[float, ...]:
        return (self.size, self.angle % 180) if self.kind == "motion" else (self.size,)

    def psf(self) -> Tensor:
        return MODELS[self.kind](*self.parameters)

    def times(self, factor: float) -> "Candidate":
        return self._replace(size=self.size * factor)

    def neighbours(self, reach: float) -> list["Candidate"]:
        """Itself first. A streak turns by as much as moves its ends a share of a pixel."""
        turns = (0, -1, 1) if self.kind == "motion" else (0,)
        return [
            Candidate(self.kind, self.size * _STEP ** (reach * i), self.angle + j * turn)
            for i in (0, -1, 1)
            for j in turns
            for turn in [reach * 90 / self.size]
        ]


def largest_size(kind: str, tile: int = _FULL_TILE) -> float:
    return _SIZES[kind][1] * tile / _FULL_TILE


def _sizes(kind: str, tile: int, ratio: float) -> list[float]:
    least, most = _SIZES[kind][0], largest_size(kind, tile)
    return np.geomspace(least, most, round(math.log(most / least, ratio)) + 1).tolist()


def of_all_sizes(kind: str, tile: int, angle: float = 0.0) -> list[Candidate]:
    return [Candidate(kind, size, angle) for size in _sizes(kind, tile, _SIZES[kind][2])]


def streaks(tile: int) -> list[Candidate]:
    """Enough of them to find the direction. Longer ones have narrower fringes, so more angles."""
    found = []
    for size in _sizes("motion", tile, _COARSE_RATIO):
        count = 2 * math.ceil(max(size, 8) / 2)
        found += [Candidate("motion", size, 180 * i / count) for i in range(count)]
    return found


def distinct_angles(ranked: list[Candidate], count: int) -> list[float]:
    angles: list[float] = []
    for each in ranked:
        if all(abs((each.angle - angle + 90) % 180 - 90) > _DISTINCT for angle in angles):
            angles.append(each.angle)
    return angles[:count]


def valleys(misfits: np.ndarray) -> list[int]:
    """The lowest local minimum along the sizes, and the most prominent one."""
    places, found = scipy.signal.find_peaks(-misfits, prominence=0)
    if not len(places):
        return []
    return sorted({places[misfits[places].argmin()], places[found["prominences"].argmax()]})
