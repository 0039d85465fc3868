"""Every iterate of a solve, as coordinates on the host."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..krylov.factors import Factors, true_norm
from ..regularization.choosers import Chooser
from ..regularization.projected import Projected


class Iterate(NamedTuple):
    """λ, the coordinates padded with zeros, and the residual norm in the solve's metric."""

    lam: Tensor
    z: Tensor
    residual: Tensor


class Iterates:
    """Works out λ and z for a step only when someone asks, and remembers λ."""

    factors: Factors

    def __init__(self, form: str, chooser: Chooser, eps: float) -> None:
        self.form, self.chooser, self.eps = form, chooser, eps
        self._lams: dict[int, np.ndarray] = {}

    def groups(self, steps: np.ndarray) -> Iterator[tuple[np.ndarray, Projected]]:
        """The samples that stand at each step above zero, with their projected problem."""
        for step in np.unique(steps[steps > 0]):
            samples = np.flatnonzero(steps == step)
            yield samples, self.problem(int(step), samples)

    def problem(self, step: int, samples: np.ndarray) -> Projected:
        return Projected.at_step(self.form, self.factors, step, samples, self.eps)

    def lam(self, problem: Projected, samples: np.ndarray) -> Tensor:
        known = self._lams.setdefault(problem.steps, np.full(len(self.factors.beta), np.nan))
        if np.isnan(known[samples]).any():
            known[samples] = self.chooser.choose(problem, samples).numpy()
        return torch.from_numpy(known[samples])

    def at(self, steps: np.ndarray, lam: Tensor | None = None) -> Iterate:
        """Each sample's iterate at its own step, with the rule's λ or the given one."""
        beta = self.factors.beta
        chosen = self.chooser.before_first_step(len(beta))
        z, residual = self.factors.M.new_zeros(len(beta), int(steps.max())), beta.clone()
        for samples, problem in self.groups(steps):
            chosen[samples] = self.lam(problem, samples) if lam is None else lam[samples]
            z[samples, : problem.steps] = own = problem.solve(chosen[samples])
            residual[samples] = torch.linalg.vector_norm(problem.misfit(own), dim=1)
        return Iterate(chosen, z, residual)

    def true_residual(self, iterate: Iterate) -> Tensor:
        """‖b − A x‖, also where the solve works in the sketched metric."""
        factors, k = self.factors, iterate.z.shape[1]
        if factors.data_to_true is None:
            return iterate.residual
        misfit = -(factors.M[:, : k + 1, :k] @ iterate.z[..., None])[..., 0]
        misfit[:, 0] += factors.beta
        return true_norm(misfit, factors.data_to_true)

    def solve_adjoint(self, steps: np.ndarray, lam: Tensor, dots: Tensor) -> Tensor:
        """The weights y of the stored V with (P + λ²I)ᴴ y = ``dots``."""
        k = dots.shape[1]
        if (triangle := self.factors.stored_to_metric) is not None:
            lower = triangle[:, :k, :k].mH
            dots = torch.linalg.solve_triangular(lower, dots[..., None], upper=False)[..., 0]
        y = torch.zeros_like(dots)
        for samples, problem in self.groups(steps):
            own = dots[samples, : problem.steps]
            y[samples, : problem.steps] = problem.solve_adjoint(lam[samples], own)
        return self.factors.stored_weights(y)
