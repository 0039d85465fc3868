"""Every iterate of a hybrid solve, as coordinates on the host."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...core.tensors import safe_divisor
from ...krylov.methods.projected import Projected
from ...krylov.methods.projections import Projections
from ...objective.rules.base import Chooser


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
