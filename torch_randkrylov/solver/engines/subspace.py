"""The small system of IRLS, on the device."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ...core.tensors import safe_divisor, widened
from ...krylov.factors import in_new_bases
from ...krylov.methods.projected import Projected
from ...objective.rules.search import LARGEST, last_crossing

# The directions may be dependent to rounding. So these many epsilons are added to the diagonal:
# the first always, and the others in turn while Cholesky fails.
_RIDGES = (10, 1e3, 1e5, 1e8, 1e16)
# Stands in for a data-side direction of length zero, which must not count as a fit.
_NO_LENGTH = 1e-200
# Over the two terms' ratio: the least λ that single precision tells from 0.
_SMALLEST = 1e-5


def gram_of(left: Sequence[Tensor], right: Iterable[Tensor]) -> Tensor:
    """The Hermitian matrix leftᵢᴴ rightⱼ of two lists of rows."""
    # On a CPU, fresh memory for each product would cost more than the product.
    size, scratch = len(left), torch.empty_like(left[0])
    dots = {
        (i, j): torch.mul(left[i].conj(), column, out=scratch).sum(1)
        for j, column in enumerate(right)
        for i in range(j + 1)
    }
    entries = [
        dots[i, j] if i <= j else dots[j, i].conj() for i in range(size) for j in range(size)
    ]
    return widened(torch.stack(entries, 1), left[0].device).unflatten(1, (size, size))


def require_finite_system(values: Tensor) -> None:
    if not values.isfinite().all():
        raise FloatingPointError("the operator returned NaN or infinity, or the data overflows")


@dataclass(frozen=True)
class Subspace:
    """min ‖A Q z − r‖² + λ²‖L(x + Q z)‖², by the Gram matrices of [AQ, r] and [LQ, Lx]."""

    fit: Tensor
    penalty: Tensor
    eps: float

    def minimize(self, lam: Tensor) -> tuple[Tensor, Tensor]:
        """z, and by how much it lowers the objective."""
        z, right = self._solved(lam[:, None])
        return z[:, 0, :, 0], (z.mH @ right).real[:, 0, 0, 0]

    def _solved(self, lams: Tensor) -> tuple[Tensor, Tensor]:
        """For ``(batch, λs)``: z and the right side, as columns."""
        fit, penalty = self.fit[:, None], lams.square()[..., None, None] * self.penalty[:, None]
        matrix, right = (fit + penalty)[..., :-1, :-1], (fit - penalty)[..., :-1, -1:]
        unit = safe_divisor(matrix.diagonal(dim1=-2, dim2=-1).real).rsqrt()[..., None]
        ridge = _RIDGES[0] * self.eps * torch.eye(matrix.shape[-1], device=matrix.device)
        return unit * torch.linalg.solve_ex(unit * matrix * unit.mT + ridge, unit * right)[0], right

    def matching(self, residual: Tensor, near: Tensor, factor: float) -> Tensor:
        """The λ that leaves this residual norm, or 0. It is within ``factor`` of a ``near`` > 0."""
        fit, goal = self.fit[:, None], residual.square()[:, None]

        def excess(lams: Tensor) -> Tensor:
            z = self._solved(lams)[0]
            change = z.mH @ (fit[..., :-1, :-1] @ z - 2 * fit[..., :-1, -1:])
            return (fit[..., -1, -1] + change[..., 0, 0]).real - goal

        scale = safe_divisor(
            self.fit[:, 0, 0].real / safe_divisor(self.penalty[:, 0, 0].real)
        ).sqrt()
        low = torch.where(near > 0, near / factor, _SMALLEST * scale)
        return last_crossing(excess, low, torch.where(near > 0, near * factor, LARGEST * scale))

    def projected(self) -> Projected:
        """The same in standard form, as the rules take it, on the host."""
        grams = widened(torch.stack([self.fit, self.penalty]).cpu(), torch.device("cpu"))
        require_finite_system(grams)
        k = self.fit.shape[-1] - 1
        data_side, penalty_side = self._factor(grams[0], _NO_LENGTH), self._factor(grams[1], 1)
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
