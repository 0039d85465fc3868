"""The base class of operators with large constants."""

import contextlib
from collections.abc import Iterator
from typing import Any, Self

from torch import Tensor

from .base import PreparedOperator


class UnlistedTensorsOperator(PreparedOperator):
    """Its large constants follow ``.to()`` without being buffers.

    DistributedDataParallel would broadcast buffers at each step.
    """

    _unlisted: tuple[str, ...]

    @contextlib.contextmanager
    def _as_buffers(self, names: tuple[str, ...]) -> Iterator[None]:
        """Let ``nn.Module`` move, save or load these tensors."""
        own = [name for name in names if name in vars(self)]
        self._buffers = {**self._buffers, **{name: vars(self).pop(name) for name in own}}
        try:
            yield
        finally:
            vars(self).update({name: self._buffers.pop(name) for name in own})

    def _apply(self, *args: Any, **kwargs: Any) -> Self:
        with self._as_buffers(self._unlisted):
            return super()._apply(*args, **kwargs)

    def _own_tensors(self) -> Iterator[Tensor]:
        held = [getattr(self, name, None) for name in self._unlisted]
        return iter([each for each in held if each is not None])
