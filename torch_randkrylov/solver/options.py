"""``solve``'s keywords, each checked by itself and turned into an object."""

import math
import numbers
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from ..core.checks import as_count, require_flag
from ..core.registry import require_choice
from ..core.stops import DEFAULT_STEPS
from ..krylov.methods import is_randomized
from ..krylov.orthogonalize import POLICIES
from ..objective.penalties import PENALTIES
from ..objective.penalties.base import Penalty, PenaltyChoice, operator_on_images_of
from ..objective.poisson import Poisson
from ..objective.preconditioners.given import is_matrix
from ..objective.problem import Problem
from ..objective.rules import RULES
from ..objective.rules.base import Rule
from ..objective.rules.discrepancy import Discrepancy
from ..objective.rules.fixed import Fixed
from ..operators.adapters import is_host_matrix, move_to_data
from ..operators.sketches.selection import SketchSource, sketch_sources
from .engines.observer import Callback

# Whoever sets one of these asks for certain iterates, and not just for their limit.
_OF_THE_STEPS = ("max_iter", "stop", "method", "damped")
_OF_THE_SPACE = ("keep_basis", "orthogonalize", "exact", "sketch", "sketch_size")


def _is_flag(value: Any) -> bool:
    return isinstance(value, bool | np.bool_)


@dataclass(frozen=True, kw_only=True)
class Options:
    """The keywords that need no operator and no data to be checked."""

    method: str = "lsqr"
    max_iter: int | None = None
    tol: float | None = None
    orthogonalize: str = "adaptive"
    exact: bool = True
    damped: bool = False
    sketch: Any = "auto"
    sketch_size: Any = None
    seed: int = 0
    callback: Callback | None = None
    nonnegative: bool = False
    stop: Discrepancy | None = None
    backward: str = "unrolled"
    keep_basis: bool = False
    max_memory: float | None = None
    check: bool = True
    precondition: Any = None
    noise: Any = "gaussian"
    reject_outliers: bool = False

    def __post_init__(self) -> None:
        is_randomized(self.method)
        require_choice(self.orthogonalize, "orthogonalize", POLICIES)
        require_choice(self.backward, "backward", ("unrolled", "implicit"))
        as_count(self.step_limit, "max_iter")
        self._check_precondition()
        if not isinstance(self.noise, Poisson):
            require_choice(self.noise, "noise", ("gaussian", "poisson"))
        self.sketches()
        for name in ("exact", "damped", "keep_basis", "check", "reject_outliers"):
            require_flag(getattr(self, name), name)
        require_flag(self.nonnegative, "nonnegative", or_none=True)
        for name in ("tol", "max_memory"):
            value = getattr(self, name)
            is_number = isinstance(value, numbers.Real) and value is not True
            if value is not None and not (is_number and 0 <= value < math.inf):
                raise ValueError(f"{name} must be None or a finite number ≥ 0, not {value!r}")
        if self.callback is not None and not callable(self.callback):
            raise TypeError(f"callback must be callable, not {type(self.callback).__name__}")
        if self.stop is not None and not isinstance(self.stop, Discrepancy):
            raise TypeError(f"stop must be a Discrepancy, not {self.stop!r}")

    def _check_precondition(self) -> None:
        if isinstance(given := self.precondition, str):
            require_choice(given, "precondition", ("auto", "off", "ramp"))
        elif not (given is None or _is_flag(given) or callable(given) or is_matrix(given)):
            raise TypeError(
                f'precondition must be "auto", False, an operator or a function, not {given!r}'
            )

    @property
    def step_limit(self) -> int:
        return DEFAULT_STEPS if self.max_iter is None else self.max_iter

    @property
    def photons(self) -> Poisson | None:
        return {"gaussian": None, "poisson": Poisson()}.get(self.noise, self.noise)

    @property
    def fixes_steps(self) -> bool:
        return self.tol == 0 or any(map(self.is_set, _OF_THE_STEPS + _OF_THE_SPACE))

    @property
    def preconditioner(self) -> Any:
        """``precondition``, with names for True and False."""
        given = self.precondition
        return ("auto" if given else "off") if _is_flag(given) else given

    @classmethod
    def among(cls, keywords: dict[str, Any]) -> "Options":
        return cls(**{f.name: keywords[f.name] for f in fields(cls) if f.name in keywords})

    def sketches(self) -> tuple[SketchSource, SketchSource]:
        return sketch_sources(self.sketch, self.sketch_size, self.seed)

    def is_set(self, name: str) -> bool:
        """Is it other than its default?"""
        return bool(getattr(self, name) != getattr(Options, name))


def as_rule(lam: Any) -> Rule:
    if lam is True:
        raise TypeError('lam must be a number or a rule, not True; "auto" chooses it')
    if isinstance(lam, str):
        return RULES[lam]()
    return lam if isinstance(lam, Rule) else Fixed(lam)


def as_penalty(penalty: Any, problem: Problem) -> Penalty:
    A = problem.operator
    if penalty is None or isinstance(penalty, str):
        found, given = PENALTIES["identity" if penalty is None else penalty](A), None
    elif isinstance(penalty, PenaltyChoice):
        found, given = penalty.on_images_of(A), penalty.given_operator()
        if penalty.weights is not None:
            shape = found.operator.out_shape[found.coupled :]
            factors = problem.factors_on(penalty.weights, shape, "the penalty's weights")
            found.magnitude_weights = factors[:, None]
    else:
        found, given = Penalty(operator_on_images_of(penalty, A)), penalty
    if is_host_matrix(given):
        move_to_data(found.operator, problem.b)
    found.move_to(problem.b)
    return found
