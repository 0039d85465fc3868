"""A basis held in bounded memory."""

import torch
import torch.nn.functional as F
from torch import Tensor

from .basis import Basis


class Window:
    """Stands for all of V while it stores only a few combinations of the older vectors.

    After a short recurrence, every later iterate needs of the first k vectors just the present
    solution and one or two search directions for each λ. So a restart that keeps those leaves
    the recurrence and its small matrices running undisturbed.
    """

    def __init__(self, basis: Basis, like: Tensor) -> None:
        self.basis = basis
        # Its columns are the stored combinations, in the coordinates of the vectors they replace.
        self.kept = like[:, :0, :0]

    @property
    def first_whole_step(self) -> int:
        return self.kept.shape[1]

    def combine(self, weights: Tensor) -> Tensor:
        return self.basis.combine(in_window(self.kept, weights[..., None])[..., 0])

    def restart(self, directions: Tensor, count: int) -> None:
        """Keep the ``count`` leading combinations of ``directions``, and the newest vector."""
        basis, replaced = self.basis, self.kept.shape[2]
        leading = torch.linalg.svd(in_window(self.kept, directions), full_matrices=False).U[
            ..., :count
        ]
        self.kept = torch.cat([self.kept @ leading[:, :replaced], leading[:, replaced:]], 1)
        mixing = F.pad(leading, (0, 1, 0, 1))
        mixing[:, -1, -1] = 1
        basis.transform(mixing)


def in_window(kept: Tensor, weights: Tensor) -> Tensor:
    """Columns of weights for the whole basis, as weights for what a window stores."""
    old = kept.shape[1]
    weights = F.pad(weights, (0, 0, 0, max(0, old - weights.shape[1])))
    return torch.cat([kept.mH @ weights[:, :old], weights[:, old:]], 1)
