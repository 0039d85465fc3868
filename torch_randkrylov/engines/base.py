"""What the driver asks of an engine. Images are flat rows of x − prior."""

from abc import ABC, abstractmethod
from typing import NamedTuple, Protocol

import numpy as np
from torch import Tensor

from ..core.stops import Stops
from ..rules.base import Chooser
from .logs import Log


def tight_tolerance(eps: float) -> float:
    """As near to the minimizer as rounding reliably allows."""
    return eps ** (2 / 3)


class State(Protocol):
    """The batch after some step. An engine may put off a value until it is read."""

    @property
    def x(self) -> Tensor: ...
    @property
    def lam(self) -> Tensor: ...
    @property
    def residual(self) -> Tensor:
        """‖Ax − b‖."""

    @property
    def residual_in_metric(self) -> Tensor:
        """The same as the rules see it, which may be through a sketch."""

    @property
    def condition(self) -> Tensor | None: ...
    @property
    def distortion(self) -> Tensor | None: ...


class Movement(NamedTuple):
    """For some samples, and relative to ‖x − prior‖."""

    # Since the last checkpoint.
    change: np.ndarray
    # The tolerance that suits the rule and the dtype, for ``tol=None``.
    suited_tolerance: np.ndarray | float
    # On the distance to the minimizer, where the engine has one.
    error_bound: np.ndarray | float = np.inf


class Engine(ABC):
    chooser: Chooser
    # An engine stops the samples that it cannot take further, and the driver all others.
    stops: Stops
    last_step: int
    eps: float

    @property
    @abstractmethod
    def steps(self) -> int:
        """How many stand; −1 before the start."""

    @abstractmethod
    def advance(self, limit: int) -> None:
        """Take as many steps at once as suits this engine, but none past ``limit``."""

    @abstractmethod
    def state(self, step: int) -> State:
        """After one of the steps that the last ``advance`` took, or after the batch's last."""

    @abstractmethod
    def movement(self, samples: np.ndarray) -> Movement:
        """Called once at each checkpoint, with the running samples."""

    @abstractmethod
    def close(self) -> Log: ...

    def doubt(self) -> str | None:
        """Why the image may be less accurate than it looks, for reasons of this engine's own."""
        return None
