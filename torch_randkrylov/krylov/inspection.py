"""What the host finds when it looks at a block of steps."""

import math

import numpy as np
import torch
from torch import Tensor

from .factors import (
    cholesky_of,
    column_norms,
    first_true,
    identity,
    in_new_bases,
    triangular_inverse,
)
from .side import Side

# In units of epsilon: a new vector this small against ‖A‖ is rounding error.
_BREAKDOWN = 20
# Limits on the column norms of a triangular factor and of its inverse. Past the first a basis is
# too ill-conditioned for the exact finish; past the second the sketched metric has collapsed.
_WORST_BASIS = 10
_WORST_METRIC = 100


def _stretch(triangle: Tensor) -> Tensor:
    """How much each leading block lengthens or shortens its last direction; NaN counts as ∞."""
    both = torch.maximum(column_norms(triangle), column_norms(triangular_inverse(triangle)))
    return both.nan_to_num(torch.inf)


def _new_lengths(side: Side) -> Tensor:
    return side.coefficients.diagonal(dim1=1, dim2=2).abs() * side.true_lengths()


def vectors_before_breakdown(
    sides: list[Side], start: int, eps: float, fully_orthogonal: bool
) -> np.ndarray:
    """For each side and sample, how many vectors precede the first new one that vanished."""
    # Columns of the size of ‖A‖, in the order in which they were made.
    reach = torch.stack([column_norms(side.coefficients.triu(1)) for side in sides], 2)
    lengths = torch.stack([_new_lengths(side) for side in sides], 2).flatten(1)
    earlier = lengths.roll(1, 1)
    earlier[:, :2] = 0
    norm_of_a = torch.maximum(reach.flatten(1), earlier).cummax(1).values
    vanished = (lengths <= _BREAKDOWN * eps * norm_of_a) & norm_of_a.isfinite()
    if fully_orthogonal:
        for number, side in enumerate(sides):
            vanished[:, len(sides) * side.space.dimension + number :] = True
    vanished[:, : len(sides) * start] = False
    numbers = np.arange(len(sides))[:, None]
    return (first_true(vanished).numpy() + len(sides) - 1 - numbers) // len(sides)


def worst_deviation(sides: list[Side], valid: np.ndarray, running: np.ndarray) -> float:
    """The worst that the sides' watches show of the running samples."""
    worst = 0.0
    for side, counts in zip(sides, valid, strict=True):
        if side.watch is not None:
            counted = (np.arange(side.count) < counts[:, None]) & running[:, None]
            deviation = side.watch.deviation.nan_to_num(math.inf).numpy()
            worst = max(worst, deviation[counted].max(initial=0))
    return worst


def vectors_before_degrading(
    sides: list[Side], valid: np.ndarray, running: np.ndarray, start: int
) -> tuple[int, float]:
    """How many vectors are good in every running sample, and the new ones' worst loss."""
    good, loss = sides[0].count, 0.0
    for side, counts in zip(sides, valid, strict=True):
        usable = first_true(~side.coefficients.isfinite().all(1))
        if side.gram is not None:
            factor, factored = cholesky_of(side.gram.matrix, torch.from_numpy(counts))
            skewed = first_true(_stretch(factor) > _WORST_BASIS)
            usable = torch.minimum(usable, torch.minimum(factored, skewed))
            loss = max(loss, column_norms(factor.triu(1)).numpy()[running, start:].max())
        degraded = running & (usable.numpy() < counts)
        good = int(usable.numpy()[degraded].min(initial=good))
    return good, loss


def vectors_resolved(sides: list[Side], valid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each sample, how many vectors the sketches tell apart, and their worst stretch."""
    resolved, worst = np.full(valid.shape[1], sides[0].count), np.ones(valid.shape[1])
    for side, counts in zip(sides, valid, strict=True):
        assert side.sketched_gram is not None
        factor, factored = cholesky_of(side.sketched_gram.matrix, torch.from_numpy(counts))
        true = None if side.gram is None else cholesky_of(side.gram.matrix, factored)[0]
        stretch = _stretch(in_new_bases(factor, None, true))
        usable = torch.minimum(factored, first_true(stretch > _WORST_METRIC)).numpy()
        resolved = np.where(usable < counts, np.minimum(resolved, usable), resolved)
        worst = np.maximum(worst, stretch.numpy().max(1))
    return resolved, worst


def stretches(side: Side, count: int) -> tuple[Tensor, Tensor]:
    """The least and the greatest factor by which the sketch changes a length in the span."""
    count = min(count, side.sketches.count)
    gram = side.sketches.gram()[:, :count, :count].cpu().to(side.coefficients)
    if (true := side.triangle(side.gram)) is not None:
        gram = in_new_bases(in_new_bases(gram.nan_to_num(0, 0, 0), None, true).mH, None, true)
    is_usable = torch.from_numpy(np.arange(count) < side.usable[:, None])
    gram = torch.where(is_usable[:, None] & is_usable[..., None], gram, identity(count, gram))
    rounding = _BREAKDOWN * torch.finfo(side.last.dtype).eps
    factors = torch.linalg.eigvalsh(gram).clamp(min=rounding).sqrt()
    return factors[:, 0], factors[:, -1]
