"""Solves with counted photons, whose λ and penalty are chosen by cross-validation."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ...core.spaces import scale_of
from ...core.tensors import inner, safe_divisor
from ...objective.penalties.base import Penalty
from ...objective.penalties.roughness import EXPONENTS, Roughness
from ...objective.rules.fixed import Constant, Estimated
from ...objective.rules.thinning import HELD_OUT, cross_validated
from ..engines.driver import Limits, drive
from ..engines.likelihood import LikelihoodEngine, middle_pixel
from ..engines.observer import Observer
from ..gradients.attach import with_gradient_of
from ..gradients.nonsmooth import Effort, StationaryLikelihood
from ..plan import PhotonPlan
from ..result import Report
from .finished import Finished
from .penalized import finished, warn_in_backward_if_moving

# Tolerances while λ is sought, and once it is found.
_ROUGHLY, _SETTLED = 3e-3, 1e-3
# The search for λ begins at this share of the one that least squares suggests.
_OF_LEAST_SQUARES = 0.6
# On the logarithm λ has no unit, and below the first the scores are too level to search from.
# Sharper stars hardly show in the data, so the image does best at a share of the λ that is found.
_LEAST_OF_LOG, _SHARPER = 0.2, 0.8
# Bright features are points if they look this sharp beside a single pixel. Within larger ones the
# logarithm lets noise through, which held-out photons do not show.
_POINT_LIKE = 0.27


class _Choice(NamedTuple):
    """For each sample: the exponent of ``Roughness``, λ, and the best image with its score."""

    q: Tensor
    lam: Tensor
    x: Tensor
    score: Tensor

    def unless(self, wins: Tensor, other: "_Choice") -> "_Choice":
        return _Choice(
            *(
                torch.where(wins.to(own.device).view(-1, *[1] * (own.ndim - 1)), new, own)
                for own, new in zip(self, other, strict=True)
            )
        )


class _Thinning:
    """Fits most of the photons, and scores a fit by the others."""

    def __init__(self, plan: PhotonPlan) -> None:
        self.plan, self.A = plan, plan.products
        self.kept, self.held_out = plan.counts.thinned(HELD_OUT, plan.request.options.seed)

    def _score(self, x: Tensor) -> Tensor:
        return self.held_out.deviance(self.held_out.mean(self.A.forward(x).flatten(1)))

    def _roughness(self, q: Tensor | float) -> Roughness:
        penalty = Roughness(self.plan.problem.operator, q)
        penalty.calibrate(self.plan.one_photon)
        return penalty

    def _search(self, penalty: Penalty, q: float, guess: Tensor, start: Tensor) -> _Choice:
        request = self.plan.request
        objective, steps = replace(request.objective, penalty=penalty), request.options.step_limit

        def attempt(lam: Tensor, start: Tensor) -> tuple[Tensor, Tensor]:
            engine = LikelihoodEngine(objective, self.kept, self.A, Constant(lam), steps, start)
            x = drive(engine, Limits(_ROUGHLY), Observer(self.plan.problem)).x
            return x, self._score(x)

        lam, x = cross_validated(attempt, guess, *attempt(guess, start))
        return _Choice(torch.full_like(x[:, :1], q), lam, x, self._score(x))

    def _rival(self, to: _Choice, q: float) -> _Choice:
        """Its search begins at the λ with which the present image would cost as much."""
        penalty, is_log = self._roughness(q), q == EXPONENTS["log-gradient"]
        ratio = self._roughness(to.q).value(to.x) / safe_divisor(penalty.value(to.x))
        guess = (to.lam * ratio.sqrt().to(to.lam)).clamp(min=_LEAST_OF_LOG * is_log)
        found = self._search(penalty, q, guess, to.x)
        return found._replace(lam=_SHARPER * found.lam) if is_log else found

    def _sharpness(self, x: Tensor) -> Tensor:
        """The Gaussian curvature of the brightest features in the data. A line has none."""
        seen = self.A.normal((x - x.mean(1, keepdim=True)) / scale_of(x)).clamp(min=0)
        u = (seen / scale_of(seen)).view(-1, *self.A.domain.shape)
        across, down = u.diff(2, -1)[..., 1:-1, :], u.diff(2, -2)[..., 1:-1]
        slopes = u[..., 2:] - u[..., :-2]
        mixed, u = (slopes[..., 2:, :] - slopes[..., :-2, :]) / 4, u[..., 1:-1, 1:-1]
        curvature = (across * down - mixed.square()).clamp(min=0).sqrt()
        return inner(u**3, curvature) / safe_divisor(inner(u**3, u))

    def _shows_points(self, x: Tensor) -> Tensor:
        of_a_point = self._sharpness(middle_pixel(x, self.A.domain.shape))
        return self._sharpness(x) > _POINT_LIKE * of_a_point

    def choose(self, first: Finished) -> tuple[Penalty, _Choice, Tensor]:
        """The best penalty with what its search found, and λ for the request's own penalty."""
        request, counts = self.plan.request, self.plan.counts
        # Near the data, the deviance is the squared residual over this variance.
        variance = counts.gain**2 * counts.per_value((counts.trust * counts.photons).sum(1))
        guess = _OF_LEAST_SQUARES * first.outcome.lam / safe_divisor(variance).sqrt()
        start = first.outcome.x if request.start is None else request.start
        if isinstance(given := request.objective.penalty, Roughness):
            # The pilot has had the gradient in its place.
            best = self._rival(self._search(self._roughness(1), 1, guess, start), float(given.q))
            return given, best, best.lam
        best = own = self._search(given, 1, guess, start)
        if not request.may_choose_penalty:
            return given, best, best.lam
        root = self._rival(best, EXPONENTS["sqrt-gradient"])
        best = best.unless(root.score < best.score, root)
        if (has_points := self._shows_points(best.x)).any():
            log = self._rival(best, EXPONENTS["log-gradient"])
            best = best.unless(has_points & (log.score < best.score), log)
        return given if (best.q == 1).all() else self._roughness(best.q), best, own.lam


