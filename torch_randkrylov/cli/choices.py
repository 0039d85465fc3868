"""What the solver's flags amount to."""

import argparse
from typing import Any

from ..core.stops import DEFAULT_STEPS
from ..krylov.methods import is_randomized, method_named
from ..objective.penalties.sparsity import Sparsity
from ..objective.poisson import Poisson
from ..objective.rules.automatic.rule import Auto
from ..objective.rules.discrepancy import Discrepancy
from ..solver.options import Options

_PASSED_ON = ("method", "max_iter", "tol", "nonnegative", "seed", "sketch", "sketch_size", "exact")


def solver_options(args: argparse.Namespace, operator_error: float = 0.0) -> dict[str, Any]:
    """``operator_error`` is the automatic rule's, unless the flag gives one."""
    options = {name: getattr(args, name) for name in _PASSED_ON}
    options["lam"] = Discrepancy(*args.lam) if isinstance(args.lam, tuple) else args.lam
    if counts_photons(args):
        given = {"gain": args.gain, "offset": args.dark_level, "background": args.background}
        options["noise"] = Poisson(**{k: v for k, v in given.items() if v is not None})
        operator_error = 0.0
    if args.lam == "auto":
        error = operator_error if args.operator_error is None else args.operator_error
        options["lam"] = Auto(operator_error=error)
    options["penalty"] = Sparsity(args.penalty) if isinstance(args.penalty, float) else args.penalty
    # A file is read by its command, and comes with the task.
    options["precondition"] = args.precondition if isinstance(args.precondition, str) else None
    return options | {"max_memory": args.max_memory * 1e9}


def counts_photons(args: argparse.Namespace) -> bool:
    return bool(args.noise == "poisson")


def step_limit(args: argparse.Namespace) -> int:
    return args.max_iter or DEFAULT_STEPS


def seeks_minimizer(args: argparse.Namespace) -> bool:
    """Or do the flags ask for certain steps?"""
    options = Options.among(solver_options(args))
    return args.lam != 0 and args.precondition != "off" and not options.fixes_steps


def has_identity_penalty(args: argparse.Namespace, options: dict[str, Any] | None = None) -> bool:
    """A task's ``options`` go before the flags."""
    return (options or {}).get("penalty", args.penalty) in (None, "identity")


def is_plain(args: argparse.Namespace, options: dict[str, Any] | None = None) -> bool:
    return has_identity_penalty(args, options) and not (args.nonnegative or counts_photons(args))


def needs_square_operator(args: argparse.Namespace) -> bool:
    return not method_named(args.method).needs_adjoint


def without_bases(args: argparse.Namespace) -> dict[str, Any]:
    """At a given λ the short recurrence stores no basis: its option, unless the flags need one."""
    is_quadratic = args.penalty in (None, "identity", "gradient", "laplacian")
    wants_sketch = is_randomized(args.method) or not args.exact
    if is_quadratic and not (
        args.nonnegative or counts_photons(args) or wants_sketch or needs_square_operator(args)
    ):
        is_automatic = args.precondition is None and seeks_minimizer(args)
        return {"orthogonalize": "none"} | ({"precondition": "auto"} if is_automatic else {})
    return {}
