"""The data term of counted photons."""

import math
import numbers
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..core.random import generator_for
from ..core.tensors import Array, as_tensor, safe_divisor, widened
from ..core.warnings import AccuracyWarning, warn
from ..operators.base import Scaled
from .problem import Problem

# No expected count is below this share of the mean one, which keeps the logarithm finite.
_DARKEST = 1e-6
# Cutting off what lies below the offset may add this share to the light.
_MOST_CUT_OFF = 0.1


@dataclass(frozen=True, kw_only=True, eq=False)
class Poisson:
    """Counted photons: b = gain · photons + offset, whose mean is Ax + background + offset.

    With the photons y = max(b − offset, 0) / gain and their mean m, the data term is
    2 Σ m − y + y log(y / m). Pass it to ``solve`` as ``noise``.

    Args:
        gain: the data's units per photon.
        offset, background: the value with no light, and light that is not the image's. Each is in
            the data's units: a number, or an array that broadcasts against the data.

    >>> import torch, torch_randkrylov as rk
    >>> b = torch.tensor([130.0, 170.0])
    >>> rk.solve(torch.eye(2), b, lam=0, noise=Poisson(offset=100)).x.round()
    tensor([30., 70.])
    """

    gain: float = 1.0
    offset: Array = 0.0
    background: Array = 0.0

    def __post_init__(self) -> None:
        if not (isinstance(self.gain, numbers.Real) and 0 < self.gain < math.inf):
            raise ValueError(f"gain must be a positive number, not {self.gain!r}")

    def moments(self, Ax: Tensor) -> tuple[Tensor, Tensor]:
        """The data's mean, and its standard deviation, which is at least that of one photon."""
        offset, background = (
            as_tensor(each, "noise").to(Ax) for each in (self.offset, self.background)
        )
        return Ax + background + offset, (self.gain * (Ax + background).clamp(min=self.gain)).sqrt()


@dataclass(frozen=True)
class Counts:
    """Rows in photons. ``known`` is the mean that x − prior does not add to."""

    photons: Tensor
    known: Tensor
    # The squared weights.
    trust: Tensor
    gain: float
    floor: Tensor
    # The same data for a least-squares solve.
    as_gaussian: Problem

    def mean(self, Ad: Tensor) -> Tensor:
        return torch.add(self.known, Ad, alpha=1 / self.gain).clamp_(min=self.floor)

    def deviance(self, mean: Tensor) -> Tensor:
        y = self.photons
        terms = 2 * self.trust * (mean - y + torch.xlogy(y, y / mean))
        return widened(terms, y.device).sum(1).clamp(min=0)

    def dispersion(self, mean: Tensor) -> Tensor:
        """The misfit's variance over that of photons; 1 for a sample that has none."""
        photons = (self.trust * self.photons).sum(1)
        squares = (self.trust * (self.photons - mean).square()).sum(1)
        return torch.where(photons > 0, squares / safe_divisor(photons), 1)

    def thinned(self, share: float, seed: int) -> tuple["Counts", "Counts"]:
        """The photons dealt at random into two independent measurements; the second gets ``share``.

        Both are scaled up to the whole.
        """
        whole = self.photons.cpu()
        chance = torch.full_like(whole[0], share)
        dealt = torch.stack(
            [torch.binomial(row.round(), chance, generator_for(seed)) for row in whole]
        )
        dealt = (dealt + share * (whole - whole.round())).to(self.photons).clamp(min=0)
        rest = (self.photons - dealt).clamp(min=0)
        return replace(self, photons=rest / (1 - share)), replace(self, photons=dealt / share)

    def per_value(self, totals: Tensor) -> Tensor:
        """Sums that are weighted as the deviance is, as means on the host."""
        return (totals / safe_divisor(self.trust.sum(1))).cpu().double()


def _above_zero(photons: Tensor) -> Tensor:
    above = photons.clamp(min=0)
    if ((above - photons).sum(1) > _MOST_CUT_OFF * above.sum(1)).any():
        warn(
            AccuracyWarning(
                "much of the data lies below the offset, and counts as no photon; if a sky has "
                "been subtracted, give it as the background, and minus it as the offset"
            )
        )
    return above


def counted(noise: Poisson, weighted: Problem, b: Tensor, weights: Any) -> tuple[Problem, Counts]:
    """The problem without its weights, which go to the counts."""
    if weighted.b.is_complex() or weighted.entries_per_value > 1:
        raise ValueError('noise="poisson" needs a real problem')
    layout, operator = weighted.layout, weighted.operator
    b = weighted.data_rows(b.to(weighted.b.dtype)).nan_to_num(0, 0, 0)
    if weights is not None:
        assert isinstance(operator, Scaled)
        operator = operator.parts[0]
    plain, known = Problem(operator, b, layout, None), torch.zeros_like(b)
    if layout.prior is not None:
        known = plain.products().forward(layout.prior).flatten(1)
    offset, background = (
        plain.on_data(getattr(noise, name), name) for name in ("offset", "background")
    )
    if (background < 0).any():
        raise ValueError("background must not be negative")
    weights = plain.on_data(1 if weights is None else weights, "weights")
    photons = _above_zero((b - offset) / noise.gain * (weights != 0))
    floor, dark = (
        _DARKEST * safe_divisor(photons.detach().mean(1, keepdim=True)),
        weights * (offset + background),
    )
    whole = None if weighted.whole_data is None else weighted.whole_data - dark
    as_gaussian = replace(weighted, b=weighted.b - dark, whole_data=whole)
    known = (known + background) / noise.gain
    return plain, Counts(photons, known, weights.square(), noise.gain, floor, as_gaussian)
