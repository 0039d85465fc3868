"""What the caller asks for, and how it will be done."""

from dataclasses import dataclass

from torch import Tensor

from ..core.warnings import OptionWarning
from ..objective.objective import Objective
from ..objective.poisson import Counts
from ..objective.preconditioners.base import Preconditioner
from ..objective.preconditioners.model import BlurModel
from ..objective.problem import Problem
from ..objective.rules.base import Chooser, Rule
from ..operators.products import Products
from .engines.driver import Limits
from .engines.hybrid import HybridSettings
from .gradients.sources import OperatorSources
from .options import Options


@dataclass(frozen=True)
class Request:
    """What the caller asks for."""

    objective: Objective
    rule: Rule
    options: Options
    # The warm start, as rows of x − prior.
    start: Tensor | None = None
    # A pilot's noise estimate settles later than its image.
    is_pilot: bool = False
    # If the data term is theirs, and not the problem's least squares.
    counts: Counts | None = None
    # For counted photons: may cross-validation choose among the penalties on the gradient?
    may_choose_penalty: bool = False


@dataclass(frozen=True, kw_only=True)
class Plan:
    request: Request
    # As the engine gets it, perhaps stacked or moved to the warm start.
    problem: Problem
    chooser: Chooser
    limits: Limits
    # Of the request's rule.
    given: Tensor
    # What differs from the request and why, and those of its options that come to nothing.
    changes: tuple[str, ...]
    ignored: tuple[OptionWarning, ...]
    # If a gradient is wanted but this engine has none, it comes from a solve of this request.
    gradient_request: Request | None
    # For a penalty with local minima: the solve that gives the start, and an automatic λ.
    convex: "Plan | None" = None


@dataclass(frozen=True, kw_only=True)
class HybridPlan(Plan):
    products: Products
    settings: HybridSettings
    policy: str
    # If this solve is to have a gradient of its own.
    sources: OperatorSources | None
    # For the implicit gradient's solve alone.
    preconditioner: Preconditioner | None


@dataclass(frozen=True, kw_only=True)
class PreconditionedPlan(Plan):
    preconditioner: Preconditioner
    # If this solve is to have a gradient: of ``differentiated``, which may be stacked.
    sources: OperatorSources | None
    differentiated: Problem


@dataclass(frozen=True, kw_only=True)
class PenaltyPlan(Plan):
    """For ADMM if it has a ``blur`` or ``is_inexact``, and else for IRLS."""

    products: Products
    blur: BlurModel | None
    is_inexact: bool
    may_accelerate: bool
    # Is it to have the gradient of a nonsmooth objective?
    is_differentiated: bool
    # The plain solve that gives the start, and after which ``chooser`` hands over.
    pilot: HybridPlan | PreconditionedPlan | None


@dataclass(frozen=True, kw_only=True)
class PhotonPlan(Plan):
    products: Products
    counts: Counts
    # With an automatic λ: the least-squares solve that suggests it, and gives the start.
    pilot: Plan | None
    # The value of a pixel that sends one photon, as a column.
    one_photon: Tensor
    is_differentiated: bool
