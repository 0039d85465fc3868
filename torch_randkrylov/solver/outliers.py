"""Readings that the model cannot explain get no weight.

An outlier spreads into the fit around it, and a sharp feature leaves a large residual too. So the
worst readings are first left out on suspicion, and stay out only if the fit without them then
explains their neighbours and still misses them.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core.tensors import MEDIAN_OF_NORMAL, as_tensor, working_dtype
from ..core.warnings import recording, warn
from ..objective.poisson import Poisson
from ..operators.base import LinearOperator
from .result import Result

# In standard deviations of the noise, and of the neighbours' errors.
FAR = 7.0
# A suspect's error is at least this share of the greatest nearby.
_PEAK = 0.5
# For a model that is only roughly right, an error counts from this share of the data's deviation.
_HARMLESS = 0.05
_MOST_ROUNDS, _ENOUGH = 8, 1 << 13

Fit = Callable[[Tensor | None], Result]


def _around(values: Tensor, reach: tuple[int, ...], join: Any, outside: float = 0) -> Tensor:
    """Joins each value with those within ``reach`` along each of the last dimensions."""
    for dim, n in enumerate(reach, -len(reach)):
        padded, length = (
            F.pad(values, (0, 0) * (-1 - dim) + (n, n), value=outside),
            values.shape[dim],
        )
        values = padded.narrow(dim, 0, length)
        for start in range(1, 2 * n + 1):
            values = join(values, padded.narrow(dim, start, length))
    return values


def _peaks(sizes: Tensor, dims: int) -> Tensor:
    return _around(sizes, (2,) * min(dims, 3), torch.maximum)


def _extremes(values: Tensor, counts: Tensor, reach: tuple[int, ...]) -> tuple[Tensor, Tensor]:
    """The least and the greatest of the neighbours that count; ∞ and −∞ where there are none."""
    low, high = (
        _around(each.masked_fill(~counts, -math.inf), reach, torch.maximum, -math.inf)
        for each in (-values, values)
    )
    return -low, high


def _some(values: Tensor, dims: int) -> Tensor:
    """Enough of each sample's values for a quantile."""
    return values.flatten(-dims)[..., :: math.prod(values.shape[-dims:]) // _ENOUGH | 1]


def _typical(sizes: Tensor, counts: Tensor, dims: int) -> Tensor:
    """The standard deviation in each sample, from the median of some of the sizes that count."""
    sizes, counts = _some(sizes, dims), _some(counts, dims)
    median = sizes.masked_fill(~counts, torch.nan).nanmedian(-1).values.nan_to_num()
    return (median / MEDIAN_OF_NORMAL)[(..., *[None] * dims)]


def filled_in(data: Tensor, is_known: Tensor) -> Tensor:
    """Images with the mean of the nearest known pixels in their gaps, or else that of all."""
    data, known = torch.where(is_known, data, 0), is_known.to(data.real.dtype)
    sums, counts = (_around(each, (2, 2), torch.add) for each in (data, known))
    nearby = torch.where(
        counts > 0, sums / counts.clamp(min=1), data.sum() / known.sum().clamp(min=1)
    )
    return torch.where(is_known, data, nearby)


def weights_without(outliers: Tensor | None, weights: Any, b: Tensor) -> Any:
    if outliers is None:
        return weights
    given = 1 if weights is None else as_tensor(weights, "weights").to(b.device)
    return given * (~outliers).to(working_dtype(b.real.dtype))


class Readings:
    """``data`` has ``dims`` dimensions after its batch, and neighbours within ``reach``.

    Where the model is only roughly right, it may be off by as much as the data varies nearby. An
    outlier must then lie beyond its neighbours by ``margin`` times their range.
    """

    def __init__(
        self, data: Tensor, usable: Tensor, dims: int, reach: tuple[int, ...], margin: float
    ) -> None:
        self.data, self.usable, self.dims, self.reach = data, usable, dims, reach
        self.margin = margin

    def far(self, misfit: Tensor, scaled: Tensor, least_noise: float = 0) -> Tensor:
        """``misfit`` is the size of each error, and ``scaled`` that over the reading's noise."""
        noise = _typical(scaled, self.usable, self.dims).clamp(min=least_noise)
        if not (far := (scaled > FAR * noise) & self.usable).any():
            return far
        some, unit = _some(self.data, self.dims), (..., *[None] * self.dims)
        least = 100 * torch.finfo(some.dtype).eps * some.abs().amax(-1)
        if self.margin:
            ends = (some.kthvalue(1 + int(q * some.shape[-1])).values for q in (0.98, 0.02))
            least = least.maximum(_HARMLESS / 4 * torch.sub(*ends))
        return far & (misfit > least[unit])

    def _stands_out(self, others: Tensor) -> Tensor:
        low, high = _extremes(self.data, others, self.reach)
        return (self.data - high).maximum(low - self.data) > self.margin * (high - low).clamp(min=0)

    def suspects(self, far: Tensor, misfit: Tensor, model: Tensor, rejected: Tensor) -> Tensor:
        sizes = misfit * (others := self.usable & ~rejected)
        found = far & others & (sizes >= _PEAK * _peaks(sizes, self.dims))
        if self.margin:
            low, high = _extremes(model, self.usable, self.reach)
            found &= misfit > _PEAK * (high - low)
            found &= self._stands_out(others & ~found)
        return found

    def confirmed(self, misfit: Tensor, scaled: Tensor, doubted: Tensor) -> Tensor:
        """Those of the ``doubted`` readings whose errors stand out from the others' nearby."""
        others, unit = self.usable & ~doubted, scaled.max().clamp(min=1e-30)
        count = _around(others.to(scaled.dtype), self.reach, torch.add).clamp(min=1)
        nearby = (_around((scaled * others / unit).square(), self.reach, torch.add) / count).sqrt()
        found = doubted & (scaled > FAR * nearby * unit)
        if self.margin:
            found &= self._stands_out(others)
        return found


class _Judge:
    """Judges each fit, and says which readings the next is to leave out."""

    def __init__(
        self,
        A: LinearOperator,
        b: Tensor,
        weights: Any,
        photons: Poisson | None,
        first: Result,
        margin: float,
    ) -> None:
        self.A, self.photons, dims = A, photons, len(A.out_shape)
        given = as_tensor(1.0 if weights is None else weights, "weights").detach()
        self.weights = given.to(b.device, first.x.real.dtype).abs()
        if (sampled := A.sampling_mask()) is not None:
            self.weights = self.weights * (sampled != 0)
        usable = (self.weights != 0).expand(*first.lam.shape, *A.out_shape)
        self.b = torch.where(usable, b.detach(), 0).to(torch.promote_types(b.dtype, first.x.dtype))
        self.readings = Readings(self.b.real, usable, dims, (2, 2) if dims > 1 else (12,), margin)

    @torch.no_grad()
    def verdict(self, result: Result, rejected: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Where the fit is far off, which of the ``rejected`` stay so, and the new suspects."""
        model, factors, readings = self.A(result.x), self.weights, self.readings
        if self.photons is not None:
            model, deviation = self.photons.moments(model)
            factors = readings.usable / deviation
        scaled = (misfit := (model - self.b).abs()) * factors
        if not (far := readings.far(misfit, scaled, float(self.photons is not None))).any():
            return far, far, far
        new = readings.suspects(far, misfit, model.real, rejected)
        if not (doubted := rejected | new).any():
            return far, new, new
        return far, readings.confirmed(misfit, scaled, doubted) & rejected & far, new


def without_outliers(
    fit: Fit,
    A: LinearOperator,
    b: Tensor,
    weights: Any = None,
    photons: Poisson | None = None,
    *,
    margin: float = 0.0,
    known_bad: Callable[[Tensor], Tensor] | None = None,
) -> Result:
    """The result of ``fit(outliers)``, which solves with no weight on them, and has them too.

    ``margin`` is as in ``Readings``. ``known_bad`` is shown where the first
    fit is far off, and names readings that are to stay out.
    """

    def fitted(outliers: Tensor | None) -> tuple[Result, list[Warning]]:
        # What a fit warns of counts only if that fit stands.
        with recording(caught := list[Warning]()):
            return fit(outliers), caught

    first = last = fitted(None)
    judge = _Judge(A, b, weights, photons, first[0], margin)
    tried = [kept_out := torch.zeros_like(judge.readings.usable)]
    while True:
        far, stay, new = judge.verdict(last[0], tried[-1])
        if known_bad and len(tried) == 1 and far.any():
            kept_out = known_bad(far)
        found = kept_out | stay | new
        # Suspects that have been cleared before are not tried again.
        if is_last := len(tried) > _MOST_ROUNDS or any(torch.equal(found, t) for t in tried[:-1]):
            found = kept_out | stay
        if torch.equal(found, tried[-1]):
            break
        last = fitted(found) if found.any() else first
        tried.append(found)
        if is_last or last is first:
            break
    for each in last[1]:
        warn(each)
    return dataclasses.replace(last[0], outliers=found)
