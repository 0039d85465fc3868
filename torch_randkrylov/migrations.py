"""Lets pickles of format 1 find their classes. Nothing here may import torch."""

import importlib
import sys
import types
from typing import Any

_PACKAGE = __name__.rpartition(".")[0]

# For each module that is gone, where its classes are now.
_MOVED: dict[str, dict[str, str]] = {
    "regularization": {},
    "regularization.rules": {
        "Auto": "rules.automatic.rule.Auto",
        "Discrepancy": "rules.discrepancy.Discrepancy",
        "Optimal": "rules.optimal.Optimal",
        "WeightedGCV": "rules.cross_validation.WeightedGCV",
    },
    "regularization.penalties": {
        "Sparsity": "objective.penalties.sparsity.Sparsity",
        "TotalVariation": "objective.penalties.total_variation.TotalVariation",
    },
    "regularization.choosers": {
        "Automatic": "solver.stored.OldAutomatic",
        "ClosestToTruth": "rules.optimal.ClosestToTruth",
        "CrossValidation": "rules.cross_validation.CrossValidation",
        "Fixed": "rules.fixed.Constant",
        "MatchResidual": "rules.discrepancy.MatchResidual",
    },
    "regularization.quadrature": {
        "KnownSpectrum": "rules.automatic.quadrature.KnownSpectrum",
        "NoiseProbe": "rules.automatic.probes.NoiseProbe",
    },
    "solver.hybrid": {"Records": "solver.stored.OldRecords"},
    "solver.iterates": {"Iterates": "solver.stored.OldIterates"},
    "solver.problem": {"Layout": "objective.problem.Layout"},
    "solver.reweighted": {"Table": "solver.stored.OldTable"},
}


class _MovedModule(types.ModuleType):
    def __getattr__(self, name: str) -> Any:
        if (path := _MOVED[self.__name__.removeprefix(f"{_PACKAGE}.")].get(name)) is None:
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        module, _, attribute = path.rpartition(".")
        return getattr(importlib.import_module(f"{_PACKAGE}.{module}"), attribute)


def answer_to_old_names() -> None:
    for name in _MOVED:
        module = sys.modules[f"{_PACKAGE}.{name}"] = _MovedModule(f"{_PACKAGE}.{name}")
        module.__path__ = []
