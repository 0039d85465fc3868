"""A λ that is given."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from ...krylov.methods.projected import Projected
from ..problem import Problem
from .base import Chooser, Context, Rule


class Constant(Chooser):
    is_fixed = True

    def __init__(self, lam: Tensor) -> None:
        self.lam = lam

    def choose(self, projected: Projected, samples: np.ndarray) -> Tensor:
        return self.lam[samples]

    def before_first_step(self, batch: int) -> Tensor:
        return self.lam.clone()


class Estimated(Constant):
    is_estimate = True


@dataclass(frozen=True, eq=False)
class Fixed(Rule):
    """A number, or one per sample."""

    lam: Any
    is_fixed = suits_any_penalty = True

    def given(self, problem: Problem) -> Tensor:
        return problem.layout.per_sample(self.lam, "lam")

    def chooser(self, context: Context) -> Chooser:
        return self.chooser_for(context.given)

    def chooser_for(self, given: Tensor) -> Chooser:
        return Constant(given)


class Chosen(Fixed):
    """A λ that a rule has chosen on other data of the same kind."""

    def chooser_for(self, given: Tensor) -> Chooser:
        return Estimated(given)
