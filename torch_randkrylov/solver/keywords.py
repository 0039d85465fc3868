"""The types of ``solve``'s options, for it and for all that pass them on."""

from collections.abc import Sequence
from typing import Literal, TypedDict

from ..core.tensors import Array, Map
from ..objective.penalties.base import PenaltyChoice
from ..objective.poisson import Poisson
from ..objective.rules.base import Rule
from ..objective.rules.discrepancy import Discrepancy
from ..operators.base import OperatorLike, PreconditionerLike
from .engines.observer import Callback

Lam = Array | str | Rule
PenaltyLike = str | PenaltyChoice | OperatorLike | None
SketchLike = str | Map | Sequence[str | Map]
SketchSize = float | str | Sequence[float | str | None] | None
Backward = Literal["unrolled", "implicit"]
NoiseModelLike = Literal["gaussian", "poisson"] | Poisson


class KrylovOptions(TypedDict, total=False):
    orthogonalize: str
    exact: bool
    sketch: SketchLike
    sketch_size: SketchSize
    seed: int


class SharedOptions(KrylovOptions, total=False):
    """Those that no caller of ``solve`` names in its own signature."""

    tol: float | None
    damped: bool
    x_true: Array | None
    penalty: PenaltyLike
    nonnegative: bool
    weights: Array | None
    stop: Discrepancy | None
    keep_basis: bool
    max_memory: float | None
    x0: Array | None
    check: bool
    precondition: PreconditionerLike
    noise: NoiseModelLike
    reject_outliers: bool


class LayerOptions(SharedOptions, total=False):
    prior: Array | None
    callback: Callback | None


class StepOptions(SharedOptions, total=False):
    method: str
    max_iter: int | None
    backward: Backward


class CallOptions(StepOptions, total=False):
    callback: Callback | None


class ShardedOptions(StepOptions, total=False):
    lam: Lam
    prior: Array | None


class NetworkOptions(LayerOptions, total=False):
    learn_lam: bool
    backward: Backward
    fixed_steps: bool


class PlugAndPlayOptions(NetworkOptions, total=False):
    max_iter: int


class DeepinvOptions(NetworkOptions, total=False):
    method: str
