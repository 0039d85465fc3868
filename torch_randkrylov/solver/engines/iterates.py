"""A hybrid solve's iterates in the coordinates of its basis, and those that a restart keeps."""

from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ...core.tensors import safe_divisor
from ...krylov.methods.projected import Projected
from ...krylov.methods.projections import Projections
from ...objective.rules.base import Chooser

# The multiples of the present λ that a rule may still come to.
_FACTORS = np.logspace(-3, 1, 13)
# Directions for a λ far from the present one count less, but never nothing.
_IMPORTANCE = np.maximum(np.minimum(_FACTORS, _FACTORS**-2), 0.1)
# An error in the solution stays for good, and one in a search direction only slows the solve.
_SOLUTION_IMPORTANCE = 100
# For one λ: the solution, and the two directions of a short recurrence.
DIRECTIONS = 3


class Iterate(NamedTuple):
    """λ, the coordinates padded with zeros, and the residual norm in the solve's metric."""

    lam: Tensor
    z: Tensor
    residual: Tensor


class Iterates:
    """Works out λ and z for a step only when someone asks, and remembers λ."""

    # Of the steps so far.
    projections: Projections

    def __init__(self, chooser: Chooser) -> None:
        self.chooser = chooser
        self._lams: dict[int, np.ndarray] = {}

    def lam(self, projected: Projected, samples: np.ndarray) -> Tensor:
        batch = len(self.projections.factors.beta)
        known = self._lams.setdefault(projected.steps, np.full(batch, np.nan))
        if np.isnan(known[samples]).any():
            known[samples] = self.chooser.choose(projected, samples).numpy()
        return torch.from_numpy(known[samples])

    def at(self, steps: np.ndarray, lam: Tensor | None = None) -> Iterate:
        """Each sample's iterate at its own step, with the rule's λ or the given one."""
        factors = self.projections.factors
        chosen = self.chooser.before_first_step(len(steps))
        z, residual = factors.M.new_zeros(len(steps), int(steps.max())), factors.beta.clone()
        for samples, projected in self.projections.groups(steps):
            chosen[samples] = self.lam(projected, samples) if lam is None else lam[samples]
            z[samples, : projected.steps] = own = projected.solve(chosen[samples])
            beta = safe_divisor(factors.beta[samples])
            misfit = projected.misfit(own) / beta[:, None]
            residual[samples] = torch.linalg.vector_norm(misfit, dim=1) * beta
        return Iterate(chosen, z, residual)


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
