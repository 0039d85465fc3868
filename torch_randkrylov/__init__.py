"""Image reconstruction in PyTorch with hybrid randomized Krylov methods."""

import importlib
import sys
from typing import TYPE_CHECKING, Any

from .migrations import answer_to_old_names

__version__ = "0.1.0"

answer_to_old_names()

_HOMES = {
    "imaging.blind.estimate": ["PSFEstimate", "estimate_psf"],
    "core.stops": ["StopReason"],
    "core.warnings": ["AccuracyWarning", "Note", "OptionWarning"],
    "imaging.deblurring.task": ["deblur"],
    "imaging.result": ["TaskResult"],
    "nn.plug_and_play": ["PlugAndPlay"],
    "nn.reconstruction": ["Reconstruction"],
    "operators.adapters": ["as_operator"],
    "operators.algebra": ["stack"],
    "operators.base": ["LinearOperator"],
    "operators.blur": ["Blur"],
    "operators.checking.verdict": ["check_operator"],
    "operators.projector": ["Projector"],
    "operators.psf": ["defocus_psf", "gaussian_psf", "motion_psf"],
    "operators.rays": ["RayTracing"],
    "operators.sparse": ["SparseOperator"],
    "objective.penalties.sparsity": ["Sparsity"],
    "objective.penalties.total_variation": ["TotalVariation"],
    "objective.poisson": ["Poisson"],
    "objective.rules.automatic.rule": ["Auto"],
    "objective.rules.cross_validation": ["WeightedGCV"],
    "objective.rules.discrepancy": ["Discrepancy"],
    "objective.rules.optimal": ["Optimal"],
    "operators.sketches.matrices": ["GaussianSketch", "SparseSignSketch"],
    "operators.sketches.srht": ["SRHT"],
    "solver.factorization": ["Factorization"],
    "solver.result": ["Result"],
    "solver.solve": ["arnoldi", "golub_kahan", "solve"],
    "tensorboard": ["TensorBoardLogger"],
}
_HOME_OF = {name: module for module, names in _HOMES.items() for name in names}
__all__ = sorted(_HOME_OF)

if TYPE_CHECKING:
    from . import deepinv, distributed, tomo
    from .core.stops import StopReason
    from .core.warnings import AccuracyWarning, Note, OptionWarning
    from .imaging.blind.estimate import PSFEstimate, estimate_psf
    from .imaging.deblurring.task import deblur
    from .imaging.result import TaskResult
    from .nn.plug_and_play import PlugAndPlay
    from .nn.reconstruction import Reconstruction
    from .objective.penalties.sparsity import Sparsity
    from .objective.penalties.total_variation import TotalVariation
    from .objective.poisson import Poisson
    from .objective.rules.automatic.rule import Auto
    from .objective.rules.cross_validation import WeightedGCV
    from .objective.rules.discrepancy import Discrepancy
    from .objective.rules.optimal import Optimal
    from .operators.adapters import as_operator
    from .operators.algebra import stack
    from .operators.base import LinearOperator
    from .operators.blur import Blur
    from .operators.checking.verdict import check_operator
    from .operators.projector import Projector
    from .operators.psf import defocus_psf, gaussian_psf, motion_psf
    from .operators.rays import RayTracing
    from .operators.sketches.matrices import GaussianSketch, SparseSignSketch
    from .operators.sketches.srht import SRHT
    from .operators.sparse import SparseOperator
    from .solver.factorization import Factorization
    from .solver.result import Result
    from .solver.solve import arnoldi, golub_kahan, solve
    from .tensorboard import TensorBoardLogger
else:
    # Imported on first use, so that `randkrylov --help` does not wait for torch.
    def __getattr__(name: str) -> Any:
        if name in ("deepinv", "distributed", "tomo"):
            return importlib.import_module(f"{__name__}.{name}")
        if name not in _HOME_OF:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        globals()[name] = getattr(importlib.import_module(f"{__name__}.{_HOME_OF[name]}"), name)
        return globals()[name]

    def __dir__() -> list[str]:
        return __all__


# An exported program may name the custom operators, and is loaded without touching the package.
if "torch" in sys.modules:
    for _home in ("operators.csr", "operators.projector", "solver.fixed_steps.functions"):
        importlib.import_module(f"{__name__}.{_home}")
