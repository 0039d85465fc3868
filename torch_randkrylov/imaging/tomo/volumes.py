"""Streams a volume's slices through the solver, in batches or slabs that share one λ."""

import contextlib
import itertools
import math
import shutil
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch

from ...core.memory import describe, require_room
from ..files.checks import FileError
from ..files.picture import Picture
from ..files.units import PixelSize
from ..files.volumes import is_streamed, writing_slices
from ..parts import pilot_lam, solve_in_parts
from ..problem import InverseProblem
from ..run import Run

# The projector takes these many slices in one pass.
_BATCHES = (16, 8, 4, 1)


def batch_size(room: float) -> int:
    """For memory that holds so many slices."""
    return next(size for size in _BATCHES if size <= max(room, 1))


def batches(slices: int, batch: int, ranks: int) -> list[range]:
    """In each round every rank takes one, and the last round is shared out evenly."""
    rounds = (range(slices)[i : i + batch * ranks] for i in range(0, slices, batch * ranks))
    pieces = itertools.chain(*(np.array_split(each, ranks) for each in rounds))
    return [range(piece[0], piece[-1] + 1) for piece in pieces if len(piece)]


@dataclass(frozen=True)
class Volume:
    """``parts`` are ranges of its slices that are solved apart, as ``problem`` poses them."""

    shape: tuple[int, int, int]
    dtype: np.dtype
    pixel_size: PixelSize | None
    problem: Callable[[Sequence[int]], InverseProblem]
    parts: list[range]
    # The groups of slices on which a rule chooses the λ for all; none if it needs no rule.
    pilots: list[Sequence[int]]

    def solve(self, output: Path | None, run: Run) -> Picture | PixelSize | None:
        """The picture, or only its pixel size if it was streamed to ``output``."""
        ranks, picture, lam = run.ranks, None, 0.0

        def pose(slices: range) -> InverseProblem:
            problem = self.problem(slices)
            return run.at_chosen_lam(problem, lam) if self.pilots else problem

        def put(slices: range, values: np.ndarray) -> None:
            if picture is None:
                append(values)
            else:
                picture.values[slices] = values

        with contextlib.ExitStack() as stack:
            with ranks.together(patiently=True):
                if ranks.is_first and (picture := self._room_for(output)) is None and output:
                    described = self.shape, self.dtype, self.pixel_size
                    append = stack.enter_context(writing_slices(output, *described))
            if self.pilots:
                lam, noise = pilot_lam(run, map(self.problem, self.pilots), may_report=True)
            totals = solve_in_parts(run, self.parts, pose, put, "slice", len)
            with ranks.together(patiently=True):
                stack.close()
        vars(run.result).update(totals, slices=self.shape[0])
        if self.pilots:
            vars(run.result).update(lam=lam, noise_level=noise or None)
        elif run.result.lam is not None:
            # The part that stands for all may be a batch.
            for name in ("lam", "noise_level"):
                value = getattr(run.result, name)
                setattr(run.result, name, None if value is None else float(np.median(value)))
        return picture or self.pixel_size

    def _room_for(self, output: Path | None) -> Picture | None:
        """An empty picture, unless the slices go straight to a file."""
        size = math.prod(self.shape) * self.dtype.itemsize
        if output and size > (free := shutil.disk_usage(output.parent).free):
            raise FileError(
                f"cannot write {output}: it needs {describe(size)}, but {describe(free)} is free"
            )
        if output and is_streamed(output):
            return None
        what, copies = (f"writing {output}", 3) if output else ("this volume", 1)
        require_room(copies * size, torch.device("cpu"), what, "write .tif or .npy as `output`")
        return Picture(np.empty(self.shape, self.dtype), "ZYX", pixel_size=self.pixel_size)
