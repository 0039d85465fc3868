"""What the engines share that take one step at a time and hold only the present image."""

import functools
from abc import abstractmethod
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ...core.spaces import Space
from ...core.stops import StopReason, Stops
from ...core.tensors import safe_divisor
from ...objective.rules.base import Chooser
from .base import Engine
from .logs import StoredLog


class _State:
    condition = distortion = None

    def __init__(self, image: Callable[[], Tensor], lam: Tensor, residual: Tensor) -> None:
        self._image, self.lam = image, lam
        self.residual = self.residual_in_metric = residual

    @functools.cached_property
    def x(self) -> Tensor:
        return self._image()


class SteppingEngine(Engine):
    def __init__(self, b: Tensor, chooser: Chooser, last_step: int, lower: Tensor | None) -> None:
        self.b, self.chooser, self.last_step, self.lower = b, chooser, last_step, lower
        self.stops, self.eps = Stops(len(b)), torch.finfo(b.dtype).eps
        self.lam = chooser.before_first_step(len(b))
        self.is_trivial = self.is_answered_by_the_prior()
        self.stops.stop(np.flatnonzero(self.is_trivial.cpu().numpy()), 0, StopReason.ZERO_DATA)
        self._at_checkpoint: Tensor | None = None
        self._running = -1, self.is_trivial
        # λ may be on the device, so that a step needs no read-back.
        self._lams: list[Tensor] = []
        self._residuals: list[Tensor] = []

    def is_answered_by_the_prior(self) -> Tensor:
        is_zero = Space(self.b.shape[1:]).largest_entry(self.b) == 0
        return is_zero if self.lower is None else is_zero & (self.lower <= 0).all(1)

    @abstractmethod
    def image(self) -> Tensor:
        """Later steps leave it as it is."""

    @abstractmethod
    def residual(self) -> Tensor: ...

    @abstractmethod
    def step(self) -> None:
        """It must leave the samples that have stopped as they are."""

    @property
    def steps(self) -> int:
        return len(self._lams) - 1

    @property
    def running(self) -> Tensor:
        """On the device, to which it is copied only when it has changed."""
        if (count := self.stops.running.sum()) != self._running[0]:
            self._running = count, torch.from_numpy(self.stops.running).to(self.b.device)
        return self._running[1]

    def advance(self, limit: int) -> None:
        if self.steps >= 0:
            self.step()
        self._record()

    def state(self, step: int) -> _State:
        def image() -> Tensor:
            if step < self.steps:
                raise RuntimeError("this iterate is no longer stored; read x inside the callback")
            return self.image()

        return _State(image, self._lams[step].cpu().double(), self._residuals[step])

    def close(self) -> StoredLog:
        self.chooser.close()
        if not self._lams:
            self._record()
        return StoredLog(
            *(torch.stack(each, 1).cpu().double() for each in (self._lams, self._residuals))
        )

    def change(self) -> Tensor:
        """Of the image since the last call, relative to its norm."""
        x, earlier = self.image(), self._at_checkpoint
        self._at_checkpoint, norm = x, Space(x.shape[1:]).safe_norm
        return norm(x if earlier is None else x - earlier) / safe_divisor(norm(x))

    def _record(self) -> None:
        self._lams.append(self.lam)
        self._residuals.append(self.residual())
