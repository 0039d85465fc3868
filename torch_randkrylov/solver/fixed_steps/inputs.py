"""A layer's options and inputs for a fixed-step solve. Nothing here reads a tensor's values.

That is why it lays the inputs out itself: ``prepare_problem`` checks their values as it goes.

The compiler of torch 2.9 cannot follow ``isinstance`` with a union, so types come in tuples.
"""

import functools
import math
import numbers
from typing import Any

import torch
from torch import Tensor, nn

from ...core.checks import (
    common_batch,
    leading_shape,
    one_per_sample,
    require_same_device,
    require_samples,
)
from ...core.modes import full_precision
from ...core.spaces import scale_of
from ...core.tensors import as_tensor, cast_like, has_values, working_dtype
from ...objective.penalties import quadratic
from ...operators.adapters import operator_for_data, with_joined_data
from ...operators.algebra import Stacked
from ...operators.base import LinearOperator, Scaled
from ...operators.checking.verdict import check_once
from ...operators.sketches import SKETCHES
from ...operators.sketches.selection import resolve_size, sketch_sources
from .solve import solve_rows
from .steps import Steps

_METHODS = ("lsqr", "lsmr", "rlsqr", "rlsmr")
_PENALTIES = {"gradient": quadratic.gradient, "laplacian": quadratic.laplacian}
_TAKEN = ("method", "max_iter", "backward", "lam", "prior", "weights", "penalty", "precondition")
_TAKEN_TOO = ("damped", "exact", "sketch", "sketch_size", "seed", "check")
# What other options may be, since it changes nothing.
_HARMLESS: dict[str, tuple[Any, ...]] = {
    "tol": (0,),
    "orthogonalize": ("adaptive", "full"),
    "nonnegative": (False,),
    "keep_basis": (False,),
    "reject_outliers": (False,),
    "noise": ("gaussian",),
}


def _refuse(what: str) -> ValueError:
    return ValueError(f"fixed_steps=True {what}")


def _is_sketched(options: dict[str, Any]) -> bool:
    return options["method"].startswith("r")


def _asks_for_preconditioner(options: dict[str, Any]) -> bool:
    given = options.get("precondition")
    if not (given is None or isinstance(given, bool) or given in ("auto", "off")):
        raise _refuse("takes only an operator's own preconditioner; pass precondition=True")
    return bool(given) and given != "off"


def steps_of(options: dict[str, Any], operator: Any) -> Steps:
    """For options that are valid. It refuses what needs the host. ``operator`` may be None."""
    for name, value in options.items():
        is_harmless = value is None or (name in _HARMLESS and value in _HARMLESS[name])
        if name not in _TAKEN + _TAKEN_TOO and not is_harmless:
            raise _refuse(f"cannot take {name}, which needs the host; leave one of them out")
    method, lam, penalty = options["method"], options.get("lam", 0), options.get("penalty")
    if method not in _METHODS:
        raise _refuse(f"runs {', '.join(_METHODS)}, but not {method!r}")
    if not (isinstance(lam, (numbers.Real, list, tuple)) or hasattr(lam, "shape")):
        raise _refuse(f"needs λ as a number or a tensor, or learn_lam=True, not the rule {lam!r}")
    is_plain = penalty is None or (isinstance(penalty, str) and penalty == "identity")
    if not (is_plain or isinstance(penalty, LinearOperator) or penalty in tuple(_PENALTIES)):
        raise _refuse('takes "gradient", "laplacian" or a LinearOperator as its penalty')
    if (count := options["max_iter"]) is None:
        raise _refuse("needs max_iter as a whole number of at least 1, not None")
    exact, damped = bool(options.get("exact", True)), bool(options.get("damped"))
    if method == "rlsqr" and damped and not exact:
        raise _refuse('cannot damp "rlsqr" with exact=False')
    form = (
        "lsqr" if method.endswith("lsqr") else "damped lsmr" if damped or not is_plain else "lsmr"
    )
    offer = None
    if _asks_for_preconditioner(options):
        offer = (
            operator.offer_preconditioner() if isinstance(operator, LinearOperator) else "transform"
        )
        suits = is_plain and form != "lsmr" and not _is_sketched(options)
        offer = offer if suits and isinstance(offer, str) and offer != "ramp" else None
        if (
            offer is None
            and options["precondition"] is True
            and isinstance(operator, LinearOperator)
        ):
            raise _refuse(
                "has a preconditioner only for a Blur, Downsample, Mask, NUFFT or MRI of one coil, "
                'with the identity penalty, by LSQR or damped LSMR; pass precondition="auto" to go '
                "without one elsewhere"
            )
    return Steps(
        int(count),
        form,
        exact=exact or not _is_sketched(options),
        is_implicit=offer is not None or options["backward"] == "implicit",
        on_data=offer == "transform",
        is_stacked=not is_plain,
        on_images=offer == "density",
    )


def _draw(kind: Any, size: Any, seed: int, length: int, steps: int) -> nn.Module:
    if isinstance(kind, nn.Module):
        return kind
    size = resolve_size(size, length, steps)
    if size <= steps and size < length:
        raise _refuse(f"needs a sketch of more than max_iter rows, not {size}; raise sketch_size")
    sketch = SKETCHES[kind](length, size, seed=seed)
    # They follow from the seed, and a checkpoint is to suit the ordinary layer too.
    for module in sketch.modules():
        module._non_persistent_buffers_set.update(module._buffers)
    return sketch


