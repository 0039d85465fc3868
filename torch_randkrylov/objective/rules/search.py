"""Batched one-dimensional searches over λ, on a logarithmic scale."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

Curve = Callable[[Tensor], Tensor]

# Searches span these multiples of the projected system's largest singular value.
SMALLEST, LARGEST = 1e-10, 1e4
# On each grid. Two such grids place a minimum to a few percent, before a parabola refines it.
_POINTS = 65


def _grid(low: Tensor, high: Tensor) -> Tensor:
    fractions = torch.linspace(0, 1, _POINTS, dtype=low.dtype, device=low.device)
    return torch.lerp(low, high, fractions)


def minimize(curve: Curve, low: Tensor, high: Tensor) -> Tensor:
    """The λ in [low, high] at which ``curve``, mapping ``(batch, λs)`` alike, is least."""
    left, right = low.log()[:, None], high.log()[:, None]
    for _ in range(2):
        grid = _grid(left, right)
        values = curve(grid.exp()).nan_to_num(math.inf)
        middle = values.argmin(1, keepdim=True).clamp(1, _POINTS - 2)
        left, right = grid.gather(1, middle - 1), grid.gather(1, middle + 1)
    # A parabola's vertex makes λ move smoothly with the data.
    before, centre, after = (values.gather(1, middle + shift) for shift in (-1, 0, 1))
    curvature = before - 2 * centre + after
    vertex = torch.where(curvature > 0, (before - after) / (2 * curvature), (before - after).sign())
    return torch.lerp(left, right, (vertex.nan_to_num().clamp(-1, 1) + 1) / 2).exp()[:, 0]


def lowest_point(log_lams: np.ndarray, error: np.ndarray) -> float:
    """The λ of least error on an even grid; a parabola makes it move smoothly with the data."""
    i = int(error.argmin())
    if i in (0, len(error) - 1):
        return float(np.exp(log_lams[i]))
    before, centre, after = error[i - 1 : i + 2]
    vertex = (before - after) / (2 * (before - 2 * centre + after) + 1e-300)
    return float(np.exp(log_lams[i] + vertex * (log_lams[1] - log_lams[0])))


def last_crossing(curve: Curve, low: Tensor, high: Tensor) -> Tensor:
    """The largest λ in [low, high] with ``curve`` ≤ 0, or zero if there is none."""
    left, right = low.log()[:, None], high.log()[:, None]
    index = torch.arange(_POINTS, device=low.device)
    for refinement in range(4):
        grid = _grid(left, right)
        values = curve(grid.exp())
        if refinement == 0:
            exists = (values <= 0).any(1)
        last = torch.where(values <= 0, index, 0).amax(1, keepdim=True).clamp(max=_POINTS - 2)
        left, right = grid.gather(1, last), grid.gather(1, last + 1)
    below, above = values.gather(1, last), values.gather(1, last + 1)
    fraction = torch.where(above > 0, below / (below - above), 1).nan_to_num().clamp(0, 1)
    return torch.where(exists, torch.lerp(left, right, fraction).exp()[:, 0], 0)
