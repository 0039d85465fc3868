"""The base class of operators with large constants."""

import contextlib
from collections.abc import Iterator
from typing import Any, Self

from torch import Tensor

from ..core.modules import keeping_values, save_indices_as_copies
from ..core.tensors import Map
from .base import PreparedOperator


class UnlistedTensorsOperator(PreparedOperator):
    """Its large constants follow ``.to()`` without being buffers.

    DistributedDataParallel would broadcast buffers at each step.
    """

    _unlisted: tuple[str, ...]
    # Those in the ``state_dict``. If there are any, the others follow from them.
    _saved: tuple[str, ...] = ()

    @contextlib.contextmanager
    def _as_buffers(self, names: tuple[str, ...]) -> Iterator[None]:
        """Let ``nn.Module`` move, save or load these tensors."""
        own = [name for name in names if name in vars(self)]
        self._buffers = {**self._buffers, **{name: vars(self).pop(name) for name in own}}
        try:
            yield
        finally:
            vars(self).update({name: self._buffers.pop(name) for name in own})

    def _apply(self, fn: Map, *args: Any, **kwargs: Any) -> Self:
        if not self._saved:
            fn = keeping_values(fn, list(self._own_tensors()))
        with self._as_buffers(self._unlisted):
            return super()._apply(fn, *args, **kwargs)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        with self._as_buffers(self._saved):
            super()._save_to_state_dict(destination, prefix, keep_vars)
        if not keep_vars:
            save_indices_as_copies(destination, (prefix + name for name in self._saved))

    def named_buffers(
        self, prefix: str = "", recurse: bool = True, remove_duplicate: bool = True
    ) -> Iterator[tuple[str, Tensor]]:
        """torch.distributed.checkpoint and FSDP ask module by module, and have to see them."""
        yield from super().named_buffers(prefix, recurse, remove_duplicate)
        self._non_persistent_buffers_set.update(set(self._unlisted) - set(self._saved))
        for name in () if recurse else self._unlisted:
            if name in vars(self):
                yield f"{prefix}.{name}" if prefix else name, vars(self)[name]

    def _own_tensors(self) -> Iterator[Tensor]:
        held = [getattr(self, name, None) for name in self._unlisted]
        return iter([each for each in held if each is not None])
