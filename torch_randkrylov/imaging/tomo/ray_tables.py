"""Travel times along straight rays, from a table."""

import dataclasses
import functools
import math
import re
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...core.spaces import scale_of
from ...operators.geometry import rays_between
from ...solver.result import Result
from ...solver.solve import solve
from ..files.arrays import is_text
from ..files.checks import FileError, note, reading, require_numbers
from ..files.images import read_values
from ..files.picture import Picture
from ..files.sources import Source
from ..files.text import read_table
from ..problem import InverseProblem
from ..task import IMAGES_PER_SOLVE, Task
from .settings import ScanSettings

# Cross-validation tries these shares of λ on this many folds, as one batch.
_SHARES, _FOLDS = (1.0, 0.6, 0.35, 0.2), 4
_FEWEST_RAYS = 40
# The share of the times that may stay unexplained, and less if the misfit follows the length.
_UNEXPLAINED, _SYSTEMATIC, _TREND = 0.1, 0.03, 0.5
_RAY_COLUMNS = (
    "x0|xs|sx|sourcex|xsource|srcx|startx|xstart",
    "y0|ys|sy|sourcey|ysource|srcy|starty|ystart",
    "x1|xr|rx|receiverx|xreceiver|recx|endx|xend",
    "y1|yr|ry|receivery|yreceiver|recy|endy|yend",
    "t|tt|time|traveltime",
)


def _ray_columns(header: list[str]) -> list[int] | None:
    """Where x0, y0, x1, y1 and the time are, if the header names them all."""
    names = [re.sub(r"[(\[].*|[^a-z0-9]", "", name.lower()) for name in header]
    if "x2" in names and "x0" not in names:
        names = [re.sub(r"^([xy])([12])$", lambda m: m[1] + str(int(m[2]) - 1), n) for n in names]
    found = [[i for i, name in enumerate(names) if re.fullmatch(p, name)] for p in _RAY_COLUMNS]
    return [places[0] for places in found] if all(len(places) == 1 for places in found) else None


def _table(task: Task[ScanSettings], source: Source) -> np.ndarray:
    if is_text(source):
        table, header, _ = read_table(source, task.settings.decimal, pick=_ray_columns)
    else:
        table, header = read_values(source, task.wanted()), []
    with reading(source):
        if table.ndim != 2 or table.shape[1] != 5:
            raise FileError(f"has shape {table.shape}, but rays need 5 columns: x0 y0 x1 y1 time")
        if header and _ray_columns(header) is None:
            note(f"{source}: took its columns as x0 y0 x1 y1 time, whatever the heading says")
        table = table.astype(float)
        require_numbers(table[:, :4] if task.settings.weights else table)
    return table


def _diagnose(
    problem: InverseProblem, lengths: Tensor, lam_is_given: bool, result: Result
) -> str | None:
    times = problem.weighted(problem.b.nan_to_num(0, 0, 0))
    if not times.any():
        return None
    misfit, scale = problem.weighted(problem.operator(result.x)) - times, scale_of(times[None])[0]
    share = float((misfit / scale).norm() / (times / scale).norm())
    trend = float(torch.corrcoef(torch.stack([misfit / scale, lengths]))[0, 1])
    # A given λ may leave as much as it likes.
    is_large = share > _UNEXPLAINED and not lam_is_given
    if not (is_large or (share > _SYSTEMATIC and trend > _TREND)):
        return None
    cause = ", and long rays arrive early, as when they bend" * (trend > _TREND)
    return (
        f"straight rays leave {share:.0%} of the times unexplained{cause}; check the columns and "
        "`extent`, or use a code that traces curved rays"
    )


def _cross_validated(
    task: Task[ScanSettings], ends: np.ndarray, problem: InverseProblem, first: Result
) -> float:
    """The share of the rule's λ that best predicts rays which were held out.

    The rule matches the residual to the noise, which smooths measured times too much.
    """
    settings, shares = task.settings, task.tensor(np.array(_SHARES))
    # Repeats of one ray are held out together.
    rays = np.unique(ends, axis=0, return_inverse=True)[1].ravel()
    if rays.max() < _FEWEST_RAYS:
        return float(first.lam)
    folds = np.random.default_rng(settings.seed).permutation(rays.max() + 1)[rays] % _FOLDS
    is_held = task.tensor(folds == np.arange(_FOLDS)[:, None, None])
    b = problem.b.nan_to_num(0, 0, 0).expand(_FOLDS, len(shares), -1)
    options: dict[str, Any] = dict(problem.options)
    options |= settings.without_bases() | {"nonnegative": settings.nonnegative, "tol": 1e-3}
    options.update(weights=problem.weighted(1 - is_held), lam=first.lam * shares[None])
    x = solve(problem.operator, b, max_iter=settings.max_iter, **options).x
    misfit = problem.weighted(is_held * (problem.operator(x) - b)) / b.abs().max()
    errors = misfit.square().sum((0, 2)).nan_to_num()
    return float(first.lam * shares[errors.argmin()])


def ray_problem(task: Task[ScanSettings], source: Source) -> InverseProblem:
    table = _table(task, source)
    points = table[:, :4].reshape(-1, 2, 2)
    low, high = points.min((0, 1)), points.max((0, 1))
    if task.settings.extent:
        low, high = np.reshape(task.settings.extent, (2, 2)).T
    if not (high > low).all():
        raise FileError(f"{source}: the region has no area; pass `extent=(X0, X1, Y0, Y1)`")
    pixel = (high - low).max() / (task.settings.size or max(8, round(math.sqrt(len(table) / 2))))
    width, height = np.ceil((high - low) / pixel - 1e-9).astype(int).tolist()
    note(
        f"{source}: the image is {height} × {width} pixels of side {pixel:.6g}, centred on "
        f"x = {(low + high)[0] / 2:.6g}, y = {(low + high)[1] / 2:.6g}, with y up"
    )
    task.require_room(
        IMAGES_PER_SOLVE * height * width, f"a grid of {height} × {width} pixels", "lower `size`"
    )
    # A hair's breadth inwards, so that a ray along the region's edge is not lost.
    points = (points - (low + high) / 2) / pixel * (1 - 1e-12)
    settings, rays = task.settings, rays_between(points[:, 0], points[:, 1])
    is_smooth = (
        settings.penalty is None and settings.lam == "auto" and not settings.needs_square_operator
    )
    # A sharded solve takes no penalty, so under torchrun each rank then solves the whole table.
    b, options = task.own_data(table[:, 4], task.weights((len(table),)), not is_smooth)
    operator = task.traced((height, width), rays, is_sharded=not is_smooth)
    lengths = operator(b.new_ones(height, width))
    # Lengths are traced in pixels; the result is in time per unit of the table's length.
    problem = InverseProblem(
        operator, b, table[:, 4], lambda x: Picture(x / float(pixel), "YX"), options
    )
    diagnose = functools.partial(_diagnose, problem, lengths, isinstance(settings.lam, float))
    problem = dataclasses.replace(problem, diagnose=diagnose)
    if not is_smooth:
        return problem
    weighted = problem.weighted(problem.weighted(lengths))
    if not weighted.any():
        raise FileError(f"{source}: no ray that has a weight passes through the region")
    mean = (weighted * b.nan_to_num(0, 0, 0)).sum() / (weighted * lengths).sum()
    problem = dataclasses.replace(problem, is_sharded=False)
    problem = problem.with_options(penalty="gradient", prior=mean)
    tune = functools.partial(_cross_validated, task, table[:, :4])
    return dataclasses.replace(problem, tune=tune)
