"""The automatic rule, bound to one solve."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ...krylov.process import KrylovProcess
from ...methods.projected import Projected
from ...objective.objective import Objective
from ..base import Chooser, Pilot
from ..cross_validation import gcv_lam
from ..discrepancy import discrepancy_lam
from .data import Sample
from .equivalent import least_lam
from .finding import Finding
from .noise_model import Estimate, NoiseModel
from .quadrature import KnownSpectrum, Measure, NoiseProbe, measures_of

# The two cruder estimates overrule the sharp one only if both exceed it by this factor.
_OVERRULE = 1.2
# The image's spectrum takes over from the white-noise fit as its λ grows through these multiples.
_HANDOVER = np.log([1.15, 1.5])
# The quietest stretch may be quieter than the rest, as one coil is, so it has only so much say.
_GREATEST_DISCOUNT = 0.7


def _white_estimate(projected: Projected, row: int, data: Measure, white: Measure) -> Estimate:
    """λ from a fitted noise model, cross-checked against a second fit and against GCV."""
    if data.values[0] == 0 or white.values[0] == 0:
        return Estimate(0.0, 0.0)
    model = NoiseModel(data, white)
    estimate, crude = model.mixture(), model.power_law()
    if crude.lam > _OVERRULE * estimate.lam:
        own = slice(row, row + 1)
        plain = Projected(projected.M[own], None, projected.data[own], projected.eps)
        floor = min(crude.lam, gcv_lam(plain).tolist()[0]) / _OVERRULE
        if floor > estimate.lam:
            # The noise estimate moves as far towards the crude one as λ does.
            part = np.log(floor / estimate.lam) / np.log(crude.lam / estimate.lam)
            estimate = Estimate(floor, estimate.noise_share ** (1 - part) * crude.noise_share**part)
    return Estimate(estimate.lam * model.confidence(estimate.lam), estimate.noise_share)


class _AfterPilot(Chooser):
    """The λ that leaves the pilot's noise in the residual, but no less than ``least``."""

    def __init__(self, found: Finding, least: Tensor) -> None:
        self.found, self.least = found, least

    def choose(self, projected: Projected, samples: np.ndarray) -> Tensor:
        return discrepancy_lam(projected, self.found.residual[samples]).maximum(self.least[samples])

    def noise_level(self, steps: np.ndarray) -> Tensor:
        return self.found.noise_level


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

    def choose(self, projected: Projected, samples: np.ndarray) -> Tensor:
        whites = self.white.measures(projected.steps, samples)
        for row, data in enumerate(measures_of(projected.M)):
            finding = self._find(projected, row, self.samples[samples[row]], data, whites[row])
            self._found[samples[row], projected.steps] = finding
        lam = torch.from_numpy(np.array([self._found[i, projected.steps].lam for i in samples]))
        return projected.own_lam(lam)

    def finding(self, steps: np.ndarray) -> Finding:
        """What ``choose`` found at each sample's step."""
        found = np.array([self._found.get(key, Finding()) for key in enumerate(steps)])
        return Finding(*torch.from_numpy(found).T)

    def noise_level(self, steps: np.ndarray) -> Tensor:
        return self.finding(steps).noise_level

    def after_pilot(self, pilot: Pilot, objective: Objective) -> Chooser:
        found = self.finding(pilot.steps)
        return _AfterPilot(found, least_lam(found, pilot, objective))

    def _find(
        self, projected: Projected, row: int, sample: Sample, data: Measure, white: Measure
    ) -> Finding:
        lam, noise_share = _white_estimate(projected, row, data, white)
        norm = abs(projected.data.numpy()[row, 0]) * math.sqrt(noise_share)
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
