"""Tomography as it is called from Python."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from typing import Any, Unpack

import numpy as np
import torch
from torch import Tensor

from ...core.checks import require_known
from ...operators.base import LinearOperator
from ..files.sources import as_source
from ..keywords import CorrectOptions, Data, File, ReadOptions, ScanOptions, TravelTimeOptions
from ..result import TaskResult
from .inputs import Scan
from .scans import ScanProblems
from .task import TomoTask


@dataclasses.dataclass(frozen=True, eq=False)
class Sinograms:
    """A corrected scan with its operator: ``values`` ≈ ``operator(x)``, for x per pixel.

    Attributes:
        values: line integrals, as ``(slices, angles, detectors)``; of a single sinogram
            ``(angles, detectors)``, and of a cone beam ``(angles, rows, columns)``.
        weights: of the same shape: 0 for unusable readings, and behind a dense object the inverse
            noise. None if all readings count alike.
        operator: a ``Projector``, or a ``RayTracing`` where that is quicker. It takes images of
            ``(side, side)``, or for a cone ``(depth, side, side)``. Its grid has a margin of
            ``pad`` pixels if the object is wider than the detector.
        degrees: the angles.
        offset: how many binned detectors past the middle of the row the axis is seen.
        pixel_size, unit: x over ``pixel_size`` is the attenuation per ``unit``, or without one per
            unbinned pixel.

    >>> found = correct(torch.ones(12, 16), angles=range(0, 180, 15), offset=0, pad=0)
    >>> found.values.shape == found.operator.out_shape == (12, 16)
    True
    """

    values: Tensor = dataclasses.field(repr=False)
    weights: Tensor | None = dataclasses.field(repr=False)
    operator: LinearOperator
    degrees: np.ndarray = dataclasses.field(repr=False)
    offset: float
    pad: int
    pixel_size: float
    unit: str | None


def _task(scan: Any, options: Mapping[str, Any], kind: type, name: str = "scan") -> TomoTask:
    require_known(options, kind.__annotations__)
    options = {key: value for key, value in options.items() if key not in ("output", "plot")}
    if isinstance(scan, Scan):
        if late := (options.keys() - {"device", "precision"}) & set(ReadOptions.__annotations__):
            raise ValueError(f"the scan has been read already; give `{min(late)}` to read_scan")
        task = TomoTask.in_one_process(scan.files or [scan.source], scan.options | options)
        task.scan = scan
        return task
    if isinstance(scan, list | tuple) and scan and isinstance(scan[0], str | os.PathLike):
        return TomoTask.in_one_process(
            [as_source(f, name) for f in scan], options | {"stack": True}
        )
    return TomoTask.in_one_process([as_source(scan, name)], options)


def read_scan(scan: Data | Sequence[File], **options: Unpack[ReadOptions]) -> Scan:
    """Open a scan, and settle which axis is which, its angles and its flat and dark fields.

    Large files are not loaded: rows are read when they are asked for.

    Args:
        scan: a Data Exchange, NeXus or MRC file, a folder or a list of projections, a stack
            ``(angles, rows, detectors)`` or a sinogram ``(angles, detectors)``.
        geometry: ``"parallel"``, ``"fan"`` or ``"cone"``; by default the file's, or the first.
        angles: in degrees unless ``radians`` is set: a sequence, a file or ``"START:STOP[:STEP]"``.
            By default the file's, or else a half turn, and for a fan or a cone a whole one.
        layout: the order of the axes where it is not recognised, as in
            ``"detectors,rows,angles"``; or ``"projections"``, ``"sinograms"``, ``"angle-rows"``,
            ``"angle-columns"`` or ``"skimage"``.
        flat, dark: the counts with the open beam and with none: frames, a file or a number.
        transmission: whether the data is counts. By default it is if there are such fields.
        weights: one for each reading. 0 masks it.
        data_var, angles_var, flat_var, dark_var: each array's name within its file.
        decimal, device, precision: as in ``deblur``.

    Returns:
        A ``Scan``, for ``correct`` or ``reconstruct``.

    >>> read_scan(torch.rand(12, 2, 16), angles=range(0, 180, 15)).shape
    (2, 12, 16)
    """
    (task := _task(scan, options, ReadOptions)).load()
    return dataclasses.replace(task.read(task.inputs[0]), options=dict(options))


@torch.no_grad()
def correct(scan: Data | Sequence[File] | Scan, **options: Unpack[CorrectOptions]) -> Sinograms:
    """Turn a scan into line integrals, −log((counts − dark) / (flat − dark)), with their operator.

    It finds the axis and removes rings as ``reconstruct`` does, but solves nothing, and so serves
    to build a training set from a scanner's files.

    Args:
        scan: a ``Scan``, or what ``read_scan`` takes, with its options.
        slices: the detector rows to use: a number or a slice. By default all are loaded.
        bin: average so many detector pixels in each direction.
        remove_rings: take out each detector's own offset; by default for stacks of counts.
        reject_outliers: leave out zingers, lost projections and bad flat or dark frames, and even
            out the beam; by default for all but a single sinogram.
        align: correct the axis' tilt, sideways jitter and a fan's direction of rotation; by default
            for all but a single sinogram, unless ``offset`` is a number.
        offset: how many detectors past the middle the axis is seen, or ``"auto"``.
        size, pad: the image's side, and a margin for an object that is wider than the detector.
        pixel_size, spacing, source_distance, detector_distance: in pixels, or as in ``"0.2mm"``.

    Returns:
        ``Sinograms``.

    >>> counts = torch.full((12, 2, 16), 50.0)
    >>> found = correct(counts, flat=100, angles=range(0, 180, 15), offset=0, pad=0)
    >>> found.values.shape, round(found.values.mean().item(), 3)
    (torch.Size([2, 12, 16]), 0.693)
    """
    (task := _task(scan, options, CorrectOptions)).load()
    problems = ScanProblems(task, task.read(task.inputs[0]), will_solve=False)
    whole, grid = problems.whole(), problems.geometry
    problems.count_outliers()
    found = grid.degrees, float(grid.offset), grid.pad, grid.pixel, grid.unit
    return Sinograms(whole.b, whole.options.get("weights"), whole.operator, *found)


def reconstruct(scan: Data | Sequence[File] | Scan, **options: Unpack[ScanOptions]) -> TaskResult:
    """Reconstruct a scan: minimize ‖Ax − b‖² + λ² R(x) for its corrected line integrals b.

    This is ``randkrylov tomo``, with its flags as keywords and the same defaults. A volume is read
    and solved a few slices at a time, all with one λ. With ``output="volume.tif"`` or ``.npy`` it
    is written so too and need not fit into memory; ``image`` then maps that file.

    With no option for the solver, R is total variation, and λ and the bound x ≥ 0 are chosen by
    how well they predict held-out views. With any, R is ‖x‖² unless ``penalty`` names another.

    Args:
        scan: a ``Scan``, or what ``read_scan`` takes.
        method: ``"fbp"`` gives filtered back-projection, with the window that ``filter`` names.
        **options: those of ``read_scan`` and ``correct``, and those of ``deblur`` that do not
            concern the PSF, the boundary or photons.

    Returns:
        A ``TaskResult``, whose ``image`` is ``(H, W)`` for a sinogram and else ``(slices, H, W)``.

    >>> from torch_randkrylov import Projector
    >>> truth = torch.zeros(32, 32)
    >>> truth[10:20, 12:24] = 1
    >>> sinogram = Projector.parallel_beam(32, range(0, 180, 3), 32)(truth)
    >>> result = reconstruct(sinogram, angles="0:180")
    >>> bool((result.image - truth).norm() < 0.1 * truth.norm())
    True
    """
    return _task(scan, options, ScanOptions).run_once(options.get("output"), options.get("plot"))


def travel_times(rays: Data, **options: Unpack[TravelTimeOptions]) -> TaskResult:
    """Find the slowness s whose integrals along straight rays are the measured times.

    This is ``randkrylov tomo --geometry rays``. By default it minimizes ‖As − t‖² + λ²‖∇s‖², and
    chooses λ by how well rays that it holds out are predicted.

    Args:
        rays: ``(N, 5)`` or a file, with the columns x0, y0, x1, y1 and the time.
        size: the image's longer side in pixels; by default about √(N / 2).
        extent: the region as (x0, x1, y0, y1); by default the box around all rays.
        **options: those of ``deblur`` that do not concern the PSF, the boundary or photons.

    Returns:
        A ``TaskResult``, whose ``image`` is in time per unit of length, with y up.

    >>> import warnings
    >>> ends = torch.rand(200, 4, generator=torch.Generator().manual_seed(0))
    >>> times = 2 * (ends[:, :2] - ends[:, 2:]).norm(dim=1, keepdim=True)
    >>> with warnings.catch_warnings(action="ignore"):
    ...     round(travel_times(torch.cat([ends, times], 1)).image.mean().item(), 2)
    2.0
    """
    require_known(options, TravelTimeOptions.__annotations__)
    task = _task(rays, {**options, "geometry": "rays"}, ScanOptions, "rays")
    return task.run_once(options.get("output"), options.get("plot"))
