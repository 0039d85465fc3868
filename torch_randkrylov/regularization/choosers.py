"""A rule bound to one solve: it gives λ for any step and any samples of the batch."""

import numpy as np
import torch
from torch import Tensor

from ..krylov.process import KrylovProcess
from .noise_model import Estimate, NoiseModel
from .projected import Projected
from .quadrature import KnownSpectrum, Measure, NoiseProbe, measures_of
from .rules import discrepancy_lam, gcv_lam, optimal_lam, stationary_weight

# The two cruder estimates overrule the sharp one only if both exceed it by this factor.
_OVERRULE = 1.2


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
    def __init__(self, residual_norm: Tensor) -> None:
        self.residual_norm = residual_norm

    def choose(self, problem: Projected, samples: np.ndarray) -> Tensor:
        return discrepancy_lam(problem, self.residual_norm[samples])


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
        dots = process.v.space.total(process.v.basis.dots(self.truth)).cpu().to(factors.M)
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


class Automatic(Chooser):
    """λ from a fitted noise model, cross-checked against a second fit and against GCV."""

    def __init__(self, white: NoiseProbe | KnownSpectrum) -> None:
        self.white, self.probe_rows = white, white.rows

    def observe(self, process: KrylovProcess) -> None:
        self.white.follow(process)

    def choose(self, problem: Projected, samples: np.ndarray) -> Tensor:
        lam = torch.from_numpy(np.array([each.lam for each in self._estimates(problem, samples)]))
        # Hybrid LSMR weighs λ against σ², where the other methods weigh it against σ.
        return lam.square() if problem.form == "normal" else lam

    def noise_left_by_a_fit(self, problem: Projected, samples: np.ndarray) -> Tensor:
        """The estimated noise norm, less the share that a fit with a better penalty absorbs.

        That share was measured to be near the square of the plain fit's.
        """
        shares = []
        pairs = zip(
            self._estimates(problem, samples),
            self.white.measures(problem.steps, samples),
            strict=True,
        )
        for (lam, noise_share), white in pairs:
            absorbed = white.shares @ (white.values**2 / (white.values**2 + lam**2 + 1e-300))
            shares.append(noise_share * max(1 - absorbed**2, 0))
        return torch.from_numpy(np.sqrt(shares)) * problem.data[:, 0].abs()

    def _estimates(self, problem: Projected, samples: np.ndarray) -> list[Estimate]:
        whites = self.white.measures(problem.steps, samples)
        pairs = zip(measures_of(problem.M), whites, strict=True)
        return [self._estimate(problem, row, *pair) for row, pair in enumerate(pairs)]

    def _estimate(self, problem: Projected, row: int, data: Measure, white: Measure) -> Estimate:
        if data.values[0] == 0 or white.values[0] == 0:
            return Estimate(0.0, 0.0)
        model = NoiseModel(data, white)
        estimate, crude = model.mixture(), model.power_law()
        if crude.lam > _OVERRULE * estimate.lam:
            own = slice(row, row + 1)
            plain = Projected("residual", problem.M[own], None, problem.data[own], problem.eps)
            floor = min(crude.lam, gcv_lam(plain).tolist()[0]) / _OVERRULE
            if floor > estimate.lam:
                # The noise estimate moves as far towards the crude one as λ does.
                part = np.log(floor / estimate.lam) / np.log(crude.lam / estimate.lam)
                estimate = Estimate(
                    floor, estimate.noise_share ** (1 - part) * crude.noise_share**part
                )
        return Estimate(estimate.lam * model.confidence(estimate.lam), estimate.noise_share)

    def close(self) -> None:
        self.white.close()
