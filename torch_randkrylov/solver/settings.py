"""The options of a solve that hold no tensors, checked once."""

import math
import numbers
from dataclasses import dataclass

from ..core.checks import as_count
from ..core.registry import require_choice
from ..krylov.orthogonalize import POLICIES
from ..regularization.projected import METHODS, form_of
from ..sketches.selection import SketchSource


@dataclass(frozen=True)
class Settings:
    method: str
    max_iter: int
    tol: float | None
    orthogonalize: str
    exact: bool
    damped: bool
    sketches: tuple[SketchSource, SketchSource]
    seed: int
    backward: str
    keep_basis: bool
    max_memory: float | None

    def __post_init__(self) -> None:
        require_choice(self.method, "method", METHODS)
        require_choice(self.orthogonalize, "orthogonalize", list(POLICIES))
        require_choice(self.backward, "backward", ("unrolled", "implicit"))
        as_count(self.max_iter, "max_iter")
        for name in ("exact", "damped", "keep_basis"):
            if getattr(self, name) not in (True, False):
                raise TypeError(f"{name} must be True or False, not {getattr(self, name)!r}")
        for name in ("tol", "max_memory"):
            value = getattr(self, name)
            is_number = isinstance(value, numbers.Real)
            if value is not None and not (is_number and 0 <= value < math.inf):
                raise ValueError(f"{name} must be None or a finite number ≥ 0, not {value!r}")
        if self.arnoldi and self.orthogonalize == "none":
            raise ValueError(
                'GMRES has no short recurrence, so orthogonalize="none" does not apply; '
                'use "adaptive", "sketched" or "full"'
            )
        if self.backward == "implicit" and self.sketched_metric:
            raise ValueError(
                'backward="implicit" differentiates the true minimizer, which exact=False does '
                'not reach; use backward="unrolled" or exact=True'
            )
        if self.keep_basis and self.orthogonalize == "none":
            raise ValueError('orthogonalize="none" has no bases to keep; leave keep_basis out')

    @property
    def arnoldi(self) -> bool:
        return self.method == "gmres"

    @property
    def sketched_metric(self) -> bool:
        return not self.exact and self.orthogonalize in ("adaptive", "sketched")

    @property
    def form(self) -> str:
        return form_of(self.method, self.damped, self.sketched_metric)
