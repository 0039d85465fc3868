"""The base class of operators that see an image through receiver coils."""

from typing import Any, Self

import torch
from torch import Tensor

from ...core.checks import require_complex_layout, require_finite_constant
from ...core.modes import may_overwrite
from ...core.modules import hold
from ...core.tensors import Array, Map, Shape, as_tensor, cast_like, times, working_dtype
from ..base import PreparedOperator


def as_maps(maps: Array) -> Tensor:
    maps = as_tensor(maps, "maps")
    require_complex_layout(maps, "maps")
    require_finite_constant(maps, "maps")
    return maps


class CoilOperator(PreparedOperator):
    """Each coil transforms ``maps * x`` into data of shape ``samples``.

    Without maps, the data has no coil dimension.
    """

    maps: Tensor | None

    def __init__(self, image: Shape, samples: Shape, maps: Tensor | None) -> None:
        if maps is not None and (maps.ndim <= len(image) or maps.shape[-len(image) :] != image):
            raise ValueError(
                f"maps has shape {tuple(maps.shape)}, but an image of shape {image} needs "
                f"(..., coils, {', '.join(map(str, image))})"
            )
        super().__init__(
            image, samples if maps is None else (maps.shape[-len(image) - 1], *samples)
        )
        if maps is None:
            self.register_buffer("maps", None)
        else:
            hold(self, "maps", maps)

    @property
    def batch_shape(self) -> Shape:
        return self._maps_batch()

    def _maps_batch(self) -> Shape:
        return () if self.maps is None else tuple(self.maps.shape[: -len(self.in_shape) - 1])

    def has_complex_values(self) -> bool:
        return True

    def count_spatial_dims(self) -> int:
        return len(self.in_shape)

    def _apply(self, fn: Map, *args: Any, **kwargs: Any) -> Self:
        def keeping_phase(tensor: Tensor) -> Tensor:
            # A network's .to(torch.float32) would throw the imaginary part of the maps away.
            if tensor.is_complex() and not (goal := fn(tensor.real.new_empty(0))).is_complex():
                return tensor.to(goal.device, working_dtype(goal.dtype, complex_valued=True))
            return fn(tensor)

        return super()._apply(keeping_phase, *args, **kwargs)

    def _coil_maps(self, dtype: torch.dtype) -> tuple[Map, Map]:
        """From an image to the coils' images, and the adjoint, which may overwrite those."""
        if self.maps is None:
            return (lambda x: x), (lambda images: images)
        maps, coils = cast_like(self.maps, dtype), -len(self.in_shape) - 1
        conjugate = maps.conj().resolve_conj()

        def combined(images: Tensor) -> Tensor:
            return (times(images, conjugate) if may_overwrite() else images * conjugate).sum(coils)

        return (lambda x: maps * x.unsqueeze(coils)), combined
