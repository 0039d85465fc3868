"""The problem of a sinogram or a cone beam, or those of a volume's slices."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...operators.base import LinearOperator
from ...operators.projector import Projector
from ..corrections.truncation import chords, outer_disk
from ..files.checks import FileError
from ..files.picture import Picture
from ..files.volumes import holds_volumes
from ..problem import InverseProblem
from ..task import IMAGES_PER_SOLVE, Posed, Task
from . import geometry, symptoms
from .inputs import Scan
from .settings import ScanSettings
from .sinograms import Batch, SinogramSource, spread_over
from .volumes import Volume

_SINOGRAMS_PER_SOLVE = 10
_PILOTS = 4


class ScanProblems:
    """Settles the geometry from a survey of some rows, and then poses problems with it."""

    def __init__(self, task: Task[ScanSettings], scan: Scan) -> None:
        self.task, self.scan, settings = task, scan, task.settings
        if scan.geometry == "cone" and scan.is_plain:
            raise FileError(f'{scan.source}: is one sinogram; use `geometry="fan"`')
        self.sinograms = SinogramSource(scan, settings)
        scanner, rows = geometry.unplaced(scan, settings), scan.file.data.shape[0]
        # Only near the source's plane do a cone's opposite rays meet the same voxels.
        near = max(1, rows // 16) if scan.geometry == "cone" else rows
        survey = self.sinograms.unbinned([(rows - near) // 2 + i for i in spread_over(near)])
        symptoms.require_readings(scan, survey)
        self.dtype = task.tensor(survey.values[:0]).cpu().numpy().dtype
        values = survey.values.real / (np.abs(survey.values).max() or 1)
        is_misread = symptoms.is_misread(scan, survey.values.real, settings)
        trusted = None if is_misread and settings.offset != "auto" else values
        offset = geometry.offset_of(scan, scanner, trusted, settings)
        scanner = geometry.binned(scanner, offset, settings.bin)
        self.geometry = geometry.with_grid(scan, scanner, trusted, settings)
        # A cone's voxels are cubes; other slices are as far apart as their rows.
        rows_apart = self.geometry.spacing_at_axis * self.sinograms.step / settings.bin
        self.pixel_size = self.geometry.pixel_size(1 if scan.geometry == "cone" else rows_apart)
        is_found = settings.offset == "auto" or (settings.offset is None and not scan.is_plain)
        self.facts: dict[str, Any] = {"offset": offset} if is_found else {}
        if self.pixel_size:
            self.facts |= {"pixel_size": self.pixel_size.side, "unit": self.pixel_size.unit}

    def _picture(self, x: np.ndarray) -> Picture:
        inner = slice(self.geometry.pad, self.geometry.pad + self.geometry.size)
        values = x[..., inner, inner] / self.geometry.pixel
        return Picture(values, "ZYX"[-x.ndim :], pixel_size=self.pixel_size)

    def _surround(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """Each slice's outer disk on the grid, and the projections of what lies beyond the grid."""
        grid, tensor = self.geometry, self.task.tensor
        distances = grid.distances()
        outwards = np.where(grid.sees_one_half & (distances * grid.offset > 0), np.nan, distances)
        disks = [outer_disk(each.real.mean(0), outwards) for each in batch.values]
        steps = np.arange(grid.side) - (grid.side - 1) / 2 - grid.axis
        radii = np.hypot(steps[:, None], steps)
        prior = torch.stack([tensor(d * (r - radii + 0.5).clip(0, 1)) for r, d in disks])
        whole = tensor(np.stack([density * chords(r, distances) for r, density in disks]))
        return prior, whole[:, None] - self._operator(prior)

    def _tensors(self, batch: Batch, own: slice) -> tuple[Tensor, dict[str, Tensor]]:
        symptoms.note_gaps(self.scan, batch)
        tensor = self.task.tensor
        options = {} if batch.weights is None else {"weights": tensor(batch.weights[:, own])}
        return tensor(batch.values[:, own]), options

    @functools.cached_property
    def _operator(self) -> LinearOperator:
        side, slices = self.geometry.side, len(self.sinograms.slices)
        return self.task.traced((side, side), self.geometry.rays(), slices, slices == 1)

    def _slices(self, numbers: Sequence[int], keeps_batch: bool = False) -> InverseProblem:
        """One slice alone is sharded by angle; those of a volume stay on their rank."""
        grid, batch = self.geometry, self.sinograms.binned(numbers)
        is_alone = len(self.sinograms.slices) == 1
        own = self.task.ranks.own(len(grid.degrees)) if is_alone else slice(None)
        b, options = self._tensors(batch, own)
        if grid.pad and grid.is_truncated:
            options["prior"], beyond = self._surround(batch)
            b = b - beyond
        if is_alone and not keeps_batch:
            b, options = b[0], {name: value[0] for name, value in options.items()}
        shown = batch.values[len(numbers) // 2]
        return InverseProblem(
            self._operator, b, shown, self._picture, options, facts=self.facts, is_sharded=is_alone
        )

    def _cone(self) -> InverseProblem:
        task, grid, count = self.task, self.geometry, len(self.sinograms.slices)
        depth = max(1, round(count * grid.spacing_at_axis))
        # Behind the axis the outer rays rise beyond the slices that are kept.
        margin = math.ceil(depth / 2 * min(grid.side / 2**0.5 / grid.source_distance, 1))
        shape = (depth + 2 * margin, grid.side, grid.side)
        self._require_room(shape[0], "this cone-beam volume")
        rows, factor = self.scan.file.data.shape[0], task.settings.bin
        options: dict[str, Any] = {
            "source_distance": grid.source_distance,
            "detector_distance": grid.detector_distance,
            "spacing": grid.spacing,
            "offset": grid.offset,
            "row_offset": max(rows - count * factor, 0) / 2 / factor,
        }
        own = task.ranks.own(len(grid.degrees))
        whole = Projector.cone_beam(shape, grid.degrees, (count, grid.detectors), **options)
        batch = self.sinograms.binned(range(count))
        b, weights = self._tensors(batch, own)
        return InverseProblem(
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
        self.task.require_room(
            slices * self._values_per_slice(), what, "lower `size`, or add `bin`"
        )

    def _pilots(self) -> list[int]:
        """Slices to choose λ on: not those with little but air."""
        candidates = spread_over(len(self.sinograms.slices))
        contrast = self.sinograms.binned(candidates).values.std((1, 2))
        kept = np.array(candidates)[contrast >= 0.3 * contrast.max()]
        return kept[spread_over(len(kept), _PILOTS)].tolist()

    def _volume(self) -> Volume:
        return Volume(
            (len(self.sinograms.slices), self.geometry.size, self.geometry.size),
            self.dtype,
            self.pixel_size,
            self._slices,
            [] if isinstance(self.task.settings.lam, float) else self._pilots(),
            self._values_per_slice() * self.dtype.itemsize,
        )

    def whole(self) -> InverseProblem:
        """All slices at once."""
        count, grid = len(self.sinograms.slices), self.geometry
        values = _SINOGRAMS_PER_SOLVE * count * len(grid.degrees) * grid.detectors
        self.task.require_room(values, f"a scan of {count} slices", "pick `slices`, or add `bin`")
        if self.scan.geometry == "cone":
            return self._cone()
        return self._slices(range(count), keeps_batch=not self.scan.is_plain)

    def posed(self, output: Path | None) -> Posed:
        count, is_cone = len(self.sinograms.slices), self.scan.geometry == "cone"
        if (count > 1 or is_cone) and not holds_volumes(output):
            remedy = ", or pick one with `slices`" * (not is_cone)
            raise FileError(f"{output} cannot hold {count} slices; write .tif or .npy{remedy}")
        self._require_room(1, f"a slice of {self.geometry.side}² pixels")
        if is_cone:
            return self._cone()
        if count > 1:
            return functools.partial(self._volume().solve, output)
        problem = self._slices([0])
        if self.scan.is_plain or not holds_volumes(output):
            return problem
        return dataclasses.replace(problem, picture=lambda x: self._picture(x[None]))
