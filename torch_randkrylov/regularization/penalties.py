"""What is penalized: Σ |L(x − prior)|ᵖ."""

import math
from dataclasses import dataclass
from typing import Any

from ..core.checks import as_count
from ..core.registry import require_choice
from ..operators.adapters import as_operator
from ..operators.algebra import Identity
from ..operators.base import LinearOperator
from ..operators.differences import Gradient, Laplacian

_NAMES = ("identity", "gradient", "laplacian", "tv", "l1")


@dataclass(frozen=True)
class TotalVariation:
    """Isotropic total variation over the last ``dims`` dimensions; the others are coupled channels.

    ``penalty="tv"`` infers ``dims``; this form states it.
    """

    dims: int

    def __post_init__(self) -> None:
        as_count(self.dims, "dims")


@dataclass(frozen=True, eq=False)
class Sparsity:
    """Σ |xᵢ|ᵖ for 0 < p ≤ 1, or the same of ``transform(x)``. Below 1 the problem is not convex."""

    p: float = 1.0
    transform: Any = None

    def __post_init__(self) -> None:
        if not 0 < self.p <= 1:
            raise ValueError(f"p must lie in (0, 1], not {self.p}")


@dataclass(frozen=True)
class Penalty:
    operator: LinearOperator
    p: float = 2.0
    # The leading dimensions of L x that share one magnitude.
    coupled: int = 0

    @property
    def is_plain(self) -> bool:
        return self.p == 2 and isinstance(self.operator, Identity)


def _as_operator_on(thing: Any, A: LinearOperator) -> LinearOperator:
    if not isinstance(thing, LinearOperator):
        return as_operator(thing, in_shape=A.in_shape)
    if thing.in_shape != A.in_shape:
        sizes = "" if math.prod(thing.in_shape) != math.prod(A.in_shape) else "; give it in_shape"
        raise ValueError(f"the penalty takes shape {thing.in_shape}, not {A.in_shape}{sizes}")
    return thing


def resolve_penalty(penalty: Any, A: LinearOperator) -> Penalty:
    shape = A.in_shape
    if penalty is None or isinstance(penalty, str):
        name = "identity" if penalty is None else penalty
        require_choice(name, "penalty", _NAMES)
        if name == "identity":
            return Penalty(Identity(shape))
        if name in ("gradient", "laplacian"):
            return Penalty(
                (Gradient if name == "gradient" else Laplacian)(shape, A.count_spatial_dims())
            )
        penalty = TotalVariation(A.count_spatial_dims()) if name == "tv" else Sparsity()
    if isinstance(penalty, TotalVariation):
        return Penalty(Gradient(shape, penalty.dims), 1.0, 1 + len(shape) - penalty.dims)
    if isinstance(penalty, Sparsity):
        transform = (
            Identity(shape) if penalty.transform is None else _as_operator_on(penalty.transform, A)
        )
        return Penalty(transform, penalty.p)
    return Penalty(_as_operator_on(penalty, A))
