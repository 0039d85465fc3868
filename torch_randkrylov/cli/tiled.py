"""Deblurs a picture tile by tile, with one λ for all."""

import dataclasses
import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from tqdm import tqdm

from ..imaging.files.picture import Picture
from ..objective.preconditioners.model import blur_model
from ..objective.problem import prepare_problem
from ..objective.rules.automatic.finding import Finding
from ..objective.rules.automatic.from_spectrum import BlurSpectrum, shows_spectrum
from ..objective.rules.discrepancy import Discrepancy
from ..objective.rules.fixed import Chosen
from ..operators.spectra.crops import crops_of
from ..solver.engines.memory import SMALLEST_WINDOW
from ..solver.result import Result
from .blurred import FADE, Blurred, Part
from .choices import counts_photons, is_plain, needs_square_operator, seeks_minimizer, without_bases
from .command import IMAGES_PER_SOLVE, Command, Task
from .destinations import Destination
from .solving import at_chosen_lam, solved
from .summary import stop_reasons
from .tiles import Span, last_axes, paste, reach_of, tiles_of

# Measured: the command's peak with a penalty or a constraint, and with counted photons.
_IMAGES_WITH_PENALTY, _IMAGES_WITH_PHOTONS = 44, 120
_MOST_PILOTS = 5
# Over ‖A‖: the λ whose reach sets the overlap, at the least and where λ is in other units.
_LEAST_LAM, _USUAL_LAM = 0.003, 0.03


def _bytes_per_value(command: Command) -> int:
    images = _IMAGES_WITH_PHOTONS if counts_photons(command.args) else _IMAGES_WITH_PENALTY
    return (IMAGES_PER_SOLVE if is_plain(command.args) else images) * command.dtype.itemsize


def needs_tiles(command: Command, values: int) -> bool:
    """Steps that the flags fix are those of the whole picture, for as long as they can restart."""
    args, each = command.args, _bytes_per_value(command)
    if is_plain(args) and not (seeks_minimizer(args) or args.precondition == "auto"):
        each = (SMALLEST_WINDOW + 2) * command.dtype.itemsize
    return values * each > args.max_memory * 1e9


