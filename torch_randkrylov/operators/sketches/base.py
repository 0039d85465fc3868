"""The base class of the built-in sketches."""

from typing import Any, Self

import torch
from torch import Tensor

from ...core.checks import as_count, leading_shape, require_same_device
from ...core.modules import AtomicLoad, keeping_values, save_indices_as_copies
from ...core.tensors import Map, as_tensor, working_dtype


class Sketch(AtomicLoad):
    """A real random map from ``(..., n)`` to ``(..., size)`` that keeps norms in expectation.

    It is drawn on the host from ``seed``, so every device gets the same one.
    """

    _defining: tuple[str, ...]

    def __init__(self, n: int, size: int) -> None:
        super().__init__()
        self.n, self.size = as_count(n, "n"), as_count(size, "size")

    def forward(self, v: Tensor) -> Tensor:
        v = as_tensor(v, "v")
        leading_shape(v, (self.n,), "v", "the sketch's length")
        require_same_device(v, "v", next(self.buffers()).device, "the sketch")
        v = v.to(working_dtype(v.dtype))
        if v.is_complex():
            return torch.complex(*self._sketch_real(torch.stack([v.real, v.imag])))
        return self._sketch_real(v)

    def defining_state(self) -> dict[str, object]:
        return {name: getattr(self, name) for name in ("n", "size", *self._defining)}

    def extra_repr(self) -> str:
        return f"n={self.n}, size={self.size}"

    def _apply(self, fn: Map, *args: Any, **kwargs: Any) -> Self:
        unsaved = [getattr(self, name) for name in self._non_persistent_buffers_set]
        return super()._apply(keeping_values(fn, unsaved), *args, **kwargs)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if not keep_vars:
            save_indices_as_copies(destination, (prefix + name for name in self._buffers))

    def _sketch_real(self, v: Tensor) -> Tensor:
        raise NotImplementedError
