"""The task of a sinogram or a cone beam, or the tasks of a volume's slices."""

import dataclasses
import functools
import math
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...core.memory import describe, require_room
from ...imaging.corrections.truncation import chords, outer_disk
from ...imaging.files.checks import FileError
from ...imaging.files.output import require_format_fits
from ...imaging.files.picture import Picture
from ...imaging.files.volumes import holds_volumes, is_streamed
from ...operators.base import LinearOperator
from ...operators.projector import Projector
from ..command import IMAGES_PER_SOLVE, Command, Task, Volume
from . import geometry, symptoms
from .inputs import Input
from .sinograms import Batch, Sinograms, spread_over

_SINOGRAMS_PER_SOLVE = 10
_PILOTS = 4


class ScanTasks:
    """Settles the geometry from a survey of some rows, and then makes tasks with it."""

    def __init__(self, command: Command, given: Input) -> None:
        self.command, self.given, args = command, given, command.args
        self.sinograms = Sinograms(given, args)
        scanner, rows = geometry.unplaced(given, args), given.scan.data.shape[0]
        # Only near the source's plane do a cone's opposite rays meet the same voxels.
        near = max(1, rows // 16) if given.geometry == "cone" else rows
        survey = self.sinograms.unbinned([(rows - near) // 2 + i for i in spread_over(near)])
        symptoms.require_readings(given, survey)
        self.dtype = command.tensor(survey.values[:0]).cpu().numpy().dtype
        values = survey.values.real / (np.abs(survey.values).max() or 1)
        is_misread = symptoms.is_misread(given, survey.values.real, args)
        trusted = None if is_misread and args.offset != "auto" else values
        offset = geometry.offset_of(given, scanner, trusted, args)
        scanner = geometry.binned(scanner, offset, args.bin)
        self.geometry = geometry.with_grid(given, scanner, trusted, args)
        # A cone's voxels are cubes; other slices are as far apart as their rows.
        rows_apart = self.geometry.spacing_at_axis * self.sinograms.step / args.bin
        self.pixel_size = self.geometry.pixel_size(1 if given.geometry == "cone" else rows_apart)
        is_found = args.offset == "auto" or (args.offset is None and not given.is_plain)
        self.facts: dict[str, Any] = {"offset": offset} if is_found else {}
        if self.pixel_size:
            self.facts |= {"pixel_size": self.pixel_size.side, "unit": self.pixel_size.unit}

    def _picture(self, x: np.ndarray) -> Picture:
        inner = slice(self.geometry.pad, self.geometry.pad + self.geometry.size)
        values = x[..., inner, inner] / self.geometry.pixel
        return Picture(values, "ZYX"[-x.ndim :], pixel_size=self.pixel_size)

    def _surround(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """Each slice's outer disk on the grid, and the projections of what lies beyond the grid."""
        grid, tensor = self.geometry, self.command.tensor
        distances = grid.distances()
        outwards = np.where(grid.sees_one_half & (distances * grid.offset > 0), np.nan, distances)
        disks = [outer_disk(each.real.mean(0), outwards) for each in batch.values]
        steps = np.arange(grid.side) - (grid.side - 1) / 2 - grid.axis
        radii = np.hypot(steps[:, None], steps)
        prior = torch.stack([tensor(d * (r - radii + 0.5).clip(0, 1)) for r, d in disks])
        whole = tensor(np.stack([density * chords(r, distances) for r, density in disks]))
        return prior, whole[:, None] - self._operator(prior)

    def _tensors(self, batch: Batch, own: slice) -> tuple[Tensor, dict[str, Tensor]]:
        symptoms.note_gaps(self.given, batch)
        tensor = self.command.tensor
        options = {} if batch.weights is None else {"weights": tensor(batch.weights[:, own])}
        return tensor(batch.values[:, own]), options

    @functools.cached_property
    def _operator(self) -> LinearOperator:
        side, slices = self.geometry.side, len(self.sinograms.slices)
        return self.command.traced((side, side), self.geometry.rays(), slices, slices == 1)

    def _slices(self, numbers: Sequence[int]) -> Task:
        """One slice alone is sharded by angle; those of a volume stay on their rank."""
        grid, batch = self.geometry, self.sinograms.binned(numbers)
        is_alone = len(self.sinograms.slices) == 1
        own = self.command.ranks.own(len(grid.degrees)) if is_alone else slice(None)
        b, options = self._tensors(batch, own)
        if grid.pad and grid.is_truncated:
            options["prior"], beyond = self._surround(batch)
            b = b - beyond
        if is_alone:
            b, options = b[0], {name: value[0] for name, value in options.items()}
        shown = batch.values[len(numbers) // 2]
        return Task(
            self._operator, b, shown, self._picture, options, facts=self.facts, is_sharded=is_alone
        )

    def _cone(self) -> Task:
        command, grid, count = self.command, self.geometry, len(self.sinograms.slices)
        depth = max(1, round(count * grid.spacing_at_axis))
        # Behind the axis the outer rays rise beyond the slices that are kept.
        margin = math.ceil(depth / 2 * min(grid.side / 2**0.5 / grid.source_distance, 1))
        shape = (depth + 2 * margin, grid.side, grid.side)
        self._require_room(shape[0], "this cone-beam volume")
        rows, factor = self.given.scan.data.shape[0], command.args.bin
        options: dict[str, Any] = {
            "source_distance": grid.source_distance,
            "detector_distance": grid.detector_distance,
            "spacing": grid.spacing,
            "offset": grid.offset,
            "row_offset": max(rows - count * factor, 0) / 2 / factor,
        }
        own = command.ranks.own(len(grid.degrees))
        whole = Projector.cone_beam(shape, grid.degrees, (count, grid.detectors), **options)
        batch = self.sinograms.binned(range(count))
        b, weights = self._tensors(batch, own)
        return Task(
            whole.of_angles(own).to(b.device),
            b.transpose(0, 1),
            batch.values[count // 2],
            lambda x: self._picture(x[margin : margin + depth]),
            {name: value.transpose(0, 1) for name, value in weights.items()},
            facts=self.facts | {"slices": depth},
        )

    def _values_per_slice(self) -> int:
        grid = self.geometry
        rays = len(grid.degrees) * grid.detectors
        return IMAGES_PER_SOLVE * grid.side**2 + _SINOGRAMS_PER_SOLVE * rays

    def _require_room(self, slices: int, what: str) -> None:
        self.command.require_room(
            slices * self._values_per_slice(), what, "lower --size, or add --bin"
        )

    def _pilots(self) -> list[int]:
        """Slices to choose λ on: not those with little but air."""
        candidates = spread_over(len(self.sinograms.slices))
        contrast = self.sinograms.binned(candidates).values.std((1, 2))
        kept = np.array(candidates)[contrast >= 0.3 * contrast.max()]
        return kept[spread_over(len(kept), _PILOTS)].tolist()

    def _volume(self, output: Path) -> Volume:
        shape = len(self.sinograms.slices), self.geometry.size, self.geometry.size
        size = math.prod(shape) * self.dtype.itemsize
        if self.command.ranks.is_first and size > (free := shutil.disk_usage(output.parent).free):
            raise FileError(
                f"cannot write {output}: it needs {describe(size)}, but {describe(free)} is free"
            )
        if not is_streamed(output):
            require_room(3 * size, torch.device("cpu"), f"writing {output}", "write .tif or .npy")
        pilots = [] if isinstance(self.command.args.lam, float) else self._pilots()
        return Volume(
            shape,
            self.dtype,
            self.pixel_size,
            self._slices,
            pilots,
            self._values_per_slice() * self.dtype.itemsize,
        )

    def planned(self, output: Path) -> Task | Volume:
        count, is_cone = len(self.sinograms.slices), self.given.geometry == "cone"
        if is_cone and self.given.is_plain:
            raise FileError(f"{self.given.source}: is one sinogram; use --geometry fan")
        require_format_fits(output, (2, 2))
        if (count > 1 or is_cone) and not holds_volumes(output):
            remedy = ", or pick one with --slices" * (not is_cone)
            raise FileError(f"{output} cannot hold {count} slices; write .tif or .npy{remedy}")
        self._require_room(1, f"a slice of {self.geometry.side}² pixels")
        if is_cone:
            return self._cone()
        if count > 1:
            return self._volume(output)
        task = self._slices([0])
        if self.given.is_plain or not holds_volumes(output):
            return task
        return dataclasses.replace(task, picture=lambda x: self._picture(x[None]))
