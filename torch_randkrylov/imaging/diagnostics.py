"""What in a finished solve should make the user doubt it, and what to try then."""

import math

import numpy as np
import torch
from torch import Tensor

from ..core.stops import StopReason
from ..krylov.methods import method_named
from ..objective.rules.automatic.data import spectral_noise
from ..operators.spectra.patches import BLOCK, block_statistics
from ..solver.result import Result
from .problem import InverseProblem
from .settings import Settings

# Noise is doubtful once it has grown this much, and is this large beside the image's contrast.
_GROWTH, _LOUD = 4, 0.3
# Where even the calmest parts hold texture, that may rightly grow by more.
_TEXTURE_GROWTH = 10
# λ over ‖A‖ at which it no longer acts, and at which it holds back half of everything.
_NO_LAM, _ALL_LAM = 1e-4, 0.8
_UNEXPLAINED = 0.9
# Of the data's contrast: with another penalty, an image this flat tells the same.
_FLAT = 0.1
_FAR_FROM_NOISE = 3
# A residual under this share of the contrast is harmless, however small the noise is.
_HARMLESS = 0.05
# The relative change over the last block of steps from which more of them would show.
_STILL_MOVING = 0.005


def noise_level(problem: InverseProblem, result: Result) -> Tensor | None:
    """A rule's estimate, or without one that of a blurred image's spectrum."""
    known = result.noise_level if problem.noise_level is None else problem.noise_level
    if known is not None or problem.frame is None:
        return known
    blur, batch = problem.operator.as_convolution(), tuple(result.lam.shape)
    blur = blur and blur._replace(weights=problem.options.get("weights"))
    found = spectral_noise(blur, batch, problem.weighted(problem.b.nan_to_num(0, 0, 0)))
    return torch.tensor([each.level for each in found if each]).view(batch) if all(found) else None


def _quiet_level(images: Tensor) -> float:
    """The standard deviation within the calmest blocks of pixels that are not constant."""
    if min(images.shape[-2:]) < 3 * BLOCK:
        return math.nan
    levels = block_statistics(images)[1]
    return float(np.quantile(levels[levels > 0], 0.15)) if (levels > 0).any() else math.nan


def _contrast(data: Tensor) -> float:
    return float(data[data.isfinite()].std(correction=0))


def _cut_short(result: Result) -> np.ndarray:
    return np.asarray(np.array(result.stop_reason, dtype=object) == StopReason.MAX_ITER)


def _amplified_noise(
    settings: Settings, problem: InverseProblem, result: Result, noise: Tensor | None
) -> str | None:
    if problem.frame is None:
        return None
    before, after = _quiet_level(problem.b), _quiet_level(result.x[problem.frame])
    is_textured = noise is not None and before > _FAR_FROM_NOISE * float(noise.max())
    growth, is_loud = after / before, after > _LOUD * _contrast(result.x[problem.frame])
    if not (is_loud and growth > (_TEXTURE_GROWTH if is_textured else _GROWTH)):
        return None
    advice = "a larger `operator_error` or `lam`" if settings.lam == "auto" else '`lam="auto"`'
    advice = "a larger `gain` or `lam`" if settings.photons else advice
    return (
        f"the noise has grown about {growth:.0f}-fold and may bury the image; check the PSF's size "
        f"and direction (`flip_psf=True`), or try {advice}"
    )


def _lam_at_its_end(
    settings: Settings, problem: InverseProblem, result: Result, b: Tensor
) -> str | None:
    if isinstance(settings.lam, float) or not b.any():
        return None
    b = b / b.abs().max()
    size = float(problem.operator.adjoint(problem.weighted(b)).norm() / b.norm())
    # Only then is λ in the units of ‖A‖.
    is_plain = settings.penalty_name == "identity" and not problem.own_penalty
    is_plain &= not method_named(settings.method).has_own_objective
    if is_plain:
        is_at_top = float(result.lam.max()) > _ALL_LAM * size
    else:
        is_at_top = problem.frame is not None and _contrast(result.x) < _FLAT * _contrast(problem.b)
    if is_at_top:
        return (
            "λ is at the top of its range: the rule finds little but noise, so the image is "
            "smoothed and not restored; check the operator, or try a smaller `lam`"
        )
    if float(result.lam.min()) <= (_NO_LAM * size if is_plain else 0) and _cut_short(result).any():
        return (
            "λ is at the bottom of its range: the rule finds no noise, so only the step limit "
            "holds it back; if the data is measured, try `operator_error=0.05` or a `lam`"
        )
    return None


def _residual_far_from_noise(
    settings: Settings, problem: InverseProblem, result: Result, b: Tensor, noise: Tensor | None
) -> str | None:
    count = max(int(problem.weighted(torch.ones_like(b.real)).count_nonzero()), 1)
    residual = float(result.residual.cpu().double().norm()) / math.sqrt(count)
    advice = (
        "drop `nonnegative=True`, " * settings.nonnegative + "check the operator, or lower `lam`"
    )
    if noise is None or not noise.any():
        is_unexplained = (
            residual > _UNEXPLAINED * float(b.abs().cpu().double().norm()) / count**0.5 > 0
        )
        return f"the image explains next to none of the data; {advice}" if is_unexplained else None
    ratio = residual / float(noise.cpu().double().square().mean().sqrt())
    contrast = _contrast(b if problem.frame is None else problem.weighted(result.x[problem.frame]))
    if ratio > _FAR_FROM_NOISE and residual > _HARMLESS * contrast:
        return f"the residual is {ratio:.0f} times the noise, so detail is left in it; {advice}"
    return None


def diagnose(
    settings: Settings, problem: InverseProblem, result: Result, noise: Tensor | None
) -> list[str]:
    if settings.photons:
        # λ and the residual are in other units, and the solver has a test of its own.
        return list(filter(None, [_amplified_noise(settings, problem, result, noise)]))
    b = problem.weighted(problem.b.nan_to_num(0, 0, 0))
    found = (
        _amplified_noise(settings, problem, result, noise),
        _lam_at_its_end(settings, problem, result, b),
        _residual_far_from_noise(settings, problem, result, b, noise),
        problem.diagnose and problem.diagnose(result),
    )
    return list(filter(None, found))


def more_steps_would_help(settings: Settings, result: Result) -> bool:
    """Not where the steps were asked for, the image has settled, or they only add noise."""
    is_regularized = (result.lam > 0).cpu().numpy() | (not settings.is_ill_posed)
    assert result.last_change is not None
    is_moving = (result.last_change > _STILL_MOVING).cpu().numpy()
    return bool((_cut_short(result) & is_regularized & is_moving).any())
