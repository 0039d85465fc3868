"""The short recurrence of Golub-Kahan-Lanczos, and classical Gram-Schmidt on top of it."""

import torch
import torch.nn.functional as F
from torch import Tensor

from ..finish import orthonormalize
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


def full_pass(
    side: Side, vector: Tensor, so_far: Tensor, inverse_gram: Tensor | None = None
) -> Tensor:
    """Take Q w off ``vector`` in place, for w = (QᴴQ)⁻¹ Qᴴ vector; return ``so_far`` + w."""
    weights = side.space.total(side.basis.dots(vector, stop=side.count))
    if inverse_gram is not None:
        weights = (inverse_gram @ weights[..., None])[..., 0]
    side.basis.add_to(vector, -weights)
    return F.pad(so_far, (side.count - so_far.shape[1], 0)) + weights


class FullPass(Orthogonalizer):
    """Reads the basis twice per step: once for the inner products, and once to subtract."""

    name = "full"
    is_orthogonal_to_rounding = True

    def begin(self, sides: list[Side]) -> Orthogonalizer:
        orthonormalize(sides)
        return self

    def project(
        self, side: Side, product: Tensor, along_last: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        vector, weights = recur(side, product, along_last)
        # Without the recurrence's head start, Gram-Schmidt needs a second pass.
        for _ in range(0 if not side.count else 2 if along_last is None else 1):
            weights = full_pass(side, vector, weights)
        return vector, weights
