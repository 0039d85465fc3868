"""The sinograms that are solved: read, turned into line integrals, cleaned and binned."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..corrections.counts import filled, line_integrals
from ..corrections.rings import stripes
from ..files.checks import FileError
from .inputs import Scan
from .settings import ScanSettings

# Rows from which the axis and the symptoms of a whole scan are judged.
_SURVEYED = 8


class Batch(NamedTuple):
    """``(slices, angles, detectors)``. Gaps are bridged, and have no weight."""

    values: np.ndarray
    weights: np.ndarray | None


def spread_over(count: int, wanted: int = _SURVEYED) -> list[int]:
    return sorted({int((i + 0.5) * count / wanted) for i in range(wanted)})


class SinogramSource:
    """``slices`` has the detector rows that make up each slice of the result."""

    def __init__(self, scan: Scan, settings: ScanSettings) -> None:
        self.scan, self.bin = scan, settings.bin
        self.real = np.float64 if settings.precision == "double" else np.float32
        is_raw = scan.file.is_counts and not scan.is_plain
        self.removes_rings = is_raw if settings.remove_rings is None else settings.remove_rings
        rows, _, detectors = scan.file.data.shape
        if self.bin > detectors:
            raise FileError(f"{scan.source}: `bin={self.bin}` exceeds its {detectors} detectors")
        chosen = range(rows)[settings.slices or slice(None)]
        if not chosen:
            raise FileError(f"{scan.source}: `slices` picks none of its rows 0 to {rows - 1}")
        depth = min(self.bin, rows - chosen.start)
        self.step = max(chosen.step, depth)
        starts = range(chosen.start, min(chosen.stop, rows - depth + 1), self.step)
        self.slices = [range(start, start + depth) for start in starts]

    def unbinned(self, rows: Sequence[int]) -> Batch:
        scan, weights = self.scan.file, self.scan.weights
        fields = [
            None if each is None else each.rows(rows).mean(1, keepdims=True).astype(self.real)
            for each in (scan.flat, scan.dark)
        ]
        values = scan.data.rows(rows)
        values = values.astype(np.result_type(values, self.real), order="C")
        trust = np.ones(values.shape, self.real) if weights is None else weights.rows(rows)
        # One at a time, to keep the scratch memory small.
        for i, row in enumerate(values[:, None]):
            if scan.is_counts:
                row[:] = line_integrals(row, *(None if f is None else f[i, None] for f in fields))
            trust[i] *= np.isfinite(row[0])
            row[:] = filled(np.where(trust[i] == 0, np.nan, row))
            if self.removes_rings:
                row -= stripes(row)
        return Batch(values, None if weights is None and trust.all() else trust)

    def binned(self, slices: Sequence[int]) -> Batch:
        batch = self.unbinned([row for number in slices for row in self.slices[number]])
        if self.bin == 1:
            return batch
        _, angles, detectors = batch.values.shape

        def mean(array: np.ndarray) -> np.ndarray:
            whole = array[..., : detectors - detectors % self.bin]
            return whole.reshape(len(slices), -1, angles, detectors // self.bin, self.bin).mean(
                (1, 4)
            )

        weights = None if batch.weights is None else np.sqrt(mean(batch.weights**2))
        return Batch(mean(batch.values), weights)
