"""The requests that the planner turns down, each with its reason."""

from torch import Tensor

from ..krylov.methods import is_randomized, method_named
from ..krylov.orthogonalize import POLICIES
from ..objective.rules.automatic.rule import Auto
from .options import Options
from .plan import Request

# Of the brightest: a product of light that is darker than this is no rounding error.
_NEGATIVE = 1e-3


def policy_of(options: Options) -> str:
    is_implied = is_randomized(options.method) and not options.is_set("orthogonalize")
    return "sketched" if is_implied else options.orthogonalize


def in_sketched_metric(options: Options) -> bool:
    return not options.exact and POLICIES[policy_of(options)].may_sketch


def damps_by_stacking(options: Options) -> bool:
    method = method_named(options.method)
    return options.damped and method.damps_by_stacking and in_sketched_metric(options)


def refuse_conflicts(options: Options) -> None:
    """Those that show before there is any data."""
    policy = POLICIES[options.orthogonalize]
    if is_randomized(options.method) and not POLICIES[policy_of(options)].is_sketched:
        raise ValueError(
            f"method={options.method!r} is sketched at every step, so it cannot take "
            f"orthogonalize={options.orthogonalize!r}; use method={options.method[1:]!r}"
        )
    if not method_named(options.method).needs_adjoint and not policy.stores_bases:
        raise ValueError(
            'GMRES has no short recurrence, so orthogonalize="none" does not apply; '
            'use "adaptive", "sketched" or "full"'
        )
    if options.backward == "implicit" and in_sketched_metric(options):
        raise ValueError(
            'backward="implicit" differentiates the true minimizer, which exact=False does '
            'not reach; use backward="unrolled" or exact=True'
        )
    if options.keep_basis and not policy.stores_bases:
        raise ValueError('orthogonalize="none" has no bases to keep; leave keep_basis out')


def refuse_request(request: Request) -> None:
    objective, rule, options = request.objective, request.rule, request.options
    refuse_conflicts(options)
    domain, codomain = objective.problem.operator.vector_spaces()
    if not rule.is_fixed and (options.damped or options.stop is not None):
        raise ValueError(
            f"{'damped=True' if options.damped else 'stop'} needs a fixed λ; pass a number as lam"
        )
    if not method_named(options.method).needs_adjoint:
        if (domain.dimension, domain.length) != (codomain.dimension, codomain.length):
            raise ValueError(
                f"GMRES needs a square operator, but this one maps {domain.shape} to "
                f'{codomain.shape}; use method="lsqr"'
            )
        if not objective.is_plain:
            raise ValueError('a penalty or nonnegative=True needs the adjoint; use method="lsqr"')
    if domain.is_sharded and (damps_by_stacking(options) or not objective.is_plain):
        raise ValueError("a sharded solve takes no penalty, nonnegative or sketched damped LSQR")
    for name in ("keep_basis", "reject_outliers"):
        if domain.is_sharded and options.is_set(name):
            raise ValueError(f"{name} does not apply to a sharded solve")
    has_prior = objective.problem.layout.prior is not None
    if objective.penalty.needs_photons and (request.counts is None or has_prior):
        raise ValueError('this penalty needs noise="poisson", and takes no prior')
    objective.penalty.operator.require_device_of(objective.problem.b, "b")


def refuse_for_penalty(request: Request) -> None:
    objective, rule, options = request.objective, request.rule, request.options
    if not rule.suits_any_penalty:
        raise ValueError(
            "this rule for lam needs the whole Krylov space; with a penalty or "
            'nonnegative=True use a number, "auto" or Discrepancy'
        )
    if objective.nonnegative and objective.problem.b.is_complex():
        raise ValueError("nonnegative=True needs a real problem")
    if in_sketched_metric(options) or options.keep_basis:
        raise ValueError("exact=False and keep_basis do not apply with this penalty or constraint")


def refuse_for_photons(request: Request) -> None:
    rule, options = request.rule, request.options
    if not (rule.is_fixed or rule == Auto()):
        raise ValueError('noise="poisson" takes a number as lam, or "auto" with no operator error')
    if in_sketched_metric(options) or options.keep_basis:
        raise ValueError('exact=False and keep_basis do not apply with noise="poisson"')


def refuse_negative_light(spread: Tensor) -> None:
    """``spread`` is what the operator makes of an image of ones."""
    if spread.min() < -_NEGATIVE * spread.max():
        raise ValueError(
            'noise="poisson" needs light to stay light, but this operator makes it negative'
        )
