"""Tells whether the backward pass still has the operator that the solve had.

Autograd's version counters would miss a new attribute, and would count a copy of equal values,
as DistributedDataParallel makes of each buffer. So the test is by one product.
"""

import torch
from torch import Tensor

from ...core.random import erratic
from ...operators.products import Products

# Relative: far above the rounding of a sum whose order changes from call to call.
_UNCHANGED = 1e-4


class Fingerprint:
    def __init__(self, A: Products, like: Tensor) -> None:
        """``like`` has a row for each sample."""
        self._rows = 1 if A.shared else len(like)
        self._product = self._probed(A, like).clone()

    @torch.no_grad()
    def _probed(self, A: Products, like: Tensor) -> Tensor:
        return A.forward(erratic(0, A.domain.length, like).repeat(self._rows, 1)).flatten(1)

    def require_same(self, A: Products) -> None:
        change = A.codomain.safe_norm(self._probed(A, self._product) - self._product)
        if not (change <= _UNCHANGED * A.codomain.safe_norm(self._product)).all():
            raise RuntimeError(
                "the operator was modified between the solve and its backward pass, so the "
                "gradient would be wrong; call backward first, or give each solve its own "
                "operator, as in layer(b, operator=...)"
            )
