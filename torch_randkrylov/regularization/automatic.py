"""The automatic rule, bound to one solve."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..krylov.process import KrylovProcess
from .choosers import Chooser
from .noise_model import Estimate, NoiseModel
from .projected import Projected
from .quadrature import KnownSpectrum, Measure, NoiseProbe, measures_of
from .rules import gcv_lam
from .spectral_noise import Noise

# The two cruder estimates overrule the sharp one only if both exceed it by this factor.
_OVERRULE = 1.2
# The image's spectrum takes over from the white-noise fit as its λ grows through these multiples.
_HANDOVER = np.log([1.15, 1.5])
# The quietest stretch may be quieter than the rest, as one coil is, so it has only so much say.
_GREATEST_DISCOUNT = 0.7


class Finding(NamedTuple):
    """What the rule has found out: numbers for one sample, or host tensors for a batch."""

    lam: Any = 0.0
    # The part of λ that allows for the operator's error.
    operator_lam: Any = 0.0
    # The standard deviation of one data value.
    noise_level: Any = 0.0
    # The norm of the white noise that a fit with a better penalty would leave.
    residual: Any = 0.0


def _white_estimate(problem: Projected, row: int, data: Measure, white: Measure) -> Estimate:
    """λ from a fitted noise model, cross-checked against a second fit and against GCV."""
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
            estimate = Estimate(floor, estimate.noise_share ** (1 - part) * crude.noise_share**part)
    return Estimate(estimate.lam * model.confidence(estimate.lam), estimate.noise_share)


class Sample(NamedTuple):
    """What is known of one sample's data before the first step."""

    measured: int
    # The root mean square of its quietest stretch, or infinity.
    quietest: float
    spectrum: Noise | None


class Automatic(Chooser):
    """λ for white noise, raised for the operator's error and for noise that is correlated."""

    def __init__(
        self, white: NoiseProbe | KnownSpectrum, operator_error: float, samples: Sequence[Sample]
    ) -> None:
        self.white, self.probe_rows = white, white.rows
        self.operator_error, self.samples = operator_error, samples
        self._found: dict[tuple[int, int], Finding] = {}

    def observe(self, process: KrylovProcess) -> None:
        self.white.follow(process)

    def choose(self, problem: Projected, samples: np.ndarray) -> Tensor:
        whites = self.white.measures(problem.steps, samples)
        for row, data in enumerate(measures_of(problem.M)):
            finding = self._find(problem, row, self.samples[samples[row]], data, whites[row])
            self._found[samples[row], problem.steps] = finding
        lam = torch.from_numpy(np.array([self._found[i, problem.steps].lam for i in samples]))
        # Hybrid LSMR weighs λ against σ², where the other methods weigh it against σ.
        return lam.square() if problem.form == "normal" else lam

    def finding(self, steps: np.ndarray) -> Finding:
        """What ``choose`` found at each sample's step."""
        found = np.array([self._found.get(key, Finding()) for key in enumerate(steps)])
        return Finding(*torch.from_numpy(found).T)

    def noise_level(self, steps: np.ndarray) -> Tensor:
        return self.finding(steps).noise_level

    def _find(
        self, problem: Projected, row: int, sample: Sample, data: Measure, white: Measure
    ) -> Finding:
        lam, noise_share = _white_estimate(problem, row, data, white)
        norm = abs(problem.data.numpy()[row, 0]) * math.sqrt(noise_share)
        level = norm / math.sqrt(sample.measured)
        if level > sample.quietest:
            discount = max(sample.quietest / level, _GREATEST_DISCOUNT)
            lam, norm, level = discount * lam, discount * norm, discount * level
        # A better penalty was measured to absorb about the square of the plain fit's share.
        absorbed = white.shares @ (white.values**2 / (white.values**2 + lam**2 + 1e-300))
        residual = norm * math.sqrt(max(1 - absorbed**2, 0))
        # An error in A acts as noise with the image's own spectrum, which adds to λ² everywhere.
        operator_lam = self.operator_error * max(data.values[0], white.values[0])
        wary = math.hypot(lam, operator_lam)
        if (spectrum := sample.spectrum) is not None:
            part = np.interp(math.log(spectrum.lam / (lam + 1e-100)), _HANDOVER, (0, 1))
            lam = lam ** (1 - part) * spectrum.lam**part
            # Until the steps have resolved the noise, the white fit counts signal in.
            level = spectrum.level if part else min(level, spectrum.level)
        # The spectrum's noise already holds what shows of the operator's error, so they do not add.
        return Finding(max(lam, wary), operator_lam, level, residual)

    def close(self) -> None:
        self.white.close()
