"""Classical Gram-Schmidt against the whole basis."""

import torch.nn.functional as F
from torch import Tensor

from ..finish import orthonormalize
from ..side import Side
from .base import Orthogonalizer
from .short import recur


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
