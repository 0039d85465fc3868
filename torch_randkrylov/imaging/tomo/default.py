"""What a scan gets unless the call says otherwise: total variation, with λ and the bound chosen.

Both are chosen by how well a solve predicts views that it was not given. That needs no model of
the noise, and keeps whatever texture the views agree on.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ...core.tensors import inner, safe_divisor
from ...objective.rules.fixed import Chosen
from ...objective.rules.thinning import cross_validated
from ...operators.projection.filtered import ramp_filtered
from ...operators.projection.redundancy import misses_a_wedge
from ...operators.scanners import Scanners
from ...solver.solve import solve
from .views import Views

# One view in so many is held out.
_HELD_OUT = 6
# Over σ√views, the best λ² was measured to lie between 1, for texture, and 8, for flat regions.
# Below that range the held-out views favour aliasing, so the search begins at 2 and ends at 1.
_FIRST, _LEAST = 2.0, 1.0
# For all views, and since a projection hides part of the noise that an image shows.
_RAISE = 1.2
# The search begins anew if what a solve leaves of the data asks for a λ this many times as large.
_INCONSISTENT = 1.4
# Over the data's peak: the noise that stands in for none.
_FAINTEST = 1e-5
# The bound x ≥ 0 goes only if the score then falls to this share. Nor is ringing a reason: means
# over patches of this side must hold at least such a share of negative values.
_CLEARLY, _PATCH, _NEGATIVE = 0.95, 4, 0.03
# From the first side on, λ is chosen on a copy that is binned to no less than the second.
_BINNED_FROM, _LEAST_SIDE = 400, 128
# While λ is sought: the tolerance, and the most steps without a missing wedge and with one.
_ROUGHLY, _STEPS_OF_A_TRIAL = 1e-2, (31, 100)
_MOST_STEPS = 200
_SOLVER: dict[str, Any] = {"penalty": "tv", "precondition": "ramp"}


class Choice(NamedTuple):
    lam: float
    nonnegative: bool
    noise_level: float

    def options(self) -> dict[str, Any]:
        found = {"lam": Chosen(self.lam), "nonnegative": self.nonnegative}
        return _SOLVER | found | {"max_iter": _MOST_STEPS}


def back_projection(
    A: Scanners, b: Tensor, prior: Tensor | None, is_truncated: bool, filter: Any = "hann"
) -> Tensor:
    invert = functools.partial(A.fbp, filter=filter, extend=is_truncated * b.shape[-1] // 4)
    return invert(b) if prior is None else prior + invert(b - A(prior))


def _unit(views: Views, noise: Tensor) -> Tensor:
    """The λ with λ² = σ√views, which is about the noise in a pixel of Aᴴb."""
    it, weights = views.scanner, views.weights
    typical = 1.0 if weights is None else weights.square().mean((1, 2)).sqrt()
    noise = noise.maximum(_FAINTEST * typical * views.b.abs().amax((1, 2)))
    squares = (noise * typical).cpu().double()
    return safe_divisor(squares * math.sqrt(len(it.degrees) * it.magnification / it.spacing)).sqrt()


def _median(values: Tensor) -> float:
    return values.quantile(0.5).item()


def _is_signed(images: Tensor) -> bool:
    means = F.avg_pool2d(images / safe_divisor(images.abs().max()), _PATCH, ceil_mode=True)
    return bool(means.clamp(max=0).norm() > _NEGATIVE * means.norm())


def _cross_validated(views: Views, A: Scanners, unit: Tensor) -> Choice:
    """Its noise level is what a solve leaves of the data, where that is far above the noise."""
    if (b := views.b).shape[1] < _HELD_OUT:
        return Choice(_median(unit) * math.sqrt(_FIRST), bool((b >= 0).all()), 0.0)
    is_held = b.new_zeros(b.shape[1], 1)
    is_held[torch.from_numpy(views.order[_HELD_OUT // 2 :: _HELD_OUT].copy())] = 1
    weights = 1 if views.weights is None else views.weights
    options, steps = _SOLVER | views.options, _STEPS_OF_A_TRIAL[misses_a_wedge(views.scanner)]
    options.update(weights=weights * (1 - is_held), tol=_ROUGHLY, max_iter=steps)
    scale, shape = safe_divisor(b.abs().max()), (-1, *A.in_shape)

    def misfit(x: Tensor, own: Tensor) -> Tensor:
        return (A(x.view(shape)) - b) * (weights * own / scale)

    def attempt(lam: Tensor, start: Tensor, nonnegative: bool) -> tuple[Tensor, Tensor]:
        x = solve(A, b, lam=lam, x0=start.view(shape), nonnegative=nonnegative, **options).x
        # With the ramp, fine detail counts as much as it does in the image.
        missed = misfit(x, is_held)
        return x.flatten(1), inner(missed, ramp_filtered(missed, "ramp", 0))

    # Back-projection would have seen the views that are to judge.
    start = b.new_zeros(len(b), views.side**2) if views.prior is None else views.prior
    first = unit * math.sqrt(_FIRST / _RAISE)
    bounded = attempt(first, start, True)
    # Jitter or a changing beam can exceed the noise by far. The scores are then level up to a much
    # larger λ, and the search would not find its way there.
    left = misfit(bounded[0], 1 - is_held).square().mean((1, 2)).sqrt() * scale
    if is_inconsistent := ((suited := _unit(views, left)) > _INCONSISTENT * unit).any():
        first = suited.maximum(unit) * math.sqrt(_FIRST / _RAISE)
        bounded = attempt(first, start, True)
    free = attempt(first, start, False)
    bound = bool(_CLEARLY * bounded[1].sum() <= free[1].sum()) or not _is_signed(
        free[0].view(shape)
    )
    again = functools.partial(attempt, nonnegative=bound)
    # One step below the least, so that a minimum just above it is bracketed.
    least = unit * math.sqrt(_LEAST / _RAISE / 2)
    lam, _ = cross_validated(again, first, *(bounded if bound else free), least)
    lam = (lam * math.sqrt(_RAISE)).maximum(unit * math.sqrt(_LEAST))
    return Choice(_median(lam), bound, _median(left) if is_inconsistent else 0.0)


def choose(
    views: Views, widened: Callable[[Views], Views], operator_of: Callable[[Views], Scanners]
) -> Choice:
    """For all slices alike."""
    factor = views.harmless_binning(_LEAST_SIDE) if views.side >= _BINNED_FROM else 1
    # Where binning loses nothing, the finest detail is noise alone.
    noise = views.noise_level() / factor**1.5 if factor > 1 else views.least_noise_level()
    small = views.binned(factor)
    wide = widened(small)
    found = _cross_validated(wide, operator_of(wide), _unit(small, noise))
    level = max(_median(views.noise_level()), found.noise_level * factor)
    # With λ times the factor, both grids have the same objective.
    return Choice(found.lam * factor, found.nonnegative, level)
