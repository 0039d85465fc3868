"""What is left of an engine after the solve: its history, and nothing as large as an image."""

from dataclasses import dataclass
from typing import Protocol

from torch import Tensor

from ...core.stops import Stops
from ...krylov.factors import true_norm
from .iterates import Iterate, Iterates
from .stacked import DataResiduals


class Log(Protocol):
    def at(self, step: int) -> tuple[Tensor, Tensor]:
        """λ and ‖Ax − b‖, on the host. A sample that has stopped repeats its last values."""


@dataclass(frozen=True)
class StoredLog:
    """``(batch, steps + 1)``, from step 0 on."""

    lams: Tensor
    residuals: Tensor

    def at(self, step: int) -> tuple[Tensor, Tensor]:
        return self.lams[:, step], self.residuals[:, step]


@dataclass(frozen=True)
class HybridLog:
    """Works a step out from the small factors, when it is asked for."""

    iterates: Iterates
    stops: Stops
    stacked_lam: Tensor | None = None
    data_residuals: DataResiduals | None = None

    def at(self, step: int) -> tuple[Tensor, Tensor]:
        iterate = self.iterates.at(self.stops.steps_at(step))
        return self.lam(iterate), self.residual(step, iterate)

    def lam(self, iterate: Iterate) -> Tensor:
        return iterate.lam if self.stacked_lam is None else self.stacked_lam

    def residual(self, step: int, iterate: Iterate) -> Tensor:
        projections = self.iterates.projections
        factors = projections.factors
        if self.data_residuals is not None:
            return self.data_residuals.norm(step, projections.misfit(iterate.z), factors)
        if factors.data_to_true is not None:
            return true_norm(projections.misfit(iterate.z), factors.data_to_true)
        return iterate.residual
