"""Solves of counted photons."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ...core.tensors import safe_divisor
from ...objective.poisson import Counts
from ...objective.rules.base import Chooser
from ...objective.rules.fixed import Constant, Estimated
from ...objective.rules.thinning import HELD_OUT, cross_validated
from ..engines.driver import Limits, drive
from ..engines.likelihood import LikelihoodEngine
from ..engines.observer import Observer
from ..plan import PhotonPlan
from ..result import Report
from .finished import Finished

# Tolerances with counted photons: while λ is sought, and once it is found.
_ROUGHLY, _SETTLED = 3e-3, 1e-3


@torch.no_grad()
def run_with_photons(plan: PhotonPlan, first: Finished | None, observer: Observer) -> Finished:
    """``first`` is the plan's pilot, carried out."""
    request, counts, report = plan.request, plan.counts, Report(engine="likelihood")
    chooser, start, limits = plan.chooser, request.start, plan.limits

    def engine(counts: Counts, chooser: Chooser, start: Tensor | None) -> LikelihoodEngine:
        steps = request.options.step_limit
        return LikelihoodEngine(request.objective, counts, plan.products, chooser, steps, start)

    if first is not None:
        kept, held_out = counts.thinned(HELD_OUT, request.options.seed)
        unwatched = Observer(plan.problem)

        def attempt(lam: Tensor, start: Tensor) -> tuple[Tensor, Tensor]:
            x = drive(engine(kept, Constant(lam), start), Limits(_ROUGHLY), unwatched).x
            return x, held_out.deviance(held_out.mean(plan.products.forward(x).flatten(1)))

        # Near the data, the deviance is the squared residual over this variance.
        variance = counts.gain**2 * counts.per_value((counts.trust * counts.photons).sum(1))
        guess = first.outcome.lam / safe_divisor(variance).sqrt()
        lam, start = cross_validated(attempt, guess, first.outcome.x if start is None else start)
        chooser, report = Estimated(lam), replace(report, pilot=first.report)
        limits = replace(limits, tol=_SETTLED if limits.tol is None else limits.tol)
    outcome = drive(engine(counts, chooser, start), limits, observer)
    x = plan.problem.layout.image(outcome.x)
    return Finished(outcome, x, outcome.lam, report, np.zeros_like(outcome.steps))
