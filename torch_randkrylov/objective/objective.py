"""The whole objective."""

import functools
from dataclasses import dataclass

from torch import Tensor

from ..operators.products import Products
from .penalties.base import Penalty
from .problem import Problem


@dataclass(frozen=True)
class Objective:
    """``problem``'s data term + λ² ``penalty``, if asked subject to x ≥ 0."""

    problem: Problem
    penalty: Penalty
    nonnegative: bool = False

    @property
    def is_quadratic(self) -> bool:
        return self.penalty.is_quadratic and not self.nonnegative

    @property
    def is_plain(self) -> bool:
        """Is it Tikhonov's ‖Ax − b‖² + λ²‖x − prior‖², whose Krylov space serves every λ?"""
        return self.penalty.is_plain and not self.nonnegative

    @functools.cached_property
    def products_of_penalty(self) -> Products:
        return self.problem.products(self.penalty.operator)

    def lower_bound(self) -> Tensor | None:
        """On the rows of x − prior."""
        if not self.nonnegative:
            return None
        prior = self.problem.layout.prior
        return self.problem.b.new_zeros(1, 1) if prior is None else -prior.detach()
