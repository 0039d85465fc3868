"""A task's options with their defaults, and what they amount to for the solver."""

import os
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, ClassVar

import torch

from ..core.checks import require_flag
from ..core.stops import DEFAULT_STEPS
from ..krylov.methods import is_randomized, method_named
from ..objective.penalties.learned import LearnedPenalty
from ..objective.penalties.sparsity import Sparsity
from ..objective.poisson import Poisson
from ..objective.rules.automatic.rule import Auto
from ..objective.rules.discrepancy import Discrepancy
from ..solver.options import Options
from .files.sources import Source, as_source
from .values import parsed

_PASSED_ON = "method", "max_iter", "tol", "nonnegative", "seed", "sketch", "sketch_size", "exact"
_SOURCES = "weights", "flat", "dark", "angles", "psf"
# Each asks for something of the solver, and λ means something else with each penalty. So with any
# of them a task keeps the solver's own default penalty.
_OF_THE_SOLVER = (
    *("lam", "penalty", "nonnegative", "operator_error", "method", "max_iter", "tol"),
    *("precondition", "sketch", "sketch_size", "exact"),
)
# These begin as None, which tells them from a call that gives the default.
_DEFAULTS = {"lam": "auto", "method": "lsqr", "sketch": "auto", "exact": True}
# Measured: the images that a solve with the learned penalty holds at its peak.
_IMAGES_IF_LEARNED = 100


@dataclass(kw_only=True)
class Settings:
    """``lam`` is a float, a rule's name or a rule."""

    # Would more steps at λ = 0 only add noise?
    is_ill_posed: ClassVar[bool] = True

    lam: Any = None
    penalty: Any = None
    nonnegative: bool = False
    operator_error: float | None = None
    method: Any = None
    max_iter: int | None = None
    tol: float | None = None
    precondition: str | Path | None = None
    sketch: Any = None
    sketch_size: float | str | None = None
    exact: Any = None
    seed: int = 0
    max_memory: float = 3.0
    weights: Source | None = None
    reject_outliers: bool | None = None
    data_var: str | None = None
    decimal: str | None = None
    device: str | torch.device = "auto"
    precision: str | None = None
    range: tuple[float, float] | None = None
    logdir: Path | None = None
    progress: bool | None = None

    def __post_init__(self) -> None:
        self.is_default = not self.asked_of_the_solver()
        for name, value in _DEFAULTS.items():
            setattr(self, name, value if getattr(self, name) is None else getattr(self, name))
        require_flag(self.exact, "exact")
        for field in fields(self):
            if (value := getattr(self, field.name)) is None is field.default:
                continue
            if field.type in (bool, bool | None):
                require_flag(value, field.name)
            value = parsed(field.name, value)
            # A text may also describe angles or a PSF.
            is_text = field.name in ("angles", "psf") and isinstance(value, str | os.PathLike)
            is_level = field.name in ("flat", "dark") and isinstance(value, float)
            if field.name in _SOURCES and not is_level:
                value = os.fspath(value) if is_text else as_source(value, field.name)
            setattr(self, field.name, value)
        if isinstance(self.lam, Auto):
            self.lam, self.operator_error = "auto", self.lam.operator_error
        elif str(self.lam).startswith("discrepancy:"):
            self.lam = Discrepancy(float(self.lam.partition(":")[2]))
        if str(self.penalty).startswith("lp:"):
            self.penalty = Sparsity(float(self.penalty[3:]))
        if self.range and self.range[0] >= self.range[1]:
            raise ValueError("`range` needs LOW below HIGH")
        if self.operator_error is not None and self.lam != "auto":
            raise ValueError('`operator_error` applies to `lam="auto"` only')
        Options.among(self.solver_options())

    def asked_of_the_solver(self) -> list[str]:
        """Before the defaults are filled in."""
        given = [name for name in _OF_THE_SOLVER if getattr(self, name) is not None]
        return [name for name in given if name != "nonnegative" or self.nonnegative is not False]

    def images_held(self, usual: int) -> int:
        return _IMAGES_IF_LEARNED if self.penalty_name == "learned" else usual

    def solver_options(self, operator_error: float = 0.0) -> dict[str, Any]:
        """``operator_error`` is the automatic rule's, unless the user gives one."""
        options = {name: getattr(self, name) for name in (*_PASSED_ON, "lam", "penalty")}
        if self.photons:
            options["noise"], operator_error = self.photons, 0.0
        if self.lam == "auto":
            error = operator_error if self.operator_error is None else self.operator_error
            options["lam"] = Auto(operator_error=error)
        # A file is read by its task, and comes with the problem.
        options["precondition"] = self.precondition if isinstance(self.precondition, str) else None
        options["reject_outliers"] = bool(self.reject_outliers)
        return options | {"max_memory": self.max_memory * 1e9}

    @property
    def photons(self) -> Poisson | None:
        return None

    @property
    def step_limit(self) -> int:
        return self.max_iter or DEFAULT_STEPS

    @property
    def penalty_name(self) -> str:
        if isinstance(self.penalty, Sparsity):
            return f"lp:{self.penalty.p:g}"
        if isinstance(self.penalty, LearnedPenalty):
            return "learned"
        return self.penalty or "identity" if isinstance(self.penalty, str | None) else "tv"

    @property
    def seeks_minimizer(self) -> bool:
        """Or do the options ask for certain steps?"""
        options = Options.among(self.solver_options())
        return self.lam != 0 and self.precondition != "off" and not options.fixes_steps

    @property
    def is_plain(self) -> bool:
        return self.penalty_name == "identity" and not (self.nonnegative or self.photons)

    @property
    def needs_square_operator(self) -> bool:
        return not method_named(self.method).needs_adjoint

    def without_bases(self) -> dict[str, Any]:
        """At a given λ the short recurrence stores no basis: its option, unless one is needed."""
        is_quadratic = self.penalty_name in ("identity", "gradient", "laplacian")
        needs_basis = is_randomized(self.method) or not self.exact or self.needs_square_operator
        if not is_quadratic or needs_basis or self.nonnegative or self.photons:
            return {}
        is_automatic = self.precondition is None and self.seeks_minimizer
        return {"orthogonalize": "none"} | ({"precondition": "auto"} if is_automatic else {})


@dataclass(kw_only=True)
class PhotonSettings(Settings):
    """For the tasks whose data may be counted photons."""

    noise: str = "gaussian"
    gain: float | None = None
    offset: float | None = None
    background: float | None = None

    @property
    def photons(self) -> Poisson | None:
        given = {name: getattr(self, name) for name in ("gain", "offset", "background")}
        given = {name: value for name, value in given.items() if value is not None}
        if given and self.noise != "poisson":
            raise ValueError('`gain`, `offset` and `background` apply to `noise="poisson"` only')
        return Poisson(**given) if self.noise == "poisson" else None