class TiledSolve:
    """``report`` gets the solve of one tile in the middle."""

    def __init__(
        self, blurred: Blurred, target: Destination, report: Callable[[Task, Result], None]
    ) -> None:
        self.blurred, self.target, self.command = blurred, target, blurred.pixels.command
        self.report: Callable[[Task, Result], None] | None = report
        self.args, self.kernel = self.command.args, tuple(blurred.psf.shape)
        self.image, self.values = blurred.shape[-len(self.kernel) :], math.prod(blurred.shape[-3:])
        self.has_spectrum = is_plain(self.args) and blurred.pixels.weights is None

    def run(self) -> tuple[Picture, dict[str, Any]]:
        """The picture, and what the summary is to say of the whole."""
        pixels, batch = self.blurred.pixels, self.blurred.shape[:-3]
        like = self.command.tensor(pixels.picture.values[..., :0]).cpu().numpy()
        x = np.zeros_like(pixels.picture.values, like.dtype)
        records = [self._solve(index, x[index]) for index in np.ndindex(batch)]
        record = {
            key: np.array([each[key] for each in records], object).reshape(batch).tolist()
            for key in records[0]
        }
        if not all(each["noise_level"] for each in records):
            del record["noise_level"]
        tiles = sum(each["tiles"] for each in records)
        return pixels.like_the_input(x, Part()), record | {"tiles": tiles}

    def _solve(self, index: tuple[int, ...], x: np.ndarray) -> dict[str, Any]:
        found = self._finding(index)
        # At a given λ, only a penalty ties the colours or planes together.
        planes = x.shape[: -len(self.image)]
        apart, together = (planes, 1) if is_plain(self.args) else ((), math.prod(planes))
        tiles, steps, reasons, residuals = self._tiles(found.lam, together), [], [], []
        parts, name = list(itertools.product(np.ndindex(apart), tiles)), self.target.output.name
        for plane, spans in tqdm(parts, desc=name, unit="tile", leave=False, disable=None):
            task = self.blurred.task(Part(index + plane, tuple(span.solved for span in spans)))
            task = self._at(task, found.lam)
            report = self.report if spans is tiles[len(tiles) // 2] else None
            result = solved(self.command, task, self.target, logs=report is not None)
            if report:
                noise = result.lam.new_tensor(found.noise_level) if found.noise_level else None
                report(task, dataclasses.replace(result, noise_level=noise))
                self.report = None
            residuals.append(float(result.residual) * math.prod(s.share for s in spans) ** 0.5)
            paste(x[plane], result.x[task.frame].cpu().numpy(), spans)
            assert result.sketched_steps is not None
            steps.append((int(result.iterations), int(result.sketched_steps)))
            reasons += stop_reasons(result)
            del task, result
        return {
            "lam": found.lam,
            "noise_level": found.noise_level,
            "iterations": max(taken for taken, _ in steps),
            "sketched_steps": max(sketched for _, sketched in steps),
            "stop_reason": "/".join(dict.fromkeys(reasons)),
            "residual": math.hypot(*residuals),
            "tiles": len(tiles),
        }

    def _tiles(self, lam: float, planes: int) -> list[tuple[Span, ...]]:
        psf, boundary = self.blurred.psf.cpu().numpy(), self.blurred.boundary
        lam = max(lam, _LEAST_LAM) if self.has_spectrum else _USUAL_LAM
        spoilt = 1 if boundary == "unknown" else 1 + FADE
        reach = reach_of(psf, lam, self.image)
        overlap = tuple(r + spoilt * k for r, k in zip(reach, self.kernel, strict=True))
        most = self.args.max_memory * 1e9 / _bytes_per_value(self.command)
        margins = tuple((k - 1) * (boundary == "unknown") for k in self.kernel)
        return tiles_of(self.image, overlap, margins, planes, most, wraps=boundary == "circular")

    def _at(self, task: Task, lam: float) -> Task:
        args, options = self.args, without_bases(self.args)
        if self.has_spectrum and seeks_minimizer(args) and not isinstance(args.lam, float):
            options["lam"] = Chosen(lam)
        elif not isinstance(args.lam, float):
            task = at_chosen_lam(args, task, lam)
        return dataclasses.replace(task, options=task.options | options)

    def _finding(self, index: tuple[int, ...]) -> Finding:
        if isinstance(self.args.lam, float):
            return Finding(self.args.lam)
        crops = [
            tuple(range(each.start, each.stop) for each in crop)
            for crop in crops_of(self.image, self.kernel)
        ]
        is_spectral = self.has_spectrum and self.args.lam == "auto"
        found = self._from_spectrum(index, crops) if is_spectral else None
        return found or self._from_pilots(index, crops[:: math.ceil(len(crops) / _MOST_PILOTS)])

    def _from_spectrum(
        self, index: tuple[int, ...], crops: list[tuple[range, ...]]
    ) -> Finding | None:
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
            task = self.blurred.task(Part(index, spans), fades=False)
            problem = prepare_problem(task.operator, task.b, task.options["prior"], None)
            if (blur := blur_model(problem)) is None or not shows_spectrum(blur):
                return None
            pairs = zip(crop, spans, strict=True)
            inside = last_axes(slice(a.start - b.start, a.stop - b.start) for a, b in pairs)
            data.append(task.b.view(-1, *blur.data)[inside])
            misfits.append(problem.b.view(-1, *blur.data)[inside])
        assert blur is not None
        exact = blur.exact_transform if len(crops) == 1 else None
        spectrum = BlurSpectrum(self.blurred.psf, tuple(map(len, crops[0])), blur.like, exact)
        error = self.args.operator_error
        error = self.blurred.operator_error if error is None else error
        found = spectrum.finding(torch.stack(data), torch.stack(misfits), self.values, error)
        return Finding(*map(float, found))

    def _from_pilots(self, index: tuple[int, ...], crops: list[tuple[range, ...]]) -> Finding:
        blurred, args, lams, levels = self.blurred, self.args, [], []
        if not needs_square_operator(args):
            blurred = dataclasses.replace(blurred, boundary="unknown")
        for crop in crops:
            task, options = blurred.task(Part(index, crop)), dict[str, Any](max_memory=None)
            if isinstance(args.lam, tuple):
                norm, *others = args.lam
                options["lam"] = Discrepancy(norm * (task.b.numel() / self.values) ** 0.5, *others)
            task = dataclasses.replace(task, options=task.options | options)
            result = solved(self.command, task, self.target, logs=False)
            # A crop that is blank or masked has no say.
            if result.iterations:
                lams.append(float(result.lam))
                levels.append(0.0 if result.noise_level is None else float(result.noise_level))
        lam, level = (float(np.median(each or [0])) for each in (lams, levels))
        return Finding(lam, noise_level=level)
