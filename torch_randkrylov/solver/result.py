"""What a solve returns."""

import functools
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from ..core.tensors import Shape
from ..krylov.process import Stage
from .engines.logs import Log
from .factorization import Factorization, KeptBases

# Stored results and warning filters name these two here.
from ..core.stops import StopReason  # isort: skip
from ..core.warnings import AccuracyWarning  # isort: skip  # noqa: F401

StopReasons = StopReason | list["StopReasons"]


class History:
    """λ, ‖Ax − b‖ and the relative error (None without ``x_true``) at steps 1, 2, ….

    Each is a float64 host tensor ``(*batch, steps)``; a sample that has stopped repeats its last
    value. They are worked out on first use, so a solve does not pay for them.
    """

    def __init__(self, log: Log, errors: Tensor | None, batch: Shape, steps: int) -> None:
        self._log, self._errors, self._batch, self._steps = log, errors, batch, steps

    def __len__(self) -> int:
        return self._steps

    def __repr__(self) -> str:
        return f"History({self._steps} steps of lam, residual, error)"

    def __getstate__(self) -> dict[str, Any]:
        # Plain values, so that a stored result does not depend on the engines.
        return {"_table": self._table, "_batch": self._batch, "_steps": self._steps}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "_records" in state:
            # Format 1.
            self._log, self._errors = vars(self).pop("_records").migrated()

    @functools.cached_property
    def _table(self) -> dict[str, Any]:
        shape = (*self._batch, self._steps)
        with torch.device("cpu"):
            lam, residual = torch.zeros(2, *shape, dtype=torch.float64)
            for step in range(self._steps):
                for column, values in zip((lam, residual), self._log.at(step + 1), strict=True):
                    column[..., step] = values.reshape(self._batch)
        error = None if self._errors is None else self._errors.reshape(shape)
        return {"lam": lam, "residual": residual, "error": error}

    @property
    def lam(self) -> Tensor:
        return self._table["lam"]

    @property
    def residual(self) -> Tensor:
        return self._table["residual"]

    @property
    def error(self) -> Tensor | None:
        return self._table["error"]


@dataclass(frozen=True, kw_only=True)
class Report:
    """What ran.

    Attributes:
        engine: ``"hybrid"``, or ``"stacked"``, which is that on [A; λL]. ``"preconditioned"``,
            ``"splitting"`` (ADMM), ``"majorizing"`` (IRLS) and ``"likelihood"`` have no method,
            policy or stages.
        preconditioner: ``"cosine"``, ``"fourier"``, ``"ramp"``, ``"given"`` or None.
        orthogonalize: the policy that ran, which ``changes`` may have made another than was asked.
        exact: False if the norms were taken through the sketches.
        stages: each orthogonalizer that ran, with its ``name``, the ``steps`` of it that
            stand and those that were ``repeated`` by the next stage.
        sketch_sizes: of the sketches that were drawn, the data side's first.
        changes: where the solve departed from its options, and why.
        pilot: the report of the plain solve with which the automatic rule began.
        penalties, penalty_lams: for counted photons, each sample's penalty and its λ, if the solve
            has chosen the penalty. The result's ``lam`` remains that for ``"gradient"``.
    """

    engine: str
    preconditioner: str | None = None
    method: str | None = None
    orthogonalize: str | None = None
    exact: bool = True
    stages: tuple[Stage, ...] = ()
    sketch_sizes: tuple[int, ...] = ()
    changes: tuple[str, ...] = ()
    pilot: "Report | None" = None
    penalties: tuple[str, ...] = ()
    penalty_lams: tuple[float, ...] = ()


@dataclass(frozen=True, eq=False)
class Result:
    """The reconstruction ``x``, and for each sample its λ, step count, stop reason and ‖Ax − b‖.

    ``lam``, ``iterations`` and ``residual`` have the batch's shape. ``stop_reason`` is a
    ``StopReason``, or for a batch a (nested) list of them. ``noise_level`` is the automatic rule's
    estimate of the standard deviation of one (weighted) data value, and None with other rules.
    ``sketched_steps`` counts the steps that were orthogonalized through a sketch. ``last_change``
    is what ``tol`` was last compared with, or NaN. ``plan`` says what ran. With
    ``reject_outliers``, ``outliers`` is True at the readings that got no weight.

    >>> import torch, torch_randkrylov as rk
    >>> result = rk.solve(torch.eye(3), torch.ones(5, 3), lam=1.0)
    >>> result.x.shape, result.lam.shape, result.history.residual.shape
    (torch.Size([5, 3]), torch.Size([5]), torch.Size([5, 1]))
    """

    x: Tensor = field(repr=False)
    lam: Tensor
    iterations: Tensor
    stop_reason: StopReasons
    residual: Tensor
    history: History = field(repr=False)
    _kept: KeptBases | None = field(default=None, repr=False)
    noise_level: Tensor | None = None
    sketched_steps: Tensor | None = None
    last_change: Tensor | None = field(default=None, repr=False)
    plan: Report | None = None
    outliers: Tensor | None = field(default=None, repr=False)

    @property
    def factorization(self) -> Factorization:
        """The bases and the projected matrices. Needs ``keep_basis=True``."""
        return self._bases().factorization()

    def at_lam(self, lam: float | Tensor) -> Tensor:
        """The solution for another λ, with no operator product. Needs ``keep_basis=True``."""
        return self._bases().solution(lam)

    def lam_path(self, lams: Iterable[float | Tensor]) -> Tensor:
        """The solutions for a sequence of λ, stacked along a new first dimension."""
        return torch.stack([self.at_lam(lam) for lam in lams])

    def _bases(self) -> KeptBases:
        if self._kept is None:
            raise ValueError("this solve has freed its bases; call solve(..., keep_basis=True)")
        return self._kept
