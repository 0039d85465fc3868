"""Looks at a few rows of a scan, settles what all rows need, and says so."""

import dataclasses

import numpy as np

from ..corrections import alignment, beam
from ..corrections.axis import turns_the_other_way
from ..corrections.counts import CountingNoise
from ..corrections.fields import sound_frames
from ..corrections.truncation import is_truncated
from ..files.checks import note
from .geometry import Geometry
from .layout import spread_over
from .sinograms import Batch, SinogramSource
from .symptoms import require_readings

# Counts are weighted if some line integrals exceed the first, and their noise the second, which is
# that of 25 photons. Short of that, weights were measured to cost time and to gain nothing.
_DENSE, _NOISY = 3.0, 0.2
# In detectors, and as a share of them: a centre of mass that strays further from its sine is noted.
_STRAY, _STRAY_SHARE = 1.0, 0.015
_MOST_LISTED = 6
# For a tilt from the rows' sums: the fewest rows, and the share of their change that it explains.
_FEWEST_ROWS, _EXPLAINED = 24, 0.7


def _listed(is_named: np.ndarray) -> str:
    numbers = np.flatnonzero(is_named)
    return ", ".join(map(str, numbers[:_MOST_LISTED])) + ", …" * (len(numbers) > _MOST_LISTED)


