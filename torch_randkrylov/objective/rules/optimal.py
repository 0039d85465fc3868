"""The λ of least error, for experiments that know the truth."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ...krylov.methods.projected import Projected
from ...krylov.process import KrylovProcess
from .base import Chooser, Context, Rule
from .search import LARGEST, SMALLEST, minimize


def optimal_lam(projected: Projected, truth: Tensor, to_true: Tensor | None = None) -> Tensor:
    """``truth`` holds x_true's coordinates in the basis that ``to_true`` leads to."""
    vectors = projected.spectrum.vectors
    if to_true is not None:
        vectors = to_true.to(vectors) @ vectors

    def error(lams: Tensor) -> Tensor:
        return (vectors @ projected.filtered(lams) - truth[..., None]).abs().square().sum(1)

    return minimize(error, SMALLEST * projected.lam_scale, LARGEST * projected.lam_scale)


class ClosestToTruth(Chooser):
    def __init__(self, truth: Tensor) -> None:
        self.truth = truth

    def observe(self, process: KrylovProcess) -> None:
        process.measure_true_norms([process.V])
        factors = process.factors()
        dots = process.V.space.total(process.V.basis.dots(self.truth)).cpu().to(factors.M)
        self.coordinates, self.to_true = dots, factors.image_to_true
        if factors.stored_to_true is not None:
            lower = factors.stored_to_true.mH
            solved = torch.linalg.solve_triangular(lower, dots[..., None], upper=False)
            self.coordinates = solved[..., 0]

    def choose(self, projected: Projected, samples: np.ndarray) -> Tensor:
        k = projected.steps
        to_true = None if self.to_true is None else self.to_true[:, :k, :k][samples]
        return optimal_lam(projected, self.coordinates[samples, :k], to_true)

    def close(self) -> None:
        self.truth = self.truth.new_empty(0)


@dataclass(frozen=True, eq=False)
class Optimal(Rule):
    """Choose the λ that brings x closest to ``x_true``: the yardstick for the other rules.

    Args:
        x_true: the truth, ``(*batch, *A.in_shape)``. λ minimizes ‖x − x_true‖ for each sample.

    >>> import torch, torch_randkrylov as rk
    >>> round(rk.solve(torch.eye(4), torch.ones(4), lam=Optimal(torch.ones(4) / 2)).lam.item(), 2)
    1.0
    """

    x_true: Tensor
    survives_restarts = False

    def chooser(self, context: Context) -> Chooser:
        return ClosestToTruth(context.problem.image_rows(self.x_true, "x_true").detach())

    def known_truth(self) -> Tensor:
        return self.x_true

    def with_images(self, convert: Callable[[Tensor, str], Tensor]) -> Rule:
        return Optimal(convert(self.x_true, "x_true"))
