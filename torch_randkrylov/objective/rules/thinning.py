"""λ by cross-validation: it is to predict data that is held out, such as a share of the photons."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

HELD_OUT = 0.15
# The search takes steps in log λ, which grow while it finds no minimum.
_STRIDE, _GROWTH, _MOST_TRIES = math.log(2) / 2, 1.25, 8


class _Search:
    """For one sample, in the logarithm of λ over the first one."""

    def __init__(self, score: float, least: float) -> None:
        self.scores, self.least = {0.0: score}, least

    @property
    def best(self) -> float:
        return min(self.scores, key=self.scores.__getitem__)

    def next(self) -> float | None:
        tried = sorted(self.scores)
        stride = _STRIDE * _GROWTH ** max(len(tried) - 2, 0)
        if self.best == tried[0]:
            return tried[0] - stride if tried[0] > self.least + _STRIDE / 2 else None
        return tried[-1] + stride if self.best == tried[-1] else None

    def minimum(self) -> float:
        tried = sorted(self.scores)
        if self.best in (tried[0], tried[-1]):
            return self.best
        around = tried[tried.index(self.best) - 1 :][:3]
        curvature, slope, _ = np.polyfit(around, [self.scores[each] for each in around], 2)
        return (
            float(np.clip(-slope / (2 * curvature), around[0], around[2]))
            if curvature > 0
            else self.best
        )


def cross_validated(
    attempt: Callable[[Tensor, Tensor], tuple[Tensor, Tensor]],
    guess: Tensor,
    start: Tensor,
    scores: Tensor,
    least: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """λ, and the image that did best. ``attempt(lam, start)`` gives images and their scores.

    ``start`` and ``scores`` are what it gave at ``guess``. The search ends at ``least``.
    """
    ends = torch.full_like(guess, -math.inf) if least is None else (least / guess).log()
    searches = list(map(_Search, scores.tolist(), ends.tolist()))
    for _ in range(_MOST_TRIES):
        wanted = [search.next() for search in searches]
        if all(each is None for each in wanted):
            break
        factors = guess.new_tensor([math.exp(each or 0) for each in wanted])
        x, scores = attempt(guess * factors, start)
        for search, point, score in zip(searches, wanted, scores.tolist(), strict=True):
            if point is not None:
                search.scores[point] = score
        is_best = [search.best == point for search, point in zip(searches, wanted, strict=True)]
        start = torch.where(torch.tensor(is_best, device=x.device)[:, None], x, start)
    return guess * guess.new_tensor([math.exp(search.minimum()) for search in searches]), start
