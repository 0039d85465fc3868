"""Deblurs a picture tile by tile, with one λ for all."""

import dataclasses
import itertools
import math
from typing import Any

import numpy as np
import torch

from ...core.warnings import recording, warn
from ...objective.preconditioners.model import blur_model
from ...objective.problem import prepare_problem
from ...objective.rules.automatic.from_spectrum import BlurSpectrum, shows_spectrum
from ...objective.rules.discrepancy import Discrepancy
from ...objective.rules.fixed import Chosen
from ...operators.spectra.patches import crops_of
from ...solver.engines.memory import SMALLEST_WINDOW
from ..files.picture import Picture
from ..parts import pilot_lam, solve_in_parts
from ..problem import InverseProblem
from ..run import Run
from ..task import IMAGES_PER_SOLVE, Task
from .blurred import FADE, Blurred
from .pixels import Part
from .tiles import Span, last_axes, paste, reach_of, tiles_of

# Measured: the task's peak with a penalty or a constraint, and with counted photons.
_IMAGES_WITH_PENALTY, _IMAGES_WITH_PHOTONS = 44, 120
_MOST_PILOTS = 5
# Where outliers have raised λ by more than this factor, the tiles are solved again.
_FAR_OFF = 1.3
# Over ‖A‖: the λ whose reach sets the overlap, at the least and where λ is in other units.
_LEAST_LAM, _USUAL_LAM = 0.003, 0.03
# An index into the planes, and a span along each axis.
_Tile = tuple[tuple[int, ...], tuple[Span, ...]]


def _bytes_per_value(task: Task[Any]) -> int:
    images = _IMAGES_WITH_PHOTONS if task.settings.photons else _IMAGES_WITH_PENALTY
    images = IMAGES_PER_SOLVE if task.settings.is_plain else task.settings.images_held(images)
    return images * task.dtype.itemsize


def needs_tiles(task: Task[Any], values: int) -> bool:
    """Steps that the options fix are the whole picture's, for as long as they can restart."""
    settings, each = task.settings, _bytes_per_value(task)
    if settings.is_plain and not (settings.seeks_minimizer or settings.precondition == "auto"):
        each = (SMALLEST_WINDOW + 2) * task.dtype.itemsize
    return values * each > settings.max_memory * 1e9


