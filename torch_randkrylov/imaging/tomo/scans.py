"""The problem of a sinogram or a cone beam, or those of a volume's slices."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...core.memory import available_memory, describe
from ...operators.nufft.plans import has_finufft
from ...operators.projector import ConeProjector, FourierProjector
from ...operators.scanners import Scanners
from ..corrections.truncation import chords, outer_disk
from ..files.checks import FileError, note
from ..files.picture import Picture
from ..files.units import PixelSize
from ..files.volumes import holds_volumes
from ..problem import InverseProblem
from ..run import Run
from ..task import IMAGES_PER_SOLVE, Posed, Task
from . import default, geometry, symptoms
from .inputs import Scan
from .layout import spread_over
from .settings import ScanSettings
from .sinograms import Batch, SinogramSource
from .slabs import Cone, Slab
from .survey import Survey
from .views import Views
from .volumes import Volume, batch_size, batches

_SINOGRAMS_PER_SOLVE = 10
# More images that a solve holds with the Fourier projector, whose grids are finer.
_FOURIER_IMAGES = 12
_PILOTS = 4
# Of the free memory, for one slab.
_USABLE = 0.8
_OF_FBP = {"method": "fbp", "penalty": None}
# The side from which the Fourier projector is the faster, and from which air is added beside the
# detector for the sake of its convolution.
_FOURIER_FROM, _WIDENED_FROM = 128, 128


class ScanProblems:
    """Settles the geometry from a survey of some rows, and then poses problems with it."""

    def __init__(self, task: Task[ScanSettings], scan: Scan, will_solve: bool = True) -> None:
        self.task, self.scan, settings = task, scan, task.settings
        if scan.geometry == "cone" and scan.is_plain:
            raise FileError(f'{scan.source}: is one sinogram; use `geometry="fan"`')
        self.sinograms = SinogramSource(scan, settings)
        scanner, survey = geometry.unplaced(scan, settings), Survey(self.sinograms)
        self.dtype = task.tensor(survey.batch.values[:0]).cpu().numpy().dtype
        is_misread = symptoms.is_misread(scan, survey.batch.values.real, settings)
        if settings.align or (settings.align is None and not is_misread):
            # An offset that is given belongs to the rows as they are.
            survey.align(
                scanner, settings.align or not (scan.is_plain or isinstance(settings.offset, float))
            )
        scanner = dataclasses.replace(
            scanner, degrees=scan.degrees * self.sinograms.repairs.direction
        )
        values = survey.for_the_axis().values.real
        trusted = (
            None
            if is_misread and settings.offset != "auto"
            else values / (np.abs(values).max() or 1)
        )
        offset = geometry.offset_of(scan, scanner, trusted, settings)
        scanner = geometry.binned(scanner, offset, settings.bin)
        self.geometry = geometry.with_grid(scan, scanner, trusted, settings)
        # A cone's voxels are cubes; other slices are as far apart as their rows.
        rows_apart = self.geometry.row_spacing_at_axis * self.sinograms.step / settings.bin
        self.pixel_size = self.geometry.pixel_size(1 if scan.geometry == "cone" else rows_apart)
        is_found = settings.offset == "auto" or (settings.offset is None and not scan.is_plain)
        self.facts: dict[str, Any] = {"offset": offset} if is_found else {}
        if self.pixel_size:
            self.facts |= {"pixel_size": self.pixel_size.side, "unit": self.pixel_size.unit}
        self.is_default = will_solve and settings.is_default and self.dtype.kind != "c"
        # The identity keeps the exact projector, and with it the images that it has always given.
        may_differ = self.is_default or settings.is_fbp or settings.penalty_name != "identity"
        is_faster = self.geometry.is_parallel and self.geometry.side >= _FOURIER_FROM
        self.is_fourier = will_solve and may_differ and is_faster and has_finufft()
        self.facts["projector"] = "fourier" if self.is_fourier else "exact"
        # Total variation and back-projection have no sharded form, so each rank has all views.
        self.may_shard = not (self.is_default or settings.is_fbp)
        self._images = settings.images_held(IMAGES_PER_SOLVE) + _FOURIER_IMAGES * self.is_fourier

    def _picture(self, x: np.ndarray) -> Picture:
        inner = slice(self.geometry.pad, self.geometry.pad + self.geometry.size)
        values = x[..., inner, inner] / self.geometry.pixel
        return Picture(values, "ZYX"[-x.ndim :], pixel_size=self.pixel_size)

    def _surround(self, batch: Batch, A: Scanners) -> tuple[Tensor, Tensor]:
        """Each slice's outer disk on the grid, and the projections of what lies beyond the grid."""
        grid, tensor = self.geometry, self.task.tensor
        distances = grid.distances()
        outwards = np.where(grid.sees_one_half & (distances * grid.offset > 0), np.nan, distances)
        disks = [outer_disk(each.real.mean(0), outwards) for each in batch.values]
        steps = np.arange(grid.side) - (grid.side - 1) / 2 - grid.axis
        radii = np.hypot(steps[:, None], steps)
        prior = torch.stack([tensor(d * (r - radii + 0.5).clip(0, 1)) for r, d in disks])
        whole = tensor(np.stack([density * chords(r, distances) for r, density in disks]))
        return prior, whole[:, None] - A(prior)

    def _views(self, batch: Batch, is_sharded: bool = False) -> Views:
        symptoms.note_gaps(self.scan, batch)
        grid, tensor = self.geometry, self.task.tensor
        own = self.task.ranks.own(len(grid.degrees)) if is_sharded else slice(None)
        scanner = dataclasses.replace(grid.scanner(), degrees=tuple(grid.degrees[own].tolist()))
        weights = None if batch.weights is None else tensor(batch.weights[:, own])
        if batch.is_bridged and self.is_default and self.is_fourier:
            # A bridged outlier is as good as none, and without weights AᴴA stays a convolution.
            weights = None
        return Views(scanner, grid.side, tensor(batch.values[:, own]), weights)

    def _flat_views(self, batch: Batch, is_sharded: bool = False) -> Views:
        """Each slice by itself, and without what lies beyond the grid."""
        views, grid = self._views(batch, is_sharded), self.geometry
        if not (grid.pad and grid.is_truncated):
            return views
        prior, beyond = self._surround(batch, self._operator(views))
        return dataclasses.replace(views, b=views.b - beyond, prior=prior)

    def _widened(self, views: Views) -> Views:
        is_worth_it = self.is_fourier and views.side >= _WIDENED_FROM and views.weights is None
        return views.widened() if is_worth_it and views.ends_in_air() else views

    def _operator(self, views: Views) -> Scanners:
        given = views.side, views.scanner, views.b.shape[-1]
        if self.is_fourier:
            return self.task.built(given, lambda: FourierProjector(*given).to(self.task.dtype))
        rays = views.scanner.rays(views.side, views.b.shape[-1])
        A = self.task.traced((views.side,) * 2, rays, len(self.sinograms.slices), False)
        A.scanner = views.scanner
        return A

    @functools.cached_property
    def _choice(self) -> default.Choice:
        """A cone's rows are taken for fans here."""
        views = self._flat_views(self.sinograms.binned(self._pilots()))
        return default.choose(views, self._widened, self._operator)

    def _as_asked(self, problem: InverseProblem, A: Scanners, rows: float = 1) -> InverseProblem:
        """``rows`` of the detector fall on one slice."""
        settings, prior = self.task.settings, problem.options.get("prior")
        is_truncated = bool(self.geometry.pad and self.geometry.is_truncated)
        # They have been left out already.
        problem = problem.with_options(reject_outliers=False)
        start = functools.partial(default.back_projection, A, problem.b, prior, is_truncated)
        if settings.is_fbp:
            invert = functools.partial(start, settings.filter or "ramp")
            return dataclasses.replace(problem, invert=invert, facts=self.facts | _OF_FBP)
        if self.is_default:
            choice = self._choice._replace(lam=self._choice.lam * math.sqrt(rows))
            noise = torch.tensor(choice.noise_level) if choice.noise_level else None
            problem = problem.with_options(**choice.options(), x0=start())
            return dataclasses.replace(problem, noise_level=noise)
        is_given = isinstance(settings.lam, float) and settings.penalty == "tv"
        if self.is_fourier and is_given and settings.seeks_minimizer and not settings.precondition:
            return problem.with_options(precondition="ramp")
        return problem

    def _slices(self, numbers: Sequence[int], keeps_batch: bool = False) -> InverseProblem:
        """One slice alone is sharded by angle; those of a volume stay on their rank."""
        if self.is_default:
            # First, since its operator takes the place of the last one that was built.
            _ = self._choice
        batch, is_alone = self.sinograms.binned(numbers), len(self.sinograms.slices) == 1
        views = self._flat_views(batch, is_sharded := is_alone and self.may_shard)
        views = self._widened(views) if self.is_default else views
        A, b, options = self._operator(views), views.b, views.options
        if is_alone and not keeps_batch:
            b, options = b[0], {name: value[0] for name, value in options.items()}
        shown = batch.values[len(numbers) // 2]
        problem = InverseProblem(
            A, b, shown, self._picture, options, facts=self.facts, is_sharded=is_sharded
        )
        return self._as_asked(problem, A)

    @functools.cached_property
    def _cone(self) -> Cone:
        rows, factor = len(self.sinograms.slices), self.task.settings.bin
        row_offset = max(self.scan.file.data.shape[0] - rows * factor, 0) / 2 / factor
        scanner = dataclasses.replace(self.geometry.scanner(), row_offset=row_offset)
        return Cone(scanner, rows, self.geometry.side)

    def _slab(self, slices: Sequence[int]) -> InverseProblem:
        """The whole volume is sharded by angle; one of several slabs stays on its rank."""
        grid, slab = self.geometry, self._cone.slab(range(slices[0], slices[-1] + 1))
        is_sharded = self.may_shard and len(slices) == self._cone.slices
        views = self._views(batch := self.sinograms.binned(slab.rows), is_sharded)
        scanner = dataclasses.replace(slab.scanner, degrees=views.scanner.degrees)
        shapes = (slab.layers, grid.side, grid.side), (len(slab.rows), grid.detectors)
        A = ConeProjector(shapes[0], scanner, shapes[1]).to(views.b.device)
        problem = InverseProblem(
            A,
            views.b.transpose(0, 1),
            batch.values[len(slab.rows) // 2],
            lambda x: self._picture(x[slab.kept]),
            {name: value.transpose(0, 1) for name, value in views.options.items()},
            facts=self.facts,
            is_sharded=is_sharded,
        )
        if self.is_default:
            # These steps keep no basis, and ``_slabs`` has dealt with the cap for all of them.
            problem = problem.with_options(max_memory=None)
        return self._as_asked(problem, A, 1 / grid.row_spacing_at_axis)

    def _values(self, layers: int, rows: int) -> int:
        """That a solve holds."""
        grid = self.geometry
        rays = rows * len(grid.degrees) * grid.detectors
        return self._images * layers * grid.side**2 + _SINOGRAMS_PER_SOLVE * rays

    def _bytes_of(self, slab: Slab) -> int:
        return self._values(slab.layers, len(slab.rows)) * self.dtype.itemsize

    def _require_room(self, layers: int, rows: int, what: str) -> None:
        self.task.require_room(self._values(layers, rows), what, "lower `size`, or add `bin`")

    def _slabs(self) -> list[range]:
        most = _USABLE * available_memory(self.task.ranks.device)
        parts = self._cone.parts(self._bytes_of, cap := self.task.settings.max_memory * 1e9, most)
        largest = max(map(self._cone.slab, parts), key=self._bytes_of)
        what = "a slab of " * (len(parts) > 1) + "this cone-beam volume"
        self._require_room(largest.layers, len(largest.rows), what)
        if (size := self._bytes_of(largest)) > cap and self.is_default:
            note(f"`max_memory` is exceeded: slabs overlap, so one needs about {describe(size)}")
        return parts

    def _pilots(self) -> list[int]:
        """Slices to choose λ on: not those with little but air."""
        if len(candidates := spread_over(len(self.sinograms.slices))) == 1:
            return candidates
        contrast = self.sinograms.binned(candidates).values.std((1, 2))
        kept = np.array(candidates)[contrast >= 0.3 * contrast.max()]
        return kept[spread_over(len(kept), _PILOTS)].tolist()

    def _volume(self, parts: list[range] | None = None) -> Volume:
        """Of a cone's slabs, or else of slices in batches."""
        settings, size = self.task.settings, self.geometry.size
        needs_rule = not (isinstance(settings.lam, float) or self.is_default or settings.is_fbp)
        pilots: list[Sequence[int]]
        pose: Callable[[Sequence[int]], InverseProblem]
        if parts:
            pose, pilots = self._slab, [parts[len(parts) // 2]]
        else:
            batch = batch_size(settings.max_memory * 1e9 / self._values(1, 1) / self.dtype.itemsize)
            parts = batches(len(self.sinograms.slices), batch, self.task.ranks.count)
            pose, chosen = self._slices, self._pilots() if needs_rule else []
            pilots = [chosen[i : i + batch] for i in range(0, len(chosen), batch)]
        described = (parts[-1].stop, size, size), self.dtype, self.pixel_size
        return Volume(*described, pose, parts, pilots if needs_rule else [])

    def whole(self) -> InverseProblem:
        """All slices at once."""
        count, grid = len(self.sinograms.slices), self.geometry
        values = _SINOGRAMS_PER_SOLVE * count * len(grid.degrees) * grid.detectors
        self.task.require_room(values, f"a scan of {count} slices", "pick `slices`, or add `bin`")
        if self.scan.geometry == "cone":
            return self._slab(range(self._cone.slices))
        return self._slices(range(count), keeps_batch=not self.scan.is_plain)

    def _single(self, output: Path | None) -> InverseProblem:
        if self.scan.geometry == "cone":
            self.facts["slices"] = self._cone.slices
            return self._slab(range(self._cone.slices))
        problem = self._slices([0])
        if self.scan.is_plain or not holds_volumes(output):
            return problem
        return dataclasses.replace(problem, picture=lambda x: self._picture(x[None]))

    def count_outliers(self) -> int | None:
        """In the rows that have been read for the result, with a note."""
        it = self.sinograms
        counts = [it.outliers[row] for rows in it.slices for row in rows if row in it.outliers]
        if total := int(sum(counts)):
            note(
                f"{self.scan.source}: {total} outlier(s) in {len(counts)} row(s), such as zingers, "
                "get no weight; `reject_outliers=False` keeps them"
            )
        return total if it.rejects_outliers else None

    def solve(self, output: Path | None, run: Run) -> Picture | PixelSize | None:
        with run.ranks.together(patiently=True):
            posed = self._posed(output)
        picture = run.whole(posed) if isinstance(posed, InverseProblem) else posed(run)
        run.result.outliers = self.count_outliers()
        return picture

    def _posed(self, output: Path | None) -> Posed:
        count, is_cone = len(self.sinograms.slices), self.scan.geometry == "cone"
        if (count > 1 or is_cone) and not holds_volumes(output):
            remedy = ", or pick one with `slices`" * (not is_cone)
            raise FileError(f"{output} cannot hold {count} slices; write .tif or .npy{remedy}")
        self._require_room(1, 1, f"a slice of {self.geometry.side}² pixels")
        if is_cone and len(slabs := self._slabs()) > 1:
            self.facts["slabs"] = len(slabs)
            return functools.partial(self._volume(slabs).solve, output)
        if count > 1 and not is_cone:
            return functools.partial(self._volume().solve, output)
        return self._single(output)
