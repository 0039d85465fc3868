"""Errors against the truth, and calls to the user's callback, for any engine."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..core.spaces import Space
from ..core.tensors import nonzero
from .problem import Layout
from .result import Progress

Callback = Callable[[Progress], Any]


def asks_to_stop(answer: Any) -> bool:
    # Only a truth value stops: a lambda may return whatever its last call did.
    is_flag = isinstance(answer, bool) or str(getattr(answer, "dtype", "")).endswith("bool")
    return is_flag and bool(answer)


class Observer:
    def __init__(
        self,
        layout: Layout,
        space: Space,
        truth: Tensor | None,
        callback: Callback | None,
        steps: int,
    ) -> None:
        self.layout, self.space, self.truth = layout, space, truth
        self.callback, self.max_iter = callback, steps
        self.errors: list[Tensor] = []
        if truth is not None:
            whole = layout.image(truth).reshape(truth.shape)
            self.scale = nonzero(space.largest(whole.abs().amax(1)))[:, None]
            self.truth_norm = nonzero(space.norm(whole / self.scale))

    @property
    def is_watching(self) -> bool:
        return self.truth is not None or self.callback is not None

    def see(self, step: int, read: Callable[[str], Any]) -> bool:
        """Record a step whose flat values ``read`` gives; True if the callback asks to stop."""
        if self.truth is not None:
            self.errors.append(
                self.space.norm((read("x") - self.truth) / self.scale) / self.truth_norm
            )

        def shaped(name: str) -> Tensor | None:
            if name == "x":
                return self.layout.image(read("x")).detach()
            value = (
                read(name) if name != "error" else self.errors[step - 1] if self.errors else None
            )
            return None if value is None else value.reshape(self.layout.batch)

        return self.callback is not None and asks_to_stop(
            self.callback(Progress(step, self.max_iter, shaped))
        )

    def error_table(self, steps: int, batch: int) -> Tensor | None:
        if self.truth is None:
            return None
        columns = [error[:, None] for error in self.errors[:steps]]
        return torch.cat([self.truth_norm.new_zeros(batch, 0), *columns], 1).cpu().double()
