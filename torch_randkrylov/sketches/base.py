"""The base class of the built-in sketches."""

from typing import Any

import torch
from torch import Tensor

from ..core.checks import as_count, leading_shape, require_same_device
from ..core.modules import LoadsWholly
from ..core.tensors import as_tensor, working_dtype


class Sketch(LoadsWholly):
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

    def defining_state(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("n", "size", *self._defining)}

    def extra_repr(self) -> str:
        return f"n={self.n}, size={self.size}"

    def _sketch_real(self, v: Tensor) -> Tensor:
        raise NotImplementedError
