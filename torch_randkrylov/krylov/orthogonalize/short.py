"""The short recurrence of Golub-Kahan-Lanczos bidiagonalization."""

import torch
from torch import Tensor

from ..side import Side
from .base import Orthogonalizer


def recur(side: Side, product: Tensor, along_last: Tensor | None) -> tuple[Tensor, Tensor]:
    """Take the known part along the last vector off ``product``."""
    if along_last is None or not side.count:
        vector = side.next_vector(product)
        return vector, vector[:, :0]
    last, vector = side.last.view(product.shape), side.next_vector()
    factor = along_last.view(-1, *[1] * (product.ndim - 1))
    torch.addcmul(product, last, factor, value=-1, out=vector.view(product.shape))
    return vector, along_last[:, None]


class ShortRecurrence(Orthogonalizer):
    """Orthogonal in exact arithmetic only, but with no pass over the basis."""

    name = "short"
    stores_bases = False

    def project(
        self, side: Side, product: Tensor, along_last: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        return recur(side, product, along_last)
