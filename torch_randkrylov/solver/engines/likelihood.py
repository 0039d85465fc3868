"""IRLS for counted photons.

Its first direction is the step of Richardson and Lucy, damped by the penalty's curvature. The small
system has the likelihood's own curvature, and the true objective decides how far a move goes.
"""

import functools
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ...core.tensors import Shape, inner, safe_divisor
from ...objective.objective import Objective
from ...objective.penalties.base import LocalModel
from ...objective.poisson import Counts
from ...objective.rules.base import Chooser
from ...operators.boundaries import window
from ...operators.products import Products
from .irls import Direction, IRLSEngine
from .subspace import gram_of

# Shares of a move that are tried.
_LENGTHS = (1.0, 0.4, 0.1, 0.01)
# Of the image: a move this small would not have mattered at its full length either.
_IDLE = 1e-3
# A pixel moves as if it held at least this share of the mean, so that a zero can come back.
_FAINTEST = 0.01
# The misfit's variance over that of photons.
_LEAST_SCATTER, _MOST_SCATTER = 0.1, 2


def middle_pixel(like: Tensor, shape: Shape) -> Tensor:
    """Rows with a single 1, in the middle of the image."""
    point = torch.zeros_like(like).view(-1, *shape)
    point[window([n // 2 for n in shape], [1] * len(shape))].fill_(1)
    return point.flatten(1)


class LikelihoodEngine(IRLSEngine):
    def __init__(
        self,
        objective: Objective,
        counts: Counts,
        A: Products,
        chooser: Chooser,
        last_step: int,
        start: Tensor | None,
    ) -> None:
        self.counts, lower, trust = counts, objective.lower_bound(), counts.trust
        assert lower is not None
        self.sensitivity = A.adjoint(trust).flatten(1)
        self.sensitivity = self.sensitivity.clamp(min=0) / counts.gain
        total = (trust * counts.photons).sum(1, keepdim=True)
        level = total / safe_divisor(self.sensitivity.sum(1, keepdim=True))
        self.faintest = _FAINTEST * safe_divisor(level)
        flat = (level + lower).expand(-1, A.domain.length)
        start = flat if start is None else start.detach().maximum(lower + _FAINTEST * level)
        super().__init__(objective, A, chooser, last_step, start)
        self._was_cut = torch.zeros_like(self.is_trivial)

    def is_answered_by_the_prior(self) -> Tensor:
        assert self.lower is not None
        return (self.counts.photons == 0).all(1) & (self.lower == 0).all(1)

    def confirms(self, samples: np.ndarray) -> np.ndarray:
        """A small change means nothing if the moves were cut far short."""
        was_cut, self._was_cut = self._was_cut, torch.zeros_like(self._was_cut)
        return samples[~was_cut.cpu().numpy()[samples]] if len(samples) else samples

    def residual(self) -> Tensor:
        return self.counts.deviance(self.mean).sqrt()

    def accuracy_warning(self) -> str | None:
        if not self.chooser.is_estimate:
            return None
        counts = self.counts
        # A few photons in the dark leave little deviance, so that serves only the upper limit.
        most = float(counts.per_value(counts.deviance(self.mean)).max())
        least = float(counts.dispersion(self.mean).min())
        if most > _MOST_SCATTER:
            found = f"{most:.0f} times as much as photons do, so λ is too small"
        elif least < _LEAST_SCATTER:
            found = f"only {least:.2g} times as much as photons do, so λ cannot be relied on"
        else:
            return None
        return f"the data scatters {found}; check the gain, the offset and the operator"

    def _fit(self, move: Direction | None) -> None:
        counts = self.counts
        self.mean = counts.mean(self.point.Ax)
        self.ratio = counts.photons / self.mean
        self.misfit = (self.ratio - 1).mul_(counts.trust / counts.gain)

    def _preconditioner(self, weights: Tensor | None, shift: Tensor) -> Tensor:
        assert self.lower is not None
        diagonal = self.sensitivity / (self.point.x - self.lower + self.faintest)
        if weights is not None and (curvature := self.penalty.curvature(weights)) is not None:
            planes = diagonal.unflatten(1, (-1, curvature.diagonal.shape[2]))
            diagonal = (planes + shift[..., None] * curvature.diagonal).flatten(1)
        elif weights is None:
            diagonal = diagonal + shift * self._roughness
        return safe_divisor(diagonal).reciprocal_()[:, None]

    @functools.cached_property
    def _roughness(self) -> Tensor:
        """A diagonal entry of LᴴL, from the middle of the image."""
        point = middle_pixel(self.point.x, self.A.domain.shape)
        return inner(spread := self.L.forward(point), spread)[:, None]

    def _gram_of_fit(self, space: list[Direction]) -> Tensor:
        curvature = (self.ratio / self.mean).mul_(self.counts.trust / self.counts.gain**2)
        products = [each.Ax for each in space]
        return gram_of(
            [*products, self.misfit], [*(curvature * each for each in products), self.misfit]
        )

    def _penalty_along(self, move: Tensor, model: LocalModel) -> Callable[[float], Tensor]:
        """By how much a share of the move raises the penalty, or its quadratic bound."""
        if (growth := model.growth) is not None:
            return lambda length: growth(length * move)
        bounded = model.apply(move)
        slope, curvature = 2 * inner(bounded, self.point.Lx), inner(bounded, move)
        return lambda length: length * (slope + length * curvature)

    def _feasible(self, move: Tensor, lower: Tensor, model: LocalModel) -> Direction:
        cut, counts = self._direction(torch.maximum(move, lower - self.point.x)), self.counts
        shift, growth = self.lam.square().to(self.b), cut.Ax / (counts.gain * self.mean)
        slope, of_penalty = -inner(cut.Ax, self.misfit), self._penalty_along(cut.Lx, model)
        changes = [torch.zeros_like(slope)]
        for length in _LENGTHS:
            # What the likelihood adds to its tangent; in this form no digits cancel.
            step = (length * growth).clamp_(min=-1 + self.eps)
            excess = inner(step.sub_(step.log1p()), counts.trust * counts.photons)
            changes.append(length * slope + excess + shift / 2 * of_penalty(length))
        best = torch.stack(changes).argmin(0)
        lengths = [torch.full_like(slope, length) for length in (0, *_LENGTHS)]
        if model.growth is not None:
            self._was_cut |= (best > 2) & (cut.x.norm(dim=1) > _IDLE * self.point.x.norm(dim=1))
        return cut.times(torch.stack(lengths).gather(0, best[None])[0])
