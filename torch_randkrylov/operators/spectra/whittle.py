"""Fits power = Σ gain · exp(features · parameters) to a spectrum, by Whittle's likelihood."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

_LONGEST_STEP = 2.0
# The gain that a step must promise, and that while the misfit is above the goal.
_SETTLED, _SETTLED_IN_VAIN = 1e-3, 0.1


class Term(NamedTuple):
    """One source of power. Its parameters have bounds, and a Gaussian prior about their start."""

    features: np.ndarray
    start: Sequence[float]
    low: Sequence[float]
    high: Sequence[float]
    precision: np.ndarray


class Fit(NamedTuple):
    """For each gain: the deviance with the prior's cost, the parameters, and each term's power."""

    misfit: np.ndarray
    parameters: np.ndarray
    powers: list[np.ndarray]

    def best(self) -> "Fit":
        row = [self.misfit.argmin()]
        return Fit(self.misfit[row], self.parameters[row], [power[row] for power in self.powers])


def fit_spectrum(
    power: np.ndarray,
    counts: np.ndarray,
    gains: np.ndarray,
    terms: Sequence[Term],
    steps: int,
    start: np.ndarray | None = None,
    goal: float = np.inf,
) -> Fit:
    """Damped Fisher scoring, for each row of ``gains`` at once. They multiply the first term.

    ``counts`` says how many independent values each entry of ``power`` is worth. A fit whose
    misfit stays above ``goal`` is of no use, and is not polished.
    """
    centre, low, high = (np.concatenate([t[i] for t in terms], dtype=float) for i in (1, 2, 3))
    ends = np.cumsum([len(term.start) for term in terms])
    spans = [slice(end - len(term.start), end) for term, end in zip(terms, ends, strict=True)]
    precision, unit = np.zeros((len(centre),) * 2), np.eye(len(centre))
    for term, span in zip(terms, spans, strict=True):
        precision[span, span] = term.precision
    features = np.concatenate([term.features for term in terms]).astype(power.dtype)

    def evaluated(parameters: np.ndarray) -> Fit:
        rounded = parameters.astype(power.dtype)
        powers = [np.exp((rounded[:, span] @ features[span]).clip(-60, 60)) for span in spans]
        powers[0] *= gains
        ratio = power / sum(powers)
        offset = parameters - centre
        cost = ((offset @ precision) * offset).sum(1) / 2
        return Fit((ratio - 1 - np.log(ratio)) @ counts + cost, parameters, powers)

    start = centre if start is None else start
    best = evaluated(np.broadcast_to(start, (len(gains), len(centre))).copy())
    damping = np.full(len(gains), 1e-3)
    for _ in range(steps):
        total = sum(best.powers)
        slopes = np.concatenate(
            [(p / total)[:, None] * features[s] for p, s in zip(best.powers, spans, strict=True)], 1
        )
        score = (slopes @ (counts * (power / total - 1))[..., None])[..., 0]
        score = score - (best.parameters - centre) @ precision
        fisher = (slopes * counts) @ slopes.swapaxes(1, 2) + precision
        is_free = np.where(score < 0, best.parameters > low, best.parameters < high)
        fisher = np.where(is_free[:, None] & is_free[..., None], fisher, 0)
        fisher += (damping[:, None, None] * (fisher + 1) + 1e-3) * unit
        step = np.linalg.solve(fisher, (score * is_free)[..., None])[..., 0]
        settled = np.where(best.misfit > goal, _SETTLED_IN_VAIN, _SETTLED)
        if ((step * score).sum(1) < settled).all():
            break
        step /= np.maximum(np.abs(step).max(1, keepdims=True) / _LONGEST_STEP, 1)
        trial = evaluated((best.parameters + step).clip(low, high))
        is_better = trial.misfit < best.misfit
        damping *= np.where(is_better, 0.3, 10)
        for kept, new in zip([*best[:2], *best.powers], [*trial[:2], *trial.powers], strict=True):
            kept[is_better] = new[is_better]
    return best
