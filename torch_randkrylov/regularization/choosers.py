"""A rule bound to one solve: it gives λ for any step and any samples of the batch."""

import numpy as np
import torch
from torch import Tensor

from ..krylov.process import KrylovProcess
from .projected import Projected
from .rules import discrepancy_lam, gcv_lam, optimal_lam, stationary_weight


class Chooser:
    # The batch size of a Krylov process of its own, whose bases take memory too.
    probe_rows = 0

    def observe(self, process: KrylovProcess) -> None:
        """Called after each block of steps."""

    def choose(self, problem: Projected, samples: np.ndarray) -> Tensor:
        raise NotImplementedError

    def before_first_step(self, batch: int) -> Tensor:
        """The λ reported for a sample that needed no step."""
        return torch.zeros(batch, dtype=torch.float64, device="cpu")

    def noise_level(self, steps: np.ndarray) -> Tensor | None:
        """The noise's standard deviation at each sample's step, if the rule estimates it."""
        return None

    def close(self) -> None:
        """Let go of everything that is as large as an image."""


class Fixed(Chooser):
    def __init__(self, lam: Tensor) -> None:
        self.lam = lam

    def choose(self, problem: Projected, samples: np.ndarray) -> Tensor:
        return self.lam[samples]

    def before_first_step(self, batch: int) -> Tensor:
        return self.lam.clone()


class MatchResidual(Chooser):
    """The λ that gives this residual norm, but no less than ``least``."""

    def __init__(self, residual_norm: Tensor, least: Tensor | None = None) -> None:
        self.residual_norm = residual_norm
        self.least = torch.zeros_like(residual_norm) if least is None else least

    def choose(self, problem: Projected, samples: np.ndarray) -> Tensor:
        return discrepancy_lam(problem, self.residual_norm[samples]).maximum(self.least[samples])


class CrossValidation(Chooser):
    """GCV with the given weight, or with the mean of each step's stationary weight."""

    def __init__(self, weight: float | None) -> None:
        self.weight = weight
        # The first step counts as weight 0.
        self.sums: dict[int, list[float]] = {}

    def choose(self, problem: Projected, samples: np.ndarray) -> Tensor:
        if self.weight is not None:
            return gcv_lam(problem, self.weight)
        sums = [self.sums.setdefault(sample, [0.0]) for sample in samples]
        for step in range(min(map(len, sums)) + 1, problem.steps + 1):
            for own, weight in zip(sums, stationary_weight(problem.at(step)).tolist(), strict=True):
                if len(own) < step:
                    own.append(own[-1] + weight)
        means = np.array([own[problem.steps - 1] for own in sums]) / problem.steps
        return gcv_lam(problem, torch.from_numpy(means))


class ClosestToTruth(Chooser):
    def __init__(self, truth: Tensor) -> None:
        self.truth = truth

    def observe(self, process: KrylovProcess) -> None:
        factors = process.factors()
        dots = process.V.space.total(process.V.basis.dots(self.truth)).cpu().to(factors.M)
        self.coordinates, self.to_true = dots, factors.image_to_true
        if factors.stored_to_true is not None:
            lower = factors.stored_to_true.mH
            self.coordinates = torch.linalg.solve_triangular(lower, dots[..., None], upper=False)[
                ..., 0
            ]

    def choose(self, problem: Projected, samples: np.ndarray) -> Tensor:
        k = problem.steps
        to_true = None if self.to_true is None else self.to_true[:, :k, :k][samples]
        return optimal_lam(problem, self.coordinates[samples, :k], to_true)

    def close(self) -> None:
        self.truth = self.truth.new_empty(0)
