"""A method's projected systems at all steps of one factorization."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..factors import Factors
from .base import Method
from .projected import Projected


@dataclass(frozen=True)
class Projections:
    method: Method
    factors: Factors
    eps: float

    def at(self, step: int, samples: np.ndarray) -> Projected:
        return self.method.projected.at_step(self.factors, step, samples, self.eps)

    def groups(self, steps: np.ndarray) -> Iterator[tuple[np.ndarray, Projected]]:
        """The samples that stand at each step above zero, with their projected system."""
        for step in np.unique(steps[steps > 0]):
            samples = np.flatnonzero(steps == step)
            yield samples, self.at(int(step), samples)

    def misfit(self, z: Tensor) -> Tensor:
        """β e₁ − M z, the coordinates of b − A x, for z padded with zeros."""
        k = z.shape[1]
        misfit = -(self.factors.M[:, : k + 1, :k] @ z[..., None])[..., 0]
        misfit[:, 0] += self.factors.beta
        return misfit

    def solve_adjoint(self, steps: np.ndarray, lam: Tensor, dots: Tensor) -> Tensor:
        """The weights y of the stored V with (P + λ²I)ᴴ y = ``dots``."""
        k = dots.shape[1]
        if (triangle := self.factors.stored_to_metric) is not None:
            lower = triangle[:, :k, :k].mH
            dots = torch.linalg.solve_triangular(lower, dots[..., None], upper=False)[..., 0]
        y = torch.zeros_like(dots)
        for samples, projected in self.groups(steps):
            own = dots[samples, : projected.steps]
            y[samples, : projected.steps] = projected.solve_adjoint(lam[samples], own)
        return self.factors.stored_weights(y)
