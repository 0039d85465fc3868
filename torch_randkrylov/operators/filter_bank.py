"""Small filters, applied to each plane of an image."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core.modules import hold
from ..core.tensors import Map, cast_like
from .base import PreparedOperator
from .boundaries import Canvas


class FilterBank(PreparedOperator):
    """``(..., H, W)`` to ``(..., K, H, W)`` by K real, square filters of odd size.

    The image is mirrored at its border.
    """

    filters: Tensor

    def __init__(self, filters: Tensor, shape: Sequence[int]) -> None:
        super().__init__(shape, (*shape[:-2], len(filters), *shape[-2:]))
        hold(self, "filters", filters)

    def _prepare(self, dtype: torch.dtype) -> tuple[Map, Map]:
        # With one input channel, torch's convolutions take three times as long as these products.
        matrix, side = cast_like(self.filters, dtype).to(dtype).flatten(1), self.filters.shape[-1]
        plane, margins = self.in_shape[-2:], (side // 2,) * 2
        padded = plane[0] + side - 1, plane[1] + side - 1
        canvas = Canvas(plane, margins, margins, padded, "symmetric", matrix.device)

        def forward(x: Tensor) -> Tensor:
            patches = F.unfold(canvas.extend(x).reshape(-1, 1, *padded), side)
            responses = torch.bmm(matrix.expand(len(patches), -1, -1), patches)
            return responses.view(*x.shape[:-2], len(matrix), *plane)

        def adjoint(y: Tensor) -> Tensor:
            responses = y.reshape(-1, len(matrix), plane[0] * plane[1])
            patches = torch.bmm(matrix.mT.expand(len(responses), -1, -1), responses)
            return canvas.fold(F.fold(patches, padded, side)).reshape(*y.shape[:-3], *plane)

        return forward, adjoint
