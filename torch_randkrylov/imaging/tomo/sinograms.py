"""The sinograms that are solved: read, turned into line integrals, cleaned and binned."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..corrections.alignment import shifted
from ..corrections.counts import CountingNoise, filled, line_integrals
from ..corrections.fields import mean_field
from ..corrections.rings import stripes
from ..corrections.zingers import zingers
from ..files.checks import FileError
from .inputs import Scan
from .settings import ScanSettings


class Batch(NamedTuple):
    """``(slices, angles, detectors)``. Gaps are bridged, and have no weight."""

    values: np.ndarray
    weights: np.ndarray | None
    # The share of the readings that could not be turned into line integrals.
    unusable: float = 0.0
    # Are single outliers all that the weights say?
    is_bridged: bool = False


class StoredRows(NamedTuple):
    """Some rows as they are stored, each as ``(rows, frames, detectors)``."""

    rows: Sequence[int]
    counts: np.ndarray
    flat: np.ndarray | None
    dark: np.ndarray | None

    @property
    def signal(self) -> np.ndarray:
        return self.counts if self.dark is None else self.counts - mean_field(self.dark)


@dataclasses.dataclass(frozen=True)
class Repairs:
    """What a survey has found of the frames."""

    lost: np.ndarray
    flat_frames: np.ndarray | slice = dataclasses.field(default_factory=lambda: slice(None))
    dark_frames: np.ndarray | slice = dataclasses.field(default_factory=lambda: slice(None))
    # For each projection: what its beam adds to the line integrals, and how far it is shifted.
    levels: np.ndarray | None = None
    shifts: np.ndarray | None = None
    # In detectors per row.
    tilt: float = 0.0
    direction: int = 1
    is_truncated: bool = False
    # If counts are weighted by it.
    noise: CountingNoise | None = None


class SinogramSource:
    """``slices`` has the detector rows that make up each slice of the result."""

    def __init__(self, scan: Scan, settings: ScanSettings) -> None:
        self.scan, self.bin, self.order = (
            scan,
            settings.bin,
            np.argsort(scan.degrees, kind="stable"),
        )
        self.real = np.float64 if settings.precision == "double" else np.float32
        self.repairs = Repairs(np.zeros(len(scan.degrees), bool))
        asked = settings.reject_outliers
        self.rejects_outliers = not scan.is_plain if asked is None else asked
        self.may_weigh = scan.file.is_counts and asked is not False
        # How many each row has.
        self.outliers: dict[int, int] = {}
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

    def readings(self, rows: Sequence[int]) -> StoredRows:
        scan, kept = self.scan.file, (self.repairs.flat_frames, self.repairs.dark_frames)
        flat, dark = (
            None if each is None else each.rows(rows)[:, frames].astype(self.real)
            for each, frames in zip((scan.flat, scan.dark), kept, strict=True)
        )
        return StoredRows(rows, scan.data.rows(rows), flat, dark)

    def _line_integrals(self, readings: StoredRows, i: int) -> np.ndarray:
        scan, row = self.scan.file, readings.counts[i, None]
        row = row.astype(np.result_type(row, self.real))
        if not scan.is_counts:
            return row
        row = line_integrals(
            row, *(None if f is None else mean_field(f[i, None]) for f in readings[2:])
        )
        if scan.exposures is not None:
            row += np.log(scan.exposures)[:, None]
        if self.repairs.levels is not None:
            row -= self.repairs.levels[:, None]
        return row

    def corrected(self, readings: StoredRows) -> Batch:
        """But not yet aligned."""
        given, repairs, order = self.scan.weights, self.repairs, self.order
        values = np.empty(readings.counts.shape, np.result_type(readings.counts, self.real))
        trust = np.ones(values.shape, self.real) if given is None else given.rows(readings.rows)
        step, unusable = float(np.median(np.diff(self.scan.degrees[order], append=np.inf))), 0
        # One at a time, to keep the scratch memory small.
        for i, number in enumerate(readings.rows):
            is_known = np.isfinite(row := self._line_integrals(readings, i))[0]
            unusable += int(np.count_nonzero(~is_known[~repairs.lost]))
            trust[i] *= is_known & ~repairs.lost[:, None]
            row = filled(np.where(trust[i] == 0, np.nan, row), order)
            if self.rejects_outliers and not np.iscomplexobj(row):
                found = np.empty_like(is_known)
                found[order] = zingers(row[0, order], step, self.scan.file.is_counts)
                self.outliers[number] = int(np.count_nonzero(found := found & (trust[i] != 0)))
                if found.any():
                    row, trust[i] = filled(np.where(found, np.nan, row), order), trust[i] * ~found
            if repairs.noise:
                trust[i] *= repairs.noise.weights(row[:, order].real)[0, order.argsort()]
            values[i] = row - stripes(row) if self.removes_rings else row
        is_even = given is None and not (unusable or repairs.lost.any() or repairs.noise)
        return Batch(
            values, None if is_even and trust.all() else trust, unusable / values.size, is_even
        )

    def _across_the_axis(self, rows: Sequence[int]) -> Batch:
        """The lines through these rows' middles that are square to a tilted axis."""
        count, _, detectors = self.scan.shape
        tilt, aspect = self.repairs.tilt, self.scan.file.aspect
        rises = -tilt / (aspect**2 + tilt**2) * (np.arange(detectors) - (detectors - 1) / 2)
        reach = math.ceil(np.abs(rises).max())
        values, trust = (np.empty((len(rows), *self.scan.shape[1:]), self.real) for _ in range(2))
        is_bridged, unusable, done = True, 0.0, 0
        for run in np.split(rows, np.flatnonzero(np.diff(rows) > 2 * reach) + 1):
            read = range(max(run[0] - reach, 0), min(run[-1] + reach + 1, count))
            batch = self.corrected(self.readings(read))
            is_bridged, unusable = is_bridged and batch.is_bridged, max(unusable, batch.unusable)
            for i, row in enumerate(run, done):
                places = (row + rises).clip(0, count - 1) - read.start
                low, high, columns = np.floor(places), np.ceil(places), np.arange(detectors)
                pair = np.s_[np.array([low, high], int), :, columns]
                below, above = batch.values[pair]
                values[i] = (below + (places - low)[:, None] * (above - below)).T
                trust[i] = 1 if batch.weights is None else batch.weights[pair].min(0).T
            done += len(run)
        return Batch(values, None if (trust == 1).all() else trust, unusable, is_bridged)

    def unbinned(self, rows: Sequence[int]) -> Batch:
        repairs, (count, angles, detectors) = self.repairs, self.scan.shape
        batch = self._across_the_axis(rows) if repairs.tilt else self.corrected(self.readings(rows))
        if not repairs.tilt and repairs.shifts is None:
            return batch
        weights = batch.weights
        if weights is None and repairs.is_truncated:
            weights = np.ones_like(batch.values)
        for i, row in enumerate(rows):
            shifts = np.zeros(angles) if repairs.shifts is None else repairs.shifts
            shifts = shifts + repairs.tilt * (row - (count - 1) / 2)
            batch.values[i] = shifted(batch.values[i], shifts)
            if weights is not None:
                places = np.rint(np.arange(detectors) + shifts[:, None]).astype(int)
                weights[i] = np.take_along_axis(
                    weights[i], inside := places.clip(0, detectors - 1), 1
                )
                # Air goes on beyond the detector, but what an object does there is unknown.
                weights[i] *= (inside == places) | (not repairs.is_truncated)
        return batch._replace(
            weights=weights, is_bridged=batch.is_bridged and not repairs.is_truncated
        )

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
        return batch._replace(values=mean(batch.values), weights=weights)