def _lengths(operator: LinearOperator) -> list[int]:
    return [math.prod(operator.out_shape), math.prod(operator.in_shape)]


def sketches_for(options: dict[str, Any], operator: Any, draw: Any = _draw) -> nn.ModuleList:
    """None but for a sketched method on an operator that is known."""
    if not (_is_sketched(options) and isinstance(operator, LinearOperator)):
        return nn.ModuleList()
    given = options.get("sketch", "auto"), options.get("sketch_size"), options.get("seed", 0)
    pairs = zip(sketch_sources(*given), _lengths(operator), strict=True)
    return nn.ModuleList(draw(s.kind, s.size, s.seed, n, options["max_iter"]) for s, n in pairs)


@functools.lru_cache(8)
def _drawn_once(device: torch.device, *arguments: Any) -> nn.Module:
    with torch.inference_mode(False):
        return _draw(*arguments).to(device)


def _sketches(options: dict[str, Any], operator: LinearOperator, held: Any, b: Tensor) -> Any:
    if not _is_sketched(options):
        return ()
    lengths = _lengths(operator)
    if len(held) and all(getattr(s, "n", n) == n for s, n in zip(held, lengths, strict=True)):
        return tuple(held)
    if torch.compiler.is_compiling():
        raise _refuse("cannot draw its sketches in a graph; pass them as sketch=(data, image)")
    return tuple(sketches_for(options, operator, functools.partial(_drawn_once, b.device)))


def _beside(b: Tensor, value: Any, name: str) -> Tensor:
    if isinstance(value, (int, float)):
        return b.real.new_full((), value)
    tensor = cast_like(as_tensor(value, name), b.dtype)
    if tensor.ndim == 0 or not isinstance(value, Tensor):
        tensor = tensor.to(b.device)
    require_same_device(tensor, name, b.device, "b")
    if tensor.is_complex() and not (name == "prior" and b.is_complex()):
        raise TypeError(f"{name} must be real here")
    return tensor


def _stacked(
    operator: LinearOperator, penalty: Any, lam: Tensor, b: Tensor, prior: Tensor | None
) -> tuple[LinearOperator, Tensor]:
    """[A; λL], and its data: b, and λL prior."""
    L = _PENALTIES[penalty](operator).operator if isinstance(penalty, str) else penalty
    factor = lam.reshape(*lam.shape, *[1] * len(L.out_shape))
    of_prior = b.new_zeros(b.shape[0], math.prod(L.out_shape))
    if prior is not None:
        images = prior.view(*lam.shape, *L.in_shape)
        of_prior = (factor * L.prepared_maps(b.dtype)[0](images)).reshape(of_prior.shape)
    return Stacked(operator, Scaled(L, factor, reads_back=False)), torch.cat([b, of_prior], 1)


def _without_gaps(b: Tensor, factor: Tensor) -> Tensor:
    """Where the factor is zero, the data may hold NaN."""
    return torch.where((factor == 0) & ~b.isfinite(), 0, b)


def solve_in_fixed_steps(A: Any, b: Any, options: dict[str, Any], held: Any) -> Tensor:
    """``held`` are sketches that were drawn ahead, if any."""
    A, b = (A, b) if isinstance(b, Tensor) else with_joined_data(A, b)
    b = as_tensor(b, "b")
    operator = A if isinstance(A, LinearOperator) else operator_for_data(A, b)
    steps, out_shape, in_shape = steps_of(options, operator), operator.out_shape, operator.in_shape
    leading_shape(b, out_shape, "b", "the operator's out_shape")
    operator.require_device_of(b, "b")
    b, prior = b.to(working_dtype(b.dtype, operator.has_complex_values())), options.get("prior")
    if (sampled := operator.sampling_mask()) is not None:
        common_batch(tuple(b.shape[: -len(out_shape)]), operator.batch_shape, "b")
        b = _without_gaps(b, sampled)
    if options.get("weights") is not None:
        weights = _beside(b, options["weights"], "weights")
        operator = Scaled(operator, weights, reads_back=False)
        b = _without_gaps(b, weights) * weights
    batch = common_batch(tuple(b.shape[: -len(out_shape)]), operator.batch_shape, "b")
    if prior is not None:
        prior = _beside(b, prior, "prior").to(b.dtype)
        prior = prior.expand(in_shape) if prior.ndim == 0 else prior
        own = leading_shape(prior, in_shape, "prior", "the operator's in_shape")
        batch = common_batch(own, batch, "prior")
        prior = prior.expand(*batch, *in_shape).reshape(-1, math.prod(in_shape))
    require_samples(batch)
    lam = one_per_sample(_beside(b, options["lam"], "lam"), batch, "lam")
    b = b.expand(*batch, *out_shape).reshape(-1, math.prod(out_shape))
    penalty = options.get("penalty")
    if isinstance(penalty, LinearOperator) or penalty in tuple(_PENALTIES):
        operator, b = _stacked(operator, penalty, lam, b, prior)
        lam = torch.zeros_like(lam)
    with full_precision(b.device):
        if options.get("check", True) and has_values(b) and operator.foreign_parts():
            check_once(operator, batch, scale_of(b.detach()).max().to(b.dtype), True)
        sketches = _sketches(options, operator, held, b)
        x = solve_rows(steps, operator, sketches, batch, b, prior, lam.reshape(-1))
    return x.reshape(*batch, *in_shape)
