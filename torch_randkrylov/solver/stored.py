"""Results of format 1 hold the solver's state, from which their history is worked out.

These classes take that state as it was pickled, and turn it into today's.
"""

import collections
import math
from typing import Any

import torch.nn.functional as F
from torch import Tensor

from ..core.stops import Stops
from ..krylov.methods.cgls import SketchedCGLS
from ..krylov.methods.lsmr import LSMR, DampedLSMR
from ..krylov.methods.lsqr import LSQR
from ..krylov.methods.projections import Projections
from ..objective.rules.automatic.chooser import Automatic
from ..objective.rules.automatic.data import Sample
from .engines.iterates import Iterates
from .engines.logs import HybridLog, Log, StoredLog

_FORMS = {
    "residual": LSQR(),
    "galerkin": SketchedCGLS(),
    "normal": LSMR(),
    "damped normal": DampedLSMR(),
}


class OldIterates(Iterates):
    def __setstate__(self, state: dict[str, Any]) -> None:
        if "form" in state:
            method = _FORMS[state.pop("form")]
            self.projections = Projections(method, state.pop("factors"), state.pop("eps"))
        vars(self).update(state)


class _WhiteNoise(collections.UserList[Sample]):
    """Format 1 knew nothing of any sample beside its Krylov space."""

    def __getitem__(self, index: Any) -> Any:
        return Sample(1, math.inf, None)


class OldAutomatic(Automatic):
    def __setstate__(self, state: dict[str, Any]) -> None:
        Automatic.__init__(self, state["white"], 0.0, _WhiteNoise())


class OldRecords:
    iterates: Iterates
    stacked_lam: Tensor | None
    steps: Any
    errors: Tensor | None

    def migrated(self) -> tuple[Log, Tensor | None]:
        stops = Stops(len(self.steps))
        stops.ends = self.steps
        return HybridLog(self.iterates, stops, self.stacked_lam), self.errors


class OldTable(dict[str, Any]):
    def migrated(self) -> tuple[Log, Tensor | None]:
        lams, residuals = (F.pad(self[name], (1, 0)) for name in ("lam", "residual"))
        return StoredLog(lams, residuals), self["error"]
