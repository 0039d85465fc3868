"""A cone-beam volume as slabs of slices, each with the detector rows that see it.

A slab is solved on all layers that its rows' rays pass through, so its data is complete, and the
layers that it shares with its neighbours are then dropped.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...operators.geometry import Scanner, detector_positions

# Layers beside a slab that are still seen from all sides, since the penalty ties them to it.
_HALO = 4
# A slab may exceed the memory cap by this factor over the thinnest, which is nearly all overlap.
_WORTHWHILE = 1.5


class Slab(NamedTuple):
    scanner: Scanner
    rows: range
    layers: int
    # Of its layers, those that were asked for.
    kept: slice


class Cone:
    def __init__(self, scanner: Scanner, rows: int, side: int) -> None:
        self.scanner, self.rows = scanner, rows
        apart = scanner.row_spacing / scanner.magnification
        self.slices = max(1, round(rows * apart))
        # Within the field of view, and out to the corners: by what share a ray's height varies.
        self.spreads = [min(side / d / scanner.source_distance, 1) for d in (2, math.sqrt(2))]
        # Behind the axis the outer rays rise beyond the slices that are kept.
        self.margin = math.ceil(self.slices / 2 * self.spreads[1])
        self.depths = detector_positions(rows, apart, scanner.row_offset)

    def slab(self, slices: range) -> Slab:
        middle, rows, first, end = self.slices / 2, range(self.rows), -self.margin, self.slices
        end += self.margin
        if len(slices) < self.slices:
            # Layers are counted downwards, from the first slice.
            within, beyond = (
                middle + np.sort(np.outer(self.depths, [1 - share, 1 + share]))
                for share in self.spreads
            )
            halo = _HALO + np.ptp(self.depths[:2])
            meets = (within[:, 1] >= slices.start - halo) & (within[:, 0] <= slices.stop + halo)
            rows = range(np.flatnonzero(meets)[0], np.flatnonzero(meets)[-1] + 1)
            first = max(first, min(math.floor(beyond[rows].min()), slices.start))
            end = min(end, max(math.ceil(beyond[rows].max()), slices.stop))
        scanner = dataclasses.replace(
            self.scanner,
            row_offset=self.scanner.row_offset + (self.rows - rows.start - rows.stop) / 2,
            lift=(first + end) / 2 - middle,
        )
        return Slab(scanner, rows, end - first, slice(slices.start - first, slices.stop - first))

    def parts(self, size: Callable[[Slab], float], cap: float, most: float) -> list[range]:
        """As few as keep each ``size`` near ``cap``, and if they can under ``most``."""
        thinnest = max(size(self.slab(range(n, n + 1))) for n in (0, self.slices // 8))
        limit = max(min(max(cap, _WORTHWHILE * thinnest), most), thinnest)
        found, start = list[range](), 0
        while start < self.slices:
            ends = range(self.slices, start, -1)
            end = next((n for n in ends if size(self.slab(range(start, n))) <= limit), start + 1)
            found.append(range(start, start := end))
        return found
