"""Which directions a solve keeps when its memory is full."""

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ...core.tensors import safe_divisor
from .iterates import Iterates

# The multiples of the present λ that a rule may still come to.
_FACTORS = np.logspace(-3, 1, 13)
# Directions for a λ far from the present one count less, but never nothing.
_IMPORTANCE = np.maximum(np.minimum(_FACTORS, _FACTORS**-2), 0.1)
# An error in the solution stays for good, and one in a search direction only slows the solve.
_SOLUTION_IMPORTANCE = 100
# For one λ: the solution, and the two directions of a short recurrence.
DIRECTIONS = 3


def unit_columns(columns: Tensor) -> Tensor:
    return columns / safe_divisor(torch.linalg.vector_norm(columns, dim=1, keepdim=True))


def directions_to_keep(iterates: Iterates, steps: np.ndarray) -> Tensor:
    """The solution and the search directions, for a range of λ if λ may still change.

    They come as ``(batch, steps, directions)``, scaled by importance.
    """
    last, lam_is_fixed = int(steps.max()), iterates.chooser.is_fixed
    options = [(1.0, 1.0)] if lam_is_fixed else list(zip(_FACTORS, _IMPORTANCE, strict=True))
    directions = iterates.projections.factors.M.new_zeros(
        len(steps), last, DIRECTIONS * len(options)
    )
    for samples, projected in iterates.projections.groups(steps):
        lam = iterates.lam(projected, samples)
        if not lam_is_fixed:
            # A rule may still say 0; a λ far below the smallest singular value is the same.
            lam = torch.where(lam > 0, lam, projected.spectrum.values[:, -1].sqrt())
        columns = []
        for factor, importance in options:
            solution = unit_columns(projected.solve(factor * lam)[..., None])
            search = unit_columns(projected.search_directions(factor * lam).nan_to_num(0, 0, 0))
            search = F.pad(search, (2 - search.shape[2], 0))
            columns.append(importance * torch.cat([_SOLUTION_IMPORTANCE * solution, search], 2))
        directions[samples, : projected.steps] = torch.cat(columns, 2)
    return directions
