"""Streams a volume's slices through the solver, in batches that share one λ."""

import contextlib
import dataclasses
import math
import sys
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from ..imaging.files.volumes import writing_slices
from ..solver.result import Result
from .choices import without_bases
from .command import Command, Task, Volume
from .destinations import Destination
from .messages import say
from .solving import at_chosen_lam, solved
from .summary import Summary, stop_reasons

# The projector takes these many slices in one pass.
_BATCHES = (16, 8, 4, 1)
# Seconds between lines of progress, where there is no terminal for a bar.
_QUIET = 30


class _Finished(NamedTuple):
    slices: np.ndarray
    steps: int
    sketched_steps: int
    reasons: list[str]
    residual: float


class _Progress:
    def __init__(self, slices: int, name: str) -> None:
        self.bar = tqdm(
            total=slices, desc=name, unit="slice", leave=False, disable=None, smoothing=0
        )
        self.slices, self.name, self.done = slices, name, 0
        self.start = self.last_said = time.monotonic()

    def add(self, count: int) -> None:
        self.bar.update(count)
        self.done, now = self.done + count, time.monotonic()
        if not sys.stderr.isatty() and now - self.last_said >= _QUIET and self.done < self.slices:
            left = tqdm.format_interval((now - self.start) * (self.slices / self.done - 1))
            say("progress", f"{self.name}: {self.done} of {self.slices} slices, {left} left")
            self.last_said = now


class VolumeSolve:
    """``report`` gets the first solve: that of the pilot slices, or else of the first batch."""

    def __init__(
        self,
        command: Command,
        volume: Volume,
        target: Destination,
        report: Callable[[Task, Result], None],
    ) -> None:
        self.command, self.volume, self.target = command, volume, target
        self.report: Callable[[Task, Result], None] | None = (
            report if command.ranks.is_first else None
        )
        room = command.args.max_memory * 1e9 / volume.bytes_per_slice
        self.batch = next(size for size in _BATCHES if size <= max(room, 1))

    def _solved(self, task: Task) -> Result:
        result = solved(self.command, task, self.target, logs=self.report is not None)
        if self.report:
            self.report(task, result)
        self.report = None
        return result

    def _lam(self) -> float:
        ranks, pilots, found = self.command.ranks, self.volume.pilots, []
        if not pilots:
            return self.command.args.lam
        with ranks.together(patiently=True):
            for start in range(0, len(pilots) * ranks.is_first, self.batch):
                task = self.volume.task(pilots[start : start + self.batch])
                found += self._solved(task).lam.tolist()
        return ranks.from_first(float(np.median(found)) if found else 0.0)

    def _finished(self, slices: range, lam: float) -> _Finished:
        args, task = self.command.args, self.volume.task(slices)
        if self.volume.pilots:
            task = at_chosen_lam(args, task, lam)
        task = dataclasses.replace(task, options=task.options | without_bases(args))
        result = self._solved(task)
        picture, residual = task.picture(result.x.cpu().numpy()), float(result.residual.norm())
        assert result.sketched_steps is not None
        steps = int(result.iterations.max()), int(result.sketched_steps.max())
        return _Finished(picture.values, *steps, stop_reasons(result), residual)

    def _rounds(self, lam: float) -> Iterator[list[_Finished]]:
        """Each rank solves a batch in a round, and the first gets them all."""
        ranks, count = self.command.ranks, self.volume.shape[0]
        for start in range(0, count, self.batch * ranks.count):
            own = ranks.part_of(range(start, min(start + self.batch * ranks.count, count)))
            with ranks.together(patiently=True):
                part = self._finished(own, lam) if own else None
            yield [each for each in ranks.to_first(part) if each]

    def run(self, summary: Summary) -> None:
        ranks, volume, output = self.command.ranks, self.volume, self.target.output
        lam, done = self._lam(), list[_Finished]()
        with contextlib.ExitStack() as stack:
            with ranks.together(patiently=True):
                if ranks.is_first:
                    described = volume.shape, volume.dtype, volume.pixel_size
                    append = stack.enter_context(writing_slices(output, *described))
                    progress = _Progress(volume.shape[0], output.name)
                    stack.callback(progress.bar.close)
            for parts in self._rounds(lam):
                with ranks.together(patiently=True):
                    for part in parts:
                        append(part.slices)
                        progress.add(len(part.slices))
                        done.append(part._replace(slices=np.empty(0)))
            with ranks.together(patiently=True):
                stack.close()
        noise = summary.record["noise_level"]
        summary.record |= {
            "lam": lam,
            "slices": volume.shape[0],
            "iterations": max((part.steps for part in done), default=0),
            "sketched_steps": max((part.sketched_steps for part in done), default=0),
            "stop_reason": "/".join(dict.fromkeys(r for part in done for r in part.reasons)),
            "residual": math.hypot(*(part.residual for part in done)),
            "noise_level": noise and float(np.median(noise)),
        }
