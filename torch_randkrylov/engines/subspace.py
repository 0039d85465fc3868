"""The majorizing engine's small system, on the host."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..core.tensors import nonzero
from ..krylov.factors import identity, in_new_bases
from ..methods.projected import Projected

# The directions may be dependent to rounding. So these many epsilons are added to the diagonal:
# the first always, and the others in turn while Cholesky fails.
_RIDGES = (10, 1e3, 1e5, 1e8, 1e16)
# Stands in for a data-side direction of length zero, which must not count as a fit.
_NO_LENGTH = 1e-200


def grams_of(*pairs: tuple[Sequence[Tensor], Sequence[Tensor]]) -> tuple[Tensor, ...]:
    """For each pair of lists of rows, the Hermitian matrix leftᵢᴴ rightⱼ; one read-back in all."""
    size = len(pairs[0][0])
    rows, columns = np.triu_indices(size)
    dots = [
        torch.linalg.vecdot(left[i], right[j])
        for left, right in pairs
        for i, j in zip(rows.tolist(), columns.tolist(), strict=True)
    ]
    values = torch.stack(dots, 1).cpu()
    if not np.isfinite(values.numpy()).all():
        raise FloatingPointError("the operator returned NaN or infinity, or the data overflows")
    values = values.to(torch.promote_types(values.dtype, torch.float64))
    values = values.unflatten(1, (len(pairs), -1))
    grams = values.new_zeros(len(values), len(pairs), size, size)
    grams[..., columns, rows] = values.conj()
    grams[..., rows, columns] = values
    return grams.unbind(1)


@dataclass(frozen=True)
class Subspace:
    """min ‖A Q z − r‖² + λ²‖L(x + Q z)‖², by the Gram matrices of [AQ, r] and [LQ, Lx]."""

    fit: Tensor
    penalty: Tensor
    eps: float

    def minimize(self, lam: Tensor) -> tuple[Tensor, Tensor]:
        """z, and by how much it lowers the objective."""
        shift = lam.square()[:, None, None]
        matrix = (self.fit + shift * self.penalty)[:, :-1, :-1]
        right = (self.fit - shift * self.penalty)[:, :-1, -1:]
        unit = nonzero(matrix.diagonal(dim1=1, dim2=2).real).rsqrt()[..., None]
        ridge = _RIDGES[0] * self.eps * identity(matrix.shape[1], matrix)
        z = unit * torch.linalg.solve(unit * matrix * unit.mT + ridge, unit * right)
        return z[..., 0], (z.mH @ right).real[:, 0, 0]

    def projected(self) -> Projected:
        """The same in standard form, as the rules take it."""
        k = self.fit.shape[-1] - 1
        data_side, penalty_side = self._factor(self.fit, _NO_LENGTH), self._factor(self.penalty, 1)
        M = in_new_bases(data_side[..., :k], None, penalty_side)
        data = data_side[..., k:] + M @ penalty_side[:, :k, k:]
        return Projected(M, None, data[..., 0], self.eps)

    def _factor(self, gram: Tensor, for_zero: float) -> Tensor:
        size = gram.diagonal(dim1=1, dim2=2).real
        floor = torch.where(size > 0, self.eps * size, for_zero)
        for ridge in _RIDGES:
            ridged = gram + torch.diag_embed(ridge * floor)
            triangle, failed = torch.linalg.cholesky_ex(ridged, upper=True)
            if not failed.numpy().any():
                break
        return triangle
