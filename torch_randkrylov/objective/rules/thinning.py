"""λ for counted photons, by cross-validation: it is to predict a share of them that is held out."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

HELD_OUT = 0.15
# Over the λ that least squares suggests: where the search begins. It takes steps in log λ, which
# grow while it finds no minimum.
_FIRST, _STRIDE, _GROWTH, _MOST_TRIES = 0.6, math.log(2) / 2, 1.25, 9


class _Search:
    """For one sample."""

    def __init__(self) -> None:
        self.scores: dict[float, float] = {}

    @property
    def best(self) -> float:
        return min(self.scores, key=self.scores.__getitem__)

    def next(self) -> float | None:
        tried = sorted(self.scores)
        if not tried:
            return math.log(_FIRST)
        stride = _STRIDE * _GROWTH ** max(len(tried) - 2, 0)
        if self.best == tried[0]:
            return tried[0] - stride
        return tried[-1] + stride if self.best == tried[-1] else None

    def minimum(self) -> float:
        if self.next() is not None:
            return self.best
        tried = sorted(self.scores)
        around = tried[tried.index(self.best) - 1 :][:3]
        curvature, slope, _ = np.polyfit(around, [self.scores[each] for each in around], 2)
        return (
            float(np.clip(-slope / (2 * curvature), around[0], around[2]))
            if curvature > 0
            else self.best
        )


def cross_validated(
    attempt: Callable[[Tensor, Tensor], tuple[Tensor, Tensor]], guess: Tensor, start: Tensor
) -> tuple[Tensor, Tensor]:
    """λ, and the image that did best. ``attempt(lam, start)`` gives images and their scores."""
    searches = [_Search() for _ in guess]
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
