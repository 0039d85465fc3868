"""What a task makes of an input: an operator, its data, and how to turn x into a picture."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from ..operators.base import LinearOperator
from ..solver.result import Result
from .files.picture import Picture


class Rejection(NamedTuple):
    """For a task whose model is only roughly right, and which has more to do about outliers."""

    # From the data and where it still has weight: the options that must not depend on the rest.
    options: Callable[[Tensor, Tensor], dict[str, Tensor]]
    # From the data and where a first fit is far off it: readings that need no further test.
    known_bad: Callable[[Tensor, Tensor], Tensor]
    # By how many times their range an outlier lies beyond its neighbours.
    margin: float


@dataclass(frozen=True)
class InverseProblem:
    operator: LinearOperator
    b: Tensor
    # The data as a plot shows it.
    before: np.ndarray
    picture: Callable[[np.ndarray], Picture]
    # For the solver. They go before the user's.
    options: dict[str, Any] = field(default_factory=dict)
    truth: Tensor | None = None
    # Where the data is an image too: the part of x that it shows.
    frame: Any = None
    # So many leading dimensions count the frames of a series, which are solved one by one.
    frame_dims: int = 0
    # The error that is assumed of the operator by default.
    operator_error: float = 0.0
    # Under torchrun: does each rank have some rows, or the whole problem?
    is_sharded: bool = True
    # Of a tile: the part of its data that no other tile counts.
    own: Any = ...
    # If an earlier solve has estimated it.
    noise_level: Tensor | None = None
    # What the task's result is to say beside the solve's own figures.
    facts: dict[str, Any] = field(default_factory=dict)
    # Makes the λ to use out of the rule's solve.
    tune: Callable[["InverseProblem", Result], float] | None = None
    # Gives the image in place of a solve.
    invert: Callable[[], Tensor] | None = None
    # A test of the result beside the common ones.
    diagnose: Callable[[Result], str | None] | None = None
    rejection: Rejection | None = None

    def without(self, outliers: Tensor | None) -> "InverseProblem":
        if outliers is None or not outliers.any():
            return self
        weights = self.weighted((~outliers).to(self.b.real.dtype))
        others = self.rejection.options(self.b, weights != 0) if self.rejection else {}
        return self.with_options(weights=weights, **others)

    @property
    def own_penalty(self) -> str | None:
        """The one that the task has chosen, if any."""
        return self.options.get("penalty")

    def weighted(self, data: Tensor) -> Tensor:
        return data * self.options["weights"] if "weights" in self.options else data

    def with_options(self, **options: Any) -> "InverseProblem":
        return replace(self, options=self.options | options)
