"""Errors against the truth, and calls to the user's callback."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ...core.tensors import safe_divisor
from ...objective.problem import Problem
from .base import State


class Progress:
    """The state after ``step`` steps, on the data's device and in its precision.

    A value is computed when it is read, so read it in the callback.
    """

    def __init__(self, step: int, max_iter: int, read: Callable[[str], Any]) -> None:
        self.step, self.max_iter = step, max_iter
        self._read = functools.cache(read)

    @property
    def x(self) -> Tensor:
        return self._read("x")

    @property
    def lam(self) -> Tensor:
        return self._read("lam")

    @property
    def residual(self) -> Tensor:
        """‖Ax − b‖."""
        return self._read("residual")

    @property
    def error(self) -> Tensor | None:
        """The relative error, if ``x_true`` was given."""
        return self._read("error")

    @property
    def condition(self) -> Tensor | None:
        """The stored image basis's condition number, where the solve measures it."""
        return self._read("condition")

    @property
    def distortion(self) -> Tensor | None:
        """The most by which the sketch changes a length in the Krylov space, if one is in use."""
        return self._read("distortion")


Callback = Callable[[Progress], object]


def asks_to_stop(answer: Any) -> bool:
    # Only a truth value stops: a lambda may return whatever its last call did.
    is_flag = isinstance(answer, bool) or str(getattr(answer, "dtype", "")).endswith("bool")
    return is_flag and bool(answer)


class Observer:
    def __init__(
        self,
        problem: Problem,
        x_true: Any = None,
        callback: Callback | None = None,
        max_iter: int = 0,
    ) -> None:
        self.layout, self.callback, self.max_iter = problem.layout, callback, max_iter
        self.space, self.like = problem.operator.vector_spaces()[0], problem.b.real.new_empty(0)
        self.truth = None if x_true is None else problem.image_rows(x_true, "x_true").detach()
        self._errors: list[Tensor] = []
        if self.truth is not None:
            whole = self.layout.image(self.truth).detach().reshape(self.truth.shape)
            self._scale = self.space.scale(whole)[:, None]
            self._truth_norm = safe_divisor(self.space.norm(whole / self._scale))

    @property
    def is_watching(self) -> bool:
        return self.truth is not None or self.callback is not None

    def see(self, step: int, state: State) -> bool:
        """Record a step; True if the callback asks to stop."""
        error = None
        if self.truth is not None:
            error = self.space.norm((state.x - self.truth) / self._scale) / self._truth_norm
            self._errors.append(error)

        def read(name: str) -> Tensor | None:
            if name == "x":
                return self.layout.image(state.x).detach()
            value = error if name == "error" else getattr(state, name)
            return None if value is None else value.to(self.like).reshape(self.layout.batch)

        if self.callback is None:
            return False
        return asks_to_stop(self.callback(Progress(step, self.max_iter, read)))

    def forget(self) -> None:
        """Before a solve starts over."""
        self._errors.clear()

    def errors(self, steps: int) -> Tensor | None:
        """``(batch, steps)``, on the host."""
        if self.truth is None:
            return None
        columns = [error[:, None] for error in self._errors[:steps]]
        return torch.cat([self.like.new_zeros(len(self.truth), 0), *columns], 1).cpu().double()
