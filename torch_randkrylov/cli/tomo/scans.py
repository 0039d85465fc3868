"""The task of a sinogram or a cone beam, or the tasks of a volume's slices."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...files.checks import FileError
from ...files.output import require_format_fits
from ...files.picture import Picture
from ...files.volumes import is_streamed, require_volume_format
from ...operators.base import LinearOperator
from ...operators.projector import Projector
from ...scans.truncation import chords, outer_disk
from ...solver.memory import require_room
from ..command import Command, Task, Volume
from . import geometry, symptoms
from .inputs import Input
from .sinograms import Batch, Sinograms, spread_over

# Images, and sinograms, that the solve of one slice holds at a given λ.
_IMAGES, _SINOGRAMS = 22, 10
_PILOTS = 4
_SMALLER = "lower --size, or add --bin"


class Reconstruction:
    """Settles the geometry from a survey of some rows, and then makes tasks with it."""

    def __init__(self, command: Command, given: Input) -> None:
        self.command, self.given, args = command, given, command.args
        self.sinograms = Sinograms(given, args)
        scanner, rows = geometry.unplaced(given, args), given.scan.data.shape[0]
        # Only near the source's plane do a cone's opposite rays meet the same voxels.
        near = max(1, rows // 16) if given.geometry == "cone" else rows
        survey = self.sinograms.unbinned([(rows - near) // 2 + i for i in spread_over(near)])
        symptoms.note_gaps(given, survey)
        values = survey.values.real / (np.abs(survey.values).max() or 1)
        is_misread = symptoms.is_misread(given, survey.values.real, args)
        trusted = None if is_misread and args.offset != "auto" else values
        offset = geometry.offset_of(given, scanner, trusted, args)
        scanner = geometry.binned(scanner, offset, args.bin)
        self.geometry = geometry.with_grid(given, scanner, trusted, args)
        self.pixel_size = self.geometry.pixel_size(self.sinograms.step / args.bin)
        is_found = args.offset == "auto" or (args.offset is None and not given.is_plain)
        self.facts: dict[str, Any] = {"offset": offset} if is_found else {}
        if self.pixel_size:
            self.facts |= {"pixel_size": self.pixel_size.side, "unit": self.pixel_size.unit}

    def _picture(self, x: np.ndarray) -> Picture:
        inner = slice(self.geometry.pad, self.geometry.pad + self.geometry.size)
        values = x[..., inner, inner] / self.geometry.pixel
        return Picture(values, "ZYX"[-x.ndim :], pixel_size=self.pixel_size)

    def _surround(self, batch: Batch, operator: LinearOperator) -> tuple[Tensor, Tensor]:
        """Each slice's outer disk on the grid, and the projections of what lies beyond the grid."""
        grid, tensor = self.geometry, self.command.tensor
        distances = grid.distances()
        outwards = np.where(grid.sees_one_half & (distances * grid.offset > 0), np.nan, distances)
        disks = [outer_disk(each.real.mean(0), outwards) for each in batch.values]
        steps = np.arange(grid.side) - (grid.side - 1) / 2 - grid.axis
        radii = np.hypot(steps[:, None], steps)
        prior = torch.stack([tensor(d * (r - radii + 0.5).clip(0, 1)) for r, d in disks])
        whole = tensor(np.stack([density * chords(r, distances) for r, density in disks]))
        return prior, whole[:, None] - operator(prior)

    def _tensors(self, batch: Batch, own: slice) -> tuple[Tensor, dict[str, Tensor]]:
        tensor = self.command.tensor
        options = {} if batch.weights is None else {"weights": tensor(batch.weights[:, own])}
        return tensor(batch.values[:, own]), options

    def _slices(self, numbers: Sequence[int], is_alone: bool) -> Task:
        """One slice alone is sharded by angle; those of a volume stay on their rank."""
        command, grid, batch = self.command, self.geometry, self.sinograms.binned(numbers)
        own = command.ranks.own(len(grid.degrees)) if is_alone else slice(None)
        b, options = self._tensors(batch, own)
        operator = self._operator(is_alone)
        if grid.pad and grid.is_truncated:
            options["prior"], beyond = self._surround(batch, operator)
            b = b - beyond
        if is_alone:
            b, options = b[0], {name: value[0] for name, value in options.items()}
        shown = batch.values[len(numbers) // 2]
        return Task(
            operator, b, shown, self._picture, options, facts=self.facts, is_sharded=is_alone
        )

    def _operator(self, is_sharded: bool) -> LinearOperator:
        side, slices = self.geometry.side, len(self.sinograms.slices)
        return self.command.traced((side, side), self.geometry.rays(), slices, is_sharded)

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
        size = self.pixel_size
        self.pixel_size = size and size._replace(depth=size.side)
        return Task(
            whole._of_angles(own).to(b.device),
            b.transpose(0, 1),
            batch.values[count // 2],
            lambda x: self._picture(x[margin : margin + depth]),
            {name: value.transpose(0, 1) for name, value in weights.items()},
            facts=self.facts,
        )

    def _bytes_per_slice(self) -> int:
        grid = self.geometry
        values = _IMAGES * grid.side**2 + _SINOGRAMS * len(grid.degrees) * grid.detectors
        return values * self.command.dtype.itemsize

    def _require_room(self, slices: int, what: str) -> None:
        require_room(slices * self._bytes_per_slice(), self.command.ranks.device, what, _SMALLER)

    def _pilots(self) -> list[int]:
        """Slices to choose λ on: not those with little but air."""
        candidates = spread_over(len(self.sinograms.slices))
        contrast = self.sinograms.binned(candidates).values.std((1, 2))
        kept = np.array(candidates)[contrast >= 0.3 * contrast.max()]
        return kept[spread_over(len(kept), _PILOTS)].tolist()

    def planned(self, output: Path) -> Task | Volume:
        args, count, size = self.command.args, len(self.sinograms.slices), self.geometry.size
        require_format_fits(output, (size, size))
        self._require_room(1, f"a slice of {self.geometry.side}² pixels")
        if count > 1:
            require_volume_format(output, count)
        if self.given.geometry == "cone":
            if self.given.is_plain:
                raise FileError(f"{self.given.source}: is one sinogram; use --geometry fan")
            return self._cone()
        if count == 1:
            return self._slices([0], is_alone=True)
        if not is_streamed(output):
            whole, host = 3 * count * size**2 * self.command.dtype.itemsize, torch.device("cpu")
            require_room(whole, host, f"writing {output}", "write .tif or .npy")
        pilots = [] if isinstance(args.lam, float) else self._pilots()
        return Volume(
            (count, size, size),
            lambda numbers: self._slices(numbers, is_alone=False),
            pilots,
            self._bytes_per_slice(),
        )
