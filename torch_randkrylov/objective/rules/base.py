"""A rule as a user asks for it, and the same bound to one solve."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...krylov.methods.base import Method
from ...krylov.methods.projected import Projected
from ...krylov.process import KrylovProcess
from ...operators.products import Products
from ..objective import Objective
from ..preconditioners.model import BlurModel
from ..problem import Problem


@dataclass(frozen=True)
class Context:
    """What a rule may know before the first step."""

    problem: Problem
    products: Products
    method: Method
    seed: int
    # The values of ``Rule.given``.
    given: Tensor


@dataclass(frozen=True)
class Pilot:
    """The plain solve that comes before one with another penalty. Images are rows of x − prior."""

    x: Tensor
    steps: np.ndarray
    at_lam: Callable[[Tensor], Tensor]


class ResidualTarget(NamedTuple):
    """λ is to give this residual norm, but be no less than ``least_lam``."""

    residual: Tensor
    least_lam: Tensor


class Chooser(ABC):
    """Gives λ for any step and any samples of the batch, on the host and in float64."""

    is_fixed: ClassVar[bool] = False
    # Is λ only an estimate, so that the last digits of the image are not worth steps?
    is_estimate: ClassVar[bool] = False
    # The batch size of a Krylov process of its own, whose bases take memory too.
    probe_rows = 0

    @abstractmethod
    def choose(self, projected: Projected, samples: np.ndarray) -> Tensor:
        """One λ for each of ``samples``, whose small systems ``projected`` holds."""

    @property
    def target(self) -> Tensor | None:
        """The residual norm that the user asked for. λ then depends on it, and on the data."""
        return None

    @property
    def residual_target(self) -> ResidualTarget | None:
        """What λ follows in an engine that has no small system."""
        return None

    def companion(self, process: KrylovProcess, steps: int) -> KrylovProcess | None:
        """A process of its own on the same operator, to share the products up to ``steps``."""
        return None

    def observe(self, process: KrylovProcess) -> None:  # noqa: B027
        """Called after each block of steps."""

    def before_first_step(self, batch: int) -> Tensor:
        """The λ reported for a sample that needed no step."""
        return torch.zeros(batch, dtype=torch.float64, device="cpu")

    def noise_level(self, steps: np.ndarray) -> Tensor | None:
        """The noise's standard deviation at each sample's step, if the rule estimates it."""
        return None

    def revised(
        self, misfit: Callable[[], Tensor], hybrid: Callable[[], "tuple[Chooser, np.ndarray]"]
    ) -> "Chooser | None":
        """One to solve again with, if a preconditioned solve's ``misfit`` belies this one's λ.

        ``hybrid`` runs the rule in a Krylov space, and gives its chooser and steps.
        """
        return None

    def after_pilot(self, pilot: Pilot, objective: Objective) -> "Chooser":
        """What chooses λ for ``objective``, once this has chosen it for the pilot."""
        return self

    def close(self) -> None:  # noqa: B027
        """Let go of everything that is as large as an image."""


class Rule(ABC):
    is_fixed: ClassVar[bool] = False
    # Can it choose from two or three directions, as other penalties than the identity need?
    suits_any_penalty: ClassVar[bool] = False
    # Does it need a plain solve first for that?
    needs_pilot: ClassVar[bool] = False
    # Has its chooser for such a penalty a ``residual_target``?
    has_residual_target: ClassVar[bool] = False
    survives_restarts: ClassVar[bool] = True

    @property
    def has_aim(self) -> bool:
        """The name under which ``has_residual_target`` was released."""
        return self.has_residual_target

    @abstractmethod
    def chooser(self, context: Context) -> Chooser: ...

    def chooser_for_blur(self, problem: Problem, blur: BlurModel) -> Chooser | None:
        """One that knows λ for the identity penalty before any step, if the rule can."""
        return None

    def given(self, problem: Problem) -> Tensor:
        """What the user set, per sample and differentiable: λ, or the residual norm to match."""
        return torch.zeros(len(problem.b), dtype=torch.float64, device="cpu")

    def known_truth(self) -> Tensor | None:
        return None

    def with_images(self, convert: Callable[[Tensor, str], Tensor]) -> "Rule":
        """The same rule, with each image that it holds converted; the string is its name."""
        return self