class Survey:
    """``batch`` has its rows as they are after all that has been settled."""

    def __init__(self, source: SinogramSource) -> None:
        self.source, self.scan, self.name = source, source.scan, source.scan.source
        self.rows = spread_over(self.scan.shape[0])
        self.readings = source.readings(self.rows)
        if source.rejects_outliers and self.scan.file.is_counts:
            self._judge_fields()
            self._lose(beam.unlit_frames(self.readings.signal), "have no beam")
        self.batch = source.corrected(self.readings)
        require_readings(self.scan, self.batch)
        if source.rejects_outliers and not np.iscomplexobj(self.batch.values):
            self._judge_frames()
        if source.may_weigh:
            self._weigh_counts()

    @property
    def _views(self) -> np.ndarray:
        """The numbers of those that are not lost, by angle."""
        return self.source.order[~self.source.repairs.lost[self.source.order]]

    def _settle(self, **found: object) -> None:
        self.source.repairs = dataclasses.replace(self.source.repairs, **found)  # type: ignore

    def _judge_fields(self) -> None:
        it = self.readings
        bright = np.nanmax(it.counts, 1) if it.flat is None else np.nanmax(it.flat, 1)
        counts = np.nanmedian(bright) - (
            0 if it.dark is None else np.nanmedian(np.nanmin(it.dark, 1))
        )
        for kind in ("flat", "dark"):
            if (frames := getattr(it, kind)) is None or frames.shape[1] < 2 or not counts > 0:
                continue
            if not (is_sound := sound_frames(frames, kind, counts)).all():
                note(
                    f"{self.name}: left out {np.sum(~is_sound)} of its {len(is_sound)} {kind} "
                    f"frames, which differ from the others (number {_listed(~is_sound)})"
                )
                self._settle(**{f"{kind}_frames": is_sound})
                self.readings = self.readings._replace(**{kind: frames[:, is_sound]})

    def _lose(self, frames: np.ndarray, cause: str) -> bool:
        if frames.any():
            note(
                f"{self.name}: {frames.sum()} of its {len(frames)} projections {cause}, and get "
                f"no weight (number {_listed(frames)}); `reject_outliers=False` keeps them"
            )
            self._settle(lost=self.source.repairs.lost | frames)
        return bool(frames.any())

    def _judge_frames(self) -> None:
        count = len(self.scan.degrees)
        levels, is_odd, views = np.zeros(count), np.zeros(count, bool), self._views
        is_odd[views] = beam.empty_frames(self.batch.values[:, views])
        values = self.batch.values[:, views := views[~is_odd[views]]]
        if self.scan.file.flat is not None and self.scan.file.is_counts:
            levels[views] = beam.beam_levels(values)
        is_odd[views] = beam.odd_frames(values - levels[views, None])
        if levels.any():
            shares = np.exp(-levels[views])
            is_far = bool(abs(np.median(shares) - 1) > 0.2)
            span = " to ".join(
                dict.fromkeys(f"{each:.0%}" for each in (shares.min(), shares.max()))
            )
            note(
                f"{self.name}: its beam or exposure is {span} of the flat field's, and was "
                "evened out" + "; if it should not be, give the right `flat`" * is_far
            )
            self._settle(levels=levels)
        if self._lose(is_odd, "do not show what their neighbours do") or levels.any():
            self.batch = self.source.corrected(self.readings)

    def _weigh_counts(self) -> None:
        values = self.batch.values.real[:, self._views[:: 1 + len(self._views) // 256]]
        if (densest := np.quantile(values, 0.998)) > _DENSE:
            noise = CountingNoise.of(values)
            if noise.in_open_beam * np.exp(min(densest, 30) / 2) > _NOISY:
                self._settle(noise=noise)

    def align(self, scanner: Geometry, corrects: bool) -> None:
        """Or else only say what is out of line."""
        if np.iscomplexobj(self.batch.values):
            return
        views, found = self._views, dict[str, object]()
        values, degrees = self.batch.values[:, views], self.scan.degrees[views]
        values = values / (np.abs(values).max() or 1)

        def tell(what: str, **repair: object) -> None:
            done = "; that was corrected" if corrects else "; `align=True` corrects that"
            note(f"{self.name}: {what}{done}")
            found.update(repair if corrects else {})

        if (shifts := alignment.find_jitter(values, degrees, scanner.is_parallel)) is not None:
            values, every = alignment.shifted(values, shifts), np.zeros(len(self.scan.degrees))
            every[views] = shifts
            tell(f"its projections jitter sideways by {shifts.std():.2g} detectors", shifts=every)
        elif scanner.is_parallel:
            self._note_sway(values, degrees)
        if not scanner.is_parallel and turns_the_other_way(values, degrees, scanner.focal_length):
            degrees = -degrees
            tell("its direction of rotation is the reverse of its angles'", direction=-1)
        tilt = self._tilt_from_sums(values) if scanner.is_parallel else 0.0
        if tilt := tilt or alignment.find_tilt(
            values, np.array(self.rows), degrees, scanner.focal_length
        ):
            lean = np.degrees(np.arctan(tilt / scanner.aspect))
            tell(f"its rotation axis is tilted by {lean:.2g}°", tilt=tilt)
        if found:
            self._settle(**found, is_truncated=is_truncated(values))
            self.batch = self.source.unbinned(self.rows)

    def _tilt_from_sums(self, values: np.ndarray) -> float:
        count, _, detectors = self.scan.shape
        if count < _FEWEST_ROWS or alignment.keeps_its_sums(values) or is_truncated(values):
            return 0.0
        apart, before, tilt = max(1, count // 64), self.source.repairs, 0.0
        for number in range(3):
            self._settle(tilt=tilt)
            rows = (
                self.source.unbinned([row + n for row in self.rows]) for n in (-apart, 0, apart)
            )
            rise, explained = alignment.rise_from_sums(
                *(each.values[:, self._views] for each in rows)
            )
            tilt += rise * apart * self.scan.file.aspect**2
            if not number and (
                explained < _EXPLAINED or abs(tilt) * max(count, detectors) < alignment.LEAST_DRIFT
            ):
                return 0.0
        self.source.repairs = before
        return tilt

    def _note_sway(self, values: np.ndarray, degrees: np.ndarray) -> None:
        if (sway := alignment.sway(values, degrees, True)) is None:
            return
        # Noise makes it stray too, but not alike in neighbouring views.
        size = np.sqrt(max(np.mean(sway[1:] * sway[:-1]), 0))
        if size > max(_STRAY, _STRAY_SHARE * values.shape[-1], 0.8 * sway.std()):
            note(
                f"{self.name}: its centre of mass strays from a sine by {size:.2g} detectors; the "
                "object may have moved, or the angles or the geometry may be wrong"
            )

    def for_the_axis(self) -> Batch:
        if self.scan.geometry != "cone":
            return self.batch
        # Only near the source's plane do a cone's opposite rays meet the same voxels.
        rows, near = self.scan.shape[0], max(1, self.scan.shape[0] // 16)
        return self.source.unbinned([(rows - near) // 2 + i for i in spread_over(near)])
