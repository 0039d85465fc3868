"""What a scan gets unless the call says otherwise: total variation, with λ and the bound chosen.

Both are chosen by how well a solve predicts views that it was not given. That needs no model of
the noise, and keeps whatever texture the views agree on.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ...core.tensors import safe_divisor
from ...objective.rules.thinning import cross_validated
from ...operators.scanners import Scanners
from ...solver.solve import solve
from .views import Views

# One view in so many is held out.
_HELD_OUT = 6
# Over σ√views, the best λ² was measured to lie between 1, for texture, and 8, for flat regions.
# Below that range the held-out views favour aliasing, so the search begins at 2 and stays above 1.
_FIRST, _LEAST = 2.0, 1.0
# For all views, and since a projection hides part of the noise that an image shows.
_RAISE = 1.2
# Over the data's peak: the noise that stands in for none.
_FAINTEST = 1e-5
# Ringing is no reason to drop the bound x ≥ 0: means over patches of this side must hold at least
# such a share of negative values.
_PATCH, _NEGATIVE = 4, 0.03
# λ is chosen on a copy that is binned to no fewer pixels than this.
_LEAST_SIDE = 128
# For the relative change over a block of steps: while λ is sought, and once it is found.
_ROUGHLY, _SETTLED = 1e-2, 5e-3
_MOST_STEPS = 200
_SOLVER: dict[str, Any] = {"penalty": "tv", "precondition": "ramp"}


class Choice(NamedTuple):
    lam: float
    nonnegative: bool
    noise_level: float

    def options(self) -> dict[str, Any]:
        found = {"lam": self.lam, "nonnegative": self.nonnegative}
        return _SOLVER | found | {"tol": _SETTLED, "max_iter": _MOST_STEPS}


def back_projection(A: Scanners, b: Tensor, prior: Tensor | None, filter: Any = "hann") -> Tensor:
    if prior is None:
        return A.fbp(b, filter=filter)
    return prior + A.fbp(b - A(prior), filter=filter)


def _unit(views: Views) -> Tensor:
    """The λ with λ² = σ√views, which is about the noise in a pixel of Aᴴb."""
    it, weights = views.scanner, views.weights
    typical = 1.0 if weights is None else weights.square().mean((1, 2)).sqrt()
    noise = views.noise_level().maximum(_FAINTEST * typical * views.b.abs().amax((1, 2)))
    squares = (noise * typical).cpu().double()
    return safe_divisor(squares * math.sqrt(len(it.degrees) * it.magnification / it.spacing)).sqrt()


def _is_signed(images: Tensor) -> bool:
    means = F.avg_pool2d(images / safe_divisor(images.abs().max()), _PATCH, ceil_mode=True)
    return bool(means.clamp(max=0).norm() > _NEGATIVE * means.norm())


def _cross_validated(views: Views, A: Scanners, unit: Tensor) -> tuple[Tensor, bool]:
    """Each slice's λ, and whether the bound helps."""
    if (b := views.b).shape[1] < _HELD_OUT:
        return unit * math.sqrt(_FIRST), bool((b >= 0).all())
    is_held = b.new_zeros(b.shape[1], 1)
    is_held[torch.from_numpy(views.order[_HELD_OUT // 2 :: _HELD_OUT].copy())] = 1
    weights = 1 if views.weights is None else views.weights
    options = _SOLVER | views.options
    options.update(weights=weights * (1 - is_held), tol=_ROUGHLY)
    scale = safe_divisor(b.abs().max())

    def attempt(lam: Tensor, start: Tensor, nonnegative: bool) -> tuple[Tensor, Tensor]:
        x0 = start.view(-1, *A.in_shape)
        x = solve(A, b, lam=lam, x0=x0, nonnegative=nonnegative, **options).x
        return x.flatten(1), ((A(x) - b) * (weights * is_held / scale)).square().sum((1, 2))

    # Back-projection would have seen the views that are to judge.
    start = b.new_zeros(len(b), views.side**2) if views.prior is None else views.prior
    first = unit * math.sqrt(_FIRST / _RAISE)
    tried = {bound: attempt(first, start, bound) for bound in (True, False)}
    free, score = tried[False]
    bound = bool(tried[True][1].sum() <= score.sum()) or not _is_signed(free.view(-1, *A.in_shape))
    lam, _ = cross_validated(
        lambda lam, start: attempt(lam, start, bound),
        first,
        *tried.pop(bound),
        least=math.sqrt(_LEAST / _FIRST),
    )
    return lam * math.sqrt(_RAISE), bound


def choose(
    views: Views, widened: Callable[[Views], Views], operator_of: Callable[[Views], Scanners]
) -> Choice:
    """For all slices alike."""
    factor = views.harmless_binning(_LEAST_SIDE)
    small = views.binned(factor)
    wide = widened(small)
    lam, nonnegative = _cross_validated(wide, operator_of(wide), _unit(small))
    # With this λ both grids have the same objective.
    lam = lam.quantile(0.5).item() * factor
    return Choice(lam, nonnegative, views.noise_level().median().item())
