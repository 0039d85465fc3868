"""What the driver asks of an engine. Images are flat rows of x − prior."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from ...core.stops import Stops
from ...objective.rules.base import Chooser
from .logs import Log

# A block has a quarter of the steps so far up to this length, and in long solves an eighth.
_SHORTEST_BLOCK, _USUAL_BLOCK = 4, 16
# A solve is trusted if its error is surely below the first, or its residual below the second.
_ERROR_BOUND, _RESIDUAL = 0.05, 1e-4


def checkpoints(last: int, shortest: int = _SHORTEST_BLOCK) -> Iterator[int]:
    """4, 8, …, 20, 25, 31, …: blocks lengthen, so the checks cost a bounded share of the solve.

    Where checks are so cheap that the first blocks are shorter, the later ones are too. They are
    the same for every batch, so that no sample's stop depends on its neighbours.
    """
    step = 0
    while step < last:
        block = min(
            max(shortest, step * shortest // _SHORTEST_BLOCK**2), max(_USUAL_BLOCK, step // 8)
        )
        step = min(step + block, last)
        yield step


def tight_tolerance(eps: float) -> float:
    """As near to the minimizer as rounding reliably allows."""
    return eps ** (2 / 3)


def is_unconverged(left: Tensor, right: Tensor, solution: Tensor, lam: Tensor) -> Tensor:
    """For the norms of the normal equations' residual, right side and solution."""
    return left > torch.maximum(_ERROR_BOUND * lam.square() * solution, _RESIDUAL * right)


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
    shortest_block = _SHORTEST_BLOCK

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

    def confirms(self, samples: np.ndarray) -> np.ndarray:
        """Of the samples that have met the tolerance, those that may stop."""
        return samples

    def stalled(self, samples: np.ndarray) -> np.ndarray:
        """Of those that may stop, the ones that have not come near the minimizer."""
        return samples[:0]

    def accuracy_warning(self) -> str | None:
        """Why the image may be less accurate than it looks, for reasons of this engine's own."""
        return None
