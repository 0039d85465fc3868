"""‖Ax − b‖ at every step of a solve on [A; λL], whose own residual holds the penalty too."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ...core.spaces import scale_of
from ...krylov.basis import Basis, Window, in_window
from ...krylov.factors import Factors, in_new_bases
from ...krylov.side import Side
from .iterates import DIRECTIONS, unit_columns


@dataclass(frozen=True)
class Stacking:
    """The operator is [A; λL] with this λ, and A has this many rows."""

    lam: Tensor
    data_length: int


class _Stretch(NamedTuple):
    """What serves the steps up to ``last_step``, since the last restart."""

    last_step: int
    kept: Tensor
    gram: Tensor


class DataResiduals:
    """The stacked residual is U y, so the Gram matrix of U's data rows gives their share of it.

    Where U is not stored, those rows go through a window as V does.
    """

    def __init__(self, U: Side, length: int) -> None:
        if not U.is_stored:
            U.heads = Basis(U.basis.batch, length, U.basis.like, 1)
        self._length = length
        self._window: Window | None = Window(U.heads or U.basis, U.coefficients)
        self._closed: list[_Stretch] = []
        self._open: _Stretch | None = None

    def norm(self, step: int, misfit: Tensor, factors: Factors) -> Tensor:
        """For the coordinates y of the stacked residual at ``step``."""
        stretch = next((each for each in self._closed if step <= each.last_step), None)
        _, kept, gram = stretch or self._measured(factors)
        scale = scale_of(misfit)
        y = in_window(kept, (misfit / scale)[..., None])
        square = y.mH @ gram[:, : y.shape[1], : y.shape[1]] @ y
        return square[:, 0, 0].real.clamp(min=0).sqrt() * scale[:, 0]

    def restart(self, misfit: Tensor, directions: Tensor, factors: Factors) -> None:
        """Later residuals differ from this one by M times V's search ``directions``."""
        assert self._window is not None
        self._closed.append(self._measured(factors))
        k = directions.shape[1]
        moves = factors.M[:, :k, :k] @ directions[..., 1:]
        columns = torch.cat([(misfit / scale_of(misfit))[:, :k, None], moves], 2)
        self._window.restart(unit_columns(columns), DIRECTIONS)

    def close(self, factors: Factors) -> None:
        self._closed.append(self._measured(factors))
        self._window = None

    def _measured(self, factors: Factors) -> _Stretch:
        assert self._window is not None
        last_step = factors.M.shape[2]
        if self._open is None or self._open.last_step != last_step:
            upper = self._window.basis.gram(length=self._length).cpu().to(factors.M)
            # Vectors after a breakdown may have overflowed; their coordinates are zero.
            upper = upper.nan_to_num(0, 0, 0).triu()
            triangle = factors.stored_data_to_metric
            half = in_new_bases(upper + upper.triu(1).mH, None, triangle)
            self._open = _Stretch(
                last_step, self._window.kept, in_new_bases(half.mH, None, triangle)
            )
        return self._open
