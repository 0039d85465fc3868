"""Lets pickles and exported programs find their classes. Nothing here may import torch."""

import functools
import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_PACKAGE = __name__.rpartition(".")[0]

# Modules and packages that have moved whole, and where they are now.
_MOVED = {
    "blind": "imaging.blind",
    "engines": "solver.engines",
    "methods": "krylov.methods",
    "problems": "imaging.problems",
    "rules": "objective.rules",
    "sketches": "operators.sketches",
    "regularization": "objective.rules",
    "regularization.quadrature": "objective.rules.automatic.quadrature",
    "solver.problem": "objective.problem",
    **dict.fromkeys(("solver.hybrid", "solver.iterates", "solver.reweighted"), "solver.stored"),
}
# Classes that went elsewhere or took another name, by the name that they were stored under.
_RENAMED = {
    "regularization.rules.Auto": "objective.rules.automatic.rule.Auto",
    "regularization.rules.Discrepancy": "objective.rules.discrepancy.Discrepancy",
    "regularization.rules.Optimal": "objective.rules.optimal.Optimal",
    "regularization.rules.WeightedGCV": "objective.rules.cross_validation.WeightedGCV",
    "regularization.penalties.Sparsity": "objective.penalties.sparsity.Sparsity",
    "regularization.penalties.TotalVariation": "objective.penalties.total_variation.TotalVariation",
    "regularization.choosers.Automatic": "solver.stored.OldAutomatic",
    "regularization.choosers.ClosestToTruth": "objective.rules.optimal.ClosestToTruth",
    "regularization.choosers.CrossValidation": "objective.rules.cross_validation.CrossValidation",
    "regularization.choosers.Fixed": "objective.rules.fixed.Constant",
    "regularization.choosers.MatchResidual": "objective.rules.discrepancy.MatchResidual",
    "regularization.quadrature.NoiseProbe": "objective.rules.automatic.probes.NoiseProbe",
    "rules.automatic.finding.Finding": "objective.rules.automatic.choice.ParameterChoice",
    "solver.hybrid.Records": "solver.stored.OldRecords",
    "solver.iterates.Iterates": "solver.stored.OldIterates",
    "solver.reweighted.Table": "solver.stored.OldTable",
}


def _present_name(module: str) -> str | None:
    old = max((old for old in _MOVED if f"{module}.".startswith(f"{old}.")), key=len, default=None)
    return old and _MOVED[old] + module.removeprefix(old)


def _attribute(module: str, name: str) -> Any:
    path = _RENAMED.get(f"{module}.{name}", f"{_present_name(module)}.{name}")
    home, _, attribute = path.rpartition(".")
    try:
        return getattr(importlib.import_module(f"{_PACKAGE}.{home}"), attribute)
    except ModuleNotFoundError:
        raise AttributeError(f"module {module!r} has no attribute {name!r}") from None


class _OldModules:
    """A finder and loader of empty modules, which look each name up where it is now."""

    def find_spec(self, name: str, *others: object) -> ModuleSpec | None:
        package, _, module = name.partition(".")
        is_old = package == _PACKAGE and _present_name(module)
        return ModuleSpec(name, self, is_package=True) if is_old else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = functools.partial(
            _attribute, module.__name__.partition(".")[2]
        )


def answer_to_old_names() -> None:
    # In front, since a folder that an upgrade left behind would count as a namespace package.
    sys.meta_path.insert(0, _OldModules())