def _names(q: Tensor) -> tuple[str, ...]:
    return tuple(
        min(EXPONENTS, key=lambda name: abs(EXPONENTS[name] - v)) for v in q[:, 0].tolist()
    )


def run_with_photons(plan: PhotonPlan, first: Finished | None, observer: Observer) -> Finished:
    """``first`` is the plan's pilot, carried out. An automatic λ counts as a constant."""
    request, counts, report = plan.request, plan.counts, Report(engine="likelihood")
    objective, chooser, start, limits = request.objective, plan.chooser, request.start, plan.limits
    own_lam = None
    with torch.no_grad():
        if first is not None:
            penalty, best, own_lam = _Thinning(plan).choose(first)
            objective, chooser = replace(objective, penalty=penalty), Estimated(best.lam)
            start, report = best.x, replace(report, pilot=first.report)
            if request.may_choose_penalty:
                lams = tuple(best.lam.tolist())
                report = replace(report, penalties=_names(best.q), penalty_lams=lams)
            limits = replace(limits, tol=_SETTLED if limits.tol is None else limits.tol)
        steps = request.options.step_limit
        engine = LikelihoodEngine(objective, counts, plan.products, chooser, steps, start)
        outcome = drive(engine, limits, observer)
    d, lam = outcome.x, outcome.lam
    if plan.is_differentiated:
        found = objective, d, lam, engine.final_smoothing(), Effort(steps, limits.tol)
        lam = with_gradient_of(lam, plan.given) if request.rule.is_fixed else lam
        d = StationaryLikelihood(counts, *found).rows_at(lam)
        warn_in_backward_if_moving(d, outcome, _SETTLED)
    # A caller may pass the result's λ to the same call, which then chooses no other penalty.
    return finished(plan, outcome, d, lam if own_lam is None else own_lam, report)
