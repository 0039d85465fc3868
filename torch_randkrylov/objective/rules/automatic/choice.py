"""What the automatic rule makes of the data's measure, the noise's and the spectrum."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .data import Sample
from .noise_model import Estimate, NoiseModel
from .quadrature import Measure

# The two cruder estimates overrule the sharp one only if both exceed it by this factor.
_OVERRULE = 1.2
# The image's spectrum takes over from the white-noise fit as its λ grows through these multiples.
_HANDOVER = np.log([1.15, 1.5])
# The quietest stretch may be quieter than the rest, as one coil is, so it has only so much say.
_GREATEST_DISCOUNT = 0.7


class ParameterChoice(NamedTuple):
    """Numbers for one sample, or host tensors for a batch."""

    lam: Any = 0.0
    # The part of λ that allows for the operator's error.
    operator_lam: Any = 0.0
    # The standard deviation of one data value.
    noise_level: Any = 0.0
    # The norm of the white noise that a fit with a better penalty would leave.
    residual: Any = 0.0
    # The noise's amplitude in Aᴴb at the lowest frequencies, or 0 if it is not known.
    coarse_noise: Any = 0.0


def _white_estimate(data: Measure, white: Measure, gcv: Callable[[], float]) -> Estimate:
    """λ from a fitted noise model, cross-checked against a second fit and against GCV."""
    if data.values[0] == 0 or white.values[0] == 0:
        return Estimate(0.0, 0.0)
    model = NoiseModel(data, white)
    estimate, crude = model.mixture(), model.power_law()
    if crude.lam > _OVERRULE * estimate.lam:
        floor = min(crude.lam, gcv()) / _OVERRULE
        if floor > estimate.lam:
            # The noise estimate moves as far towards the crude one as λ does.
            part = np.log(floor / estimate.lam) / np.log(crude.lam / estimate.lam)
            estimate = Estimate(floor, estimate.noise_share ** (1 - part) * crude.noise_share**part)
    return Estimate(estimate.lam * model.confidence(estimate.lam), estimate.noise_share)


def find(
    data: Measure,
    white: Measure,
    data_norm: float,
    gcv: Callable[[], float],
    sample: Sample,
    operator_error: float,
) -> ParameterChoice:
    """λ for white noise, raised for the operator's error and for noise that is correlated."""
    lam, noise_share = _white_estimate(data, white, gcv)
    norm = data_norm * math.sqrt(noise_share)
    level = norm / math.sqrt(sample.measured)
    if level > sample.quietest:
        discount = max(sample.quietest / level, _GREATEST_DISCOUNT)
        lam, norm, level = discount * lam, discount * norm, discount * level
    # A better penalty was measured to absorb about the square of the plain fit's share.
    absorbed = white.shares @ (white.values**2 / (white.values**2 + lam**2 + 1e-300))
    residual = norm * math.sqrt(max(1 - absorbed**2, 0))
    # An error in A acts as noise with the image's own spectrum, which adds to λ² everywhere.
    operator_lam = operator_error * max(data.values[0], white.values[0])
    wary, coarse = math.hypot(lam, operator_lam), 0.0
    if (spectrum := sample.spectrum) is not None:
        part = np.interp(math.log(spectrum.lam / (lam + 1e-100)), _HANDOVER, (0, 1))
        lam = lam ** (1 - part) * spectrum.lam**part
        # Until the steps have resolved the noise, the white fit counts signal in.
        level = spectrum.level if part else min(level, spectrum.level)
        coarse = max(level, spectrum.coarse_level) * white.values[0]
    # The spectrum's noise already holds what shows of the operator's error, so they do not add.
    return ParameterChoice(max(lam, wary), operator_lam, level, residual, coarse)
