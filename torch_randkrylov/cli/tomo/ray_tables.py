"""Travel times along straight rays, from a table."""

import dataclasses
import functools
import math
import re
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...core.spaces import scale_of
from ...imaging.files.arrays import is_text
from ...imaging.files.checks import FileError, note, reading, require_numbers
from ...imaging.files.images import read_values
from ...imaging.files.text import read_table
from ...operators.geometry import rays_between
from ...solver.result import Result
from ...solver.solve import solve
from ..choices import needs_square_operator, without_bases
from ..command import IMAGES_PER_SOLVE, Command, Task, bare_picture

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


def _table(command: Command, source: Path) -> np.ndarray:
    if is_text(source):
        table, header, _ = read_table(source, command.args.decimal, pick=_ray_columns)
    else:
        table, header = read_values(source, command.wanted()), []
    with reading(source):
        if table.ndim != 2 or table.shape[1] != 5:
            raise FileError(f"has shape {table.shape}, but rays need 5 columns: x0 y0 x1 y1 time")
        if header and _ray_columns(header) is None:
            note(f"{source}: took its columns as x0 y0 x1 y1 time, whatever the heading says")
        table = table.astype(float)
        require_numbers(table[:, :4] if command.args.weights else table)
    return table


def _doubt(task: Task, lengths: Tensor, lam_is_given: bool, result: Result) -> str | None:
    times = task.weighted(task.b.nan_to_num(0, 0, 0))
    if not times.any():
        return None
    misfit, scale = task.weighted(task.operator(result.x)) - times, scale_of(times[None])[0]
    share = float((misfit / scale).norm() / (times / scale).norm())
    trend = float(torch.corrcoef(torch.stack([misfit / scale, lengths]))[0, 1])
    # A given λ may leave as much as it likes.
    is_large = share > _UNEXPLAINED and not lam_is_given
    if not (is_large or (share > _SYSTEMATIC and trend > _TREND)):
        return None
    cause = ", and long rays arrive early, as when they bend" * (trend > _TREND)
    return (
        f"straight rays leave {share:.0%} of the times unexplained{cause}; check the columns and "
        "--extent, or use a code that traces curved rays"
    )


def _cross_validated(command: Command, task: Task, ends: np.ndarray, first: Result) -> float:
    """The share of the rule's λ that best predicts rays which were held out.

    The rule matches the residual to the noise, which smooths measured times too much.
    """
    args, shares = command.args, command.tensor(np.array(_SHARES))
    # Repeats of one ray are held out together.
    rays = np.unique(ends, axis=0, return_inverse=True)[1].ravel()
    if rays.max() < _FEWEST_RAYS:
        return float(first.lam)
    folds = np.random.default_rng(args.seed).permutation(rays.max() + 1)[rays] % _FOLDS
    is_held = command.tensor(folds == np.arange(_FOLDS)[:, None, None])
    b = task.b.nan_to_num(0, 0, 0).expand(_FOLDS, len(shares), -1)
    options: dict[str, Any] = dict(task.options)
    options |= without_bases(args) | {"nonnegative": args.nonnegative, "tol": 1e-3}
    options.update(weights=task.weighted(1 - is_held), lam=first.lam * shares)
    x = solve(task.operator, b, max_iter=args.max_iter, **options).x
    misfit = task.weighted(is_held * (task.operator(x) - b)) / b.abs().max()
    errors = misfit.square().sum((0, 2)).nan_to_num()
    return float(first.lam * shares[errors.argmin()])


def ray_task(command: Command, source: Path) -> Task:
    table = _table(command, source)
    points = table[:, :4].reshape(-1, 2, 2)
    low, high = points.min((0, 1)), points.max((0, 1))
    if command.args.extent:
        low, high = np.reshape(command.args.extent, (2, 2)).T
    if not (high > low).all():
        raise FileError(f"{source}: the region has no area; pass --extent X0 X1 Y0 Y1")
    pixel = (high - low).max() / (command.args.size or max(8, round(math.sqrt(len(table) / 2))))
    width, height = np.ceil((high - low) / pixel - 1e-9).astype(int).tolist()
    note(
        f"{source}: the image is {height} × {width} pixels of side {pixel:.6g}, centred on "
        f"x = {(low + high)[0] / 2:.6g}, y = {(low + high)[1] / 2:.6g}, with y up"
    )
    command.require_room(
        IMAGES_PER_SOLVE * height * width, f"a grid of {height} × {width} pixels", "lower --size"
    )
    # A hair's breadth inwards, so that a ray along the region's edge is not lost.
    points = (points - (low + high) / 2) / pixel * (1 - 1e-12)
    args, rays = command.args, rays_between(points[:, 0], points[:, 1])
    is_smooth = args.penalty is None and args.lam == "auto" and not needs_square_operator(args)
    # A sharded solve takes no penalty, so under torchrun each rank then solves the whole table.
    b, options = command.own_data(table[:, 4], command.weights((len(table),)), not is_smooth)
    operator = command.traced((height, width), rays, is_sharded=not is_smooth)
    lengths = operator(b.new_ones(height, width))
    # Lengths are traced in pixels; the result is in time per unit of the table's length.
    task = Task(operator, b, table[:, 4], lambda x: bare_picture(x / float(pixel)), options)
    doubt = functools.partial(_doubt, task, lengths, isinstance(args.lam, float))
    task = dataclasses.replace(task, doubt=doubt)
    if not is_smooth:
        return task
    weighted = task.weighted(task.weighted(lengths))
    if not weighted.any():
        raise FileError(f"{source}: no ray that has a weight passes through the region")
    mean = (weighted * b.nan_to_num(0, 0, 0)).sum() / (weighted * lengths).sum()
    options = options | {"penalty": "gradient", "prior": mean}
    task = dataclasses.replace(
        task, options=options, is_sharded=False, facts={"penalty": "gradient"}
    )
    tune = functools.partial(_cross_validated, command, task, table[:, :4])
    return dataclasses.replace(task, tune=tune)
