"""What a solve returns, and what it shows a callback on the way."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from ..core.stops import StopReason
from ..core.tensors import Shape
from ..core.warnings import AccuracyWarning as AccuracyWarning
from .factorization import Factorization, KeptBases


class StepRecords(Protocol):
    def table(self) -> Mapping[str, Tensor | None]:
        """``lam``, ``residual`` and ``error`` as ``(batch, steps)``."""


class History:
    """λ, ‖Ax − b‖ and the relative error (None without ``x_true``) at steps 1, 2, ….

    Each is a float64 host tensor ``(*batch, steps)``; a sample that has stopped repeats its last
    value. They are worked out on first use, so a solve does not pay for them.
    """

    def __init__(self, records: StepRecords, batch: Shape, steps: int) -> None:
        self._records, self._batch, self._steps = records, batch, steps

    def __len__(self) -> int:
        return self._steps

    def __repr__(self) -> str:
        return f"History({self._steps} steps of lam, residual, error)"

    @functools.cached_property
    def _table(self) -> dict[str, Any]:
        shape = (*self._batch, self._steps)
        with torch.device("cpu"):
            return {
                k: v if v is None else v.reshape(shape) for k, v in self._records.table().items()
            }

    @property
    def lam(self) -> Tensor:
        return self._table["lam"]

    @property
    def residual(self) -> Tensor:
        return self._table["residual"]

    @property
    def error(self) -> Tensor | None:
        return self._table["error"]


class Progress:
    """The state after ``step`` steps. A value is computed when read: read it in the callback."""

    def __init__(self, step: int, max_iter: int, read: Callable[[str], Any]) -> None:
        self.step, self.max_iter = step, max_iter
        self._read = functools.cache(read)

    @property
    def x(self) -> Tensor:
        return self._read("x")

    @property
    def lam(self) -> Tensor:
        return self._read("lam")

    @property
    def residual(self) -> Tensor:
        return self._read("residual")

    @property
    def error(self) -> Tensor | None:
        """The relative error, if ``x_true`` was given."""
        return self._read("error")

    @property
    def condition(self) -> Tensor | None:
        """The stored image basis's condition number, where the solve measures it."""
        return self._read("condition")


@dataclass(frozen=True)
class Outcome:
    """What an engine found for a flat batch, before the prior and the shapes are put back."""

    x: Tensor
    lam: Tensor
    residual: Tensor
    steps: np.ndarray
    reasons: list[StopReason]
    records: StepRecords
    # The relative change of x over each sample's last block of steps; NaN if it was not measured.
    last_change: np.ndarray
    noise_level: Tensor | None = None


@dataclass(frozen=True, eq=False)
class Result:
    """The reconstruction ``x``, and for each sample its λ, step count, stop reason and ‖Ax − b‖.

    ``lam``, ``iterations`` and ``residual`` have the batch's shape. ``stop_reason`` is a
    ``StopReason``, or for a batch a (nested) list of them. ``noise_level`` is the automatic rule's
    estimate of the standard deviation of one (weighted) data value, and None with other rules.
    """

    x: Tensor = field(repr=False)
    lam: Tensor
    iterations: Tensor
    stop_reason: Any
    residual: Tensor
    history: History = field(repr=False)
    _kept: KeptBases | None = field(default=None, repr=False)
    noise_level: Tensor | None = None
    _last_change: np.ndarray | None = field(default=None, repr=False)

    @property
    def factorization(self) -> Factorization:
        """The bases and the projected matrices. Needs ``keep_basis=True``."""
        return self._bases().factorization()

    def at_lam(self, lam: float | Tensor) -> Tensor:
        """The solution for another λ, with no operator product. Needs ``keep_basis=True``."""
        return self._bases().solution(lam)

    def lam_path(self, lams: Any) -> Tensor:
        """The solutions for a sequence of λ, stacked along a new first dimension."""
        return torch.stack([self.at_lam(lam) for lam in lams])

    def _bases(self) -> KeptBases:
        if self._kept is None:
            raise ValueError("this solve has freed its bases; call solve(..., keep_basis=True)")
        return self._kept