class TiledSolve:
    """One tile in the middle stands for all in the plot and the diagnostics."""

    def __init__(self, blurred: Blurred, run: Run) -> None:
        self.blurred, self.run, self.task = blurred, run, blurred.pixels.task
        self.settings, self.kernel = self.task.settings, tuple(blurred.psf.shape)
        self.image, self.values = blurred.shape[-len(self.kernel) :], math.prod(blurred.shape[-3:])
        self.has_spectrum = self.settings.is_plain and blurred.pixels.weights is None
        self._crops = [
            tuple(range(each.start, each.stop) for each in crop)
            for crop in crops_of(self.image, self.kernel)
        ]

    def picture(self) -> Picture:
        pixels, batch, result = self.blurred.pixels, self.blurred.shape[:-3], self.run.result
        like = self.task.tensor(pixels.picture.values[..., :0]).cpu().numpy()
        x = np.zeros_like(pixels.picture.values, like.dtype)
        if self.settings.penalty is None and self.settings.photons:
            self._settle_the_penalty((0,) * len(batch))
        records = [self._solve(index, x[index]) for index in np.ndindex(batch)]
        if None not in (counts := [each.pop("outliers") for each in records]):
            self.run.count_outliers(sum(counts))
        for key in records[0]:
            if all(values := [each[key] for each in records]) or key != "noise_level":
                setattr(result, key, np.array(values, object).reshape(batch).tolist())
        result.tiles = sum(each["tiles"] for each in records)
        return pixels.like_the_input(x)

    def _settle_the_penalty(self, index: tuple[int, ...]) -> None:
        """The solver's choice on the middle crop holds for all tiles."""
        plan = self.run.solve(self._pilot(index, self._crops[len(self._crops) // 2]), False).plan
        assert plan is not None
        self.blurred = dataclasses.replace(self.blurred, penalty=plan.penalties[0])

    def _solve(self, index: tuple[int, ...], x: np.ndarray) -> dict[str, Any]:
        chosen, had_reported = self._lam_and_noise(index, self.has_spectrum), self.run.has_reported
        with recording(doubts := list[Warning]()):
            totals = self._at(index, x, *chosen)
        if totals["outliers"] and self.has_spectrum and self.settings.lam == "auto":
            # The spectrum had the outliers in it, while the pilots leave them out.
            again = self._lam_and_noise(index, by_spectrum=False)
            if again[0] * _FAR_OFF < chosen[0]:
                self.run.has_reported = had_reported
                return self._at(index, x, *again)
        for each in doubts:
            warn(each)
        return totals

    def _at(
        self, index: tuple[int, ...], x: np.ndarray, lam: float, noise: float
    ) -> dict[str, Any]:
        settings = self.settings
        # At a given λ, only a penalty ties the colours or planes together.
        planes = x.shape[: -len(self.image)]
        apart, together = (planes, 1) if settings.is_plain else ((), math.prod(planes))
        tiles = self._tiles(lam, together)

        def pose(part: _Tile) -> InverseProblem:
            plane, spans = part
            problem = dataclasses.replace(
                self.blurred.problem(Part(index + plane, tuple(span.solved for span in spans))),
                own=last_axes(span.own for span in spans),
                noise_level=torch.tensor(noise) if noise else None,
            )
            if settings.is_default and not settings.is_plain:
                # These steps keep no basis, and the tiles are as small as their overlap allows.
                problem = problem.with_options(max_memory=None)
            if isinstance(settings.lam, float):
                return problem
            if self.has_spectrum and settings.seeks_minimizer:
                return problem.with_options(lam=Chosen(lam))
            return self.run.at_chosen_lam(problem, lam)

        def put(part: _Tile, values: np.ndarray) -> None:
            paste(x[part[0]], values, part[1])

        parts = list(itertools.product(np.ndindex(apart), tiles))
        totals = solve_in_parts(self.run, parts, pose, put, "tile", reported=len(tiles) // 2)
        return totals | {"lam": lam, "noise_level": noise, "tiles": len(tiles)}

    def _tiles(self, lam: float, planes: int) -> list[tuple[Span, ...]]:
        psf, boundary = self.blurred.psf.cpu().numpy(), self.blurred.boundary
        lam = max(lam, _LEAST_LAM) if self.has_spectrum else _USUAL_LAM
        spoilt = 1 if boundary == "unknown" else 1 + FADE
        reach = reach_of(psf, lam, self.image)
        overlap = tuple(r + spoilt * k for r, k in zip(reach, self.kernel, strict=True))
        most = self.settings.max_memory * 1e9 / _bytes_per_value(self.task)
        margins = tuple((k - 1) * (boundary == "unknown") for k in self.kernel)
        return tiles_of(self.image, overlap, margins, planes, most, wraps=boundary == "circular")

    def _lam_and_noise(self, index: tuple[int, ...], by_spectrum: bool) -> tuple[float, float]:
        if isinstance(self.settings.lam, float):
            return self.settings.lam, 0.0
        crops = self._crops
        is_spectral = by_spectrum and self.settings.lam == "auto"
        found = self._from_spectrum(index, crops) if is_spectral else None
        pilots = (self._pilot(index, c) for c in crops[:: math.ceil(len(crops) / _MOST_PILOTS)])
        return found or pilot_lam(self.run, pilots, may_report=False)

    def _from_spectrum(
        self, index: tuple[int, ...], crops: list[tuple[range, ...]]
    ) -> tuple[float, float] | None:
        """What a solve of the whole picture would find, on the same crops."""
        data, misfits, wraps = [], [], self.blurred.boundary == "circular"
        for crop in crops:
            # The prior and its blur reach this far.
            spans = tuple(
                range(span.start - k, span.stop + k)
                if wraps and len(span) < n
                else range(max(span.start - k, 0), min(span.stop + k, n))
                for span, k, n in zip(crop, self.kernel, self.image, strict=True)
            )
            posed = self.blurred.problem(Part(index, spans), fades=False)
            problem = prepare_problem(posed.operator, posed.b, posed.options["prior"], None)
            if (blur := blur_model(problem)) is None or not shows_spectrum(blur):
                return None
            pairs = zip(crop, spans, strict=True)
            inside = last_axes(slice(a.start - b.start, a.stop - b.start) for a, b in pairs)
            data.append(posed.b.view(-1, *blur.data)[inside])
            misfits.append(problem.b.view(-1, *blur.data)[inside])
        assert blur is not None
        exact = blur.exact_transform if len(crops) == 1 else None
        spectrum = BlurSpectrum(self.blurred.psf, tuple(map(len, crops[0])), blur.like, exact)
        error = self.settings.operator_error
        error = self.blurred.operator_error if error is None else error
        found = spectrum.choice(torch.stack(data), torch.stack(misfits), self.values, error)
        return float(found.lam), float(found.noise_level)

    def _pilot(self, index: tuple[int, ...], crop: tuple[range, ...]) -> InverseProblem:
        blurred, rule = self.blurred, self.settings.lam
        if not self.settings.needs_square_operator:
            blurred = dataclasses.replace(blurred, boundary="unknown")
        problem = blurred.problem(Part(index, crop)).with_options(max_memory=None)
        if not isinstance(rule, Discrepancy):
            return problem
        share = problem.b.numel() / self.values
        return problem.with_options(lam=Discrepancy(rule.noise_norm * share**0.5, rule.tau))
