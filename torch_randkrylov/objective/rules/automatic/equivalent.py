"""The λ with which another penalty holds back as much noise as the plain one does.

Matching the residual alone fails where the noise is not white, the operator is not exact, or a
bound keeps the residual from falling: λ then comes out far too small, or 0. This is its floor.
"""

import math

import torch
from torch import Tensor

from ....core.spaces import Space, scale_of
from ....core.tensors import safe_divisor
from ....operators.differences import Gradient
from ...objective import Objective
from ..base import Pilot
from .choice import ParameterChoice

# The detail that λ decides on is what the plain solution loses when λ grows by this factor.
_NUDGE = 1.2
# Measured factors on the equivalent λ. The bound of a nonnegative solve does part of λ's work,
# while a penalty that spares smooth parts, or edges too, can afford more.
_IDENTITY, _SMOOTHING, _SPARING_EDGES = 0.8, 1.6, 2.2
# Total variation leaves no noise once λ² is this multiple of its amplitude, so more only smooths.
_FLATTENS_NOISE = 1.0
# Bright features that are this sharp, beside the finest detail, are points.
_POINT_LIKE = (0.6, 0.72)
# A point is kept if it is half this many times the noise in its own fit. Points can hide the noise
# from the spectrum altogether, so that counts as at least a share of the image's own size.
_STANDS_OUT, _FAINTEST_NOISE = 4, 0.02
# With fewer data than unknowns, a penalty that is not convex soon makes features out of noise.
# So its automatic λ grows by this power of their ratio, up to the second factor.
_PER_SHORTAGE, _MOST_RAISED = 0.28, 1.55


def _unit(images: Tensor) -> Tensor:
    return images / scale_of(images)


def _norms(images: Tensor) -> Tensor:
    return torch.linalg.vector_norm(images.flatten(1), dim=1).cpu().double()


def _sharpness(images: Tensor, detail: Tensor) -> Tensor:
    shape = tuple(images.shape[1:])
    gradient = Gradient(shape, min(len(shape), 2))
    bright, detail = _unit(images.abs()).square(), _unit(detail).view(images.shape)
    return (_norms(gradient(bright)) * _norms(detail)) / safe_divisor(
        _norms(gradient(detail)) * _norms(bright)
    )


def least_lam(plain: ParameterChoice, pilot: Pilot, objective: Objective) -> Tensor:
    lam, x, penalty, layout = plain.lam, pilot.x, objective.penalty, objective.problem.layout
    detail, L = x - pilot.at_lam(_NUDGE * lam), objective.products_of_penalty
    if objective.nonnegative or penalty.favours_points:
        # Points on black need no λ against noise: the bound or the sparsity suppresses it.
        low, high = _POINT_LIKE
        images = layout.image(x) if objective.nonnegative else x
        sharpness = _sharpness(images.reshape(len(x), *layout.in_shape), detail)
        extended = ((high - sharpness) / (high - low)).clamp(0, 1)
        lam = torch.maximum(extended * lam, plain.operator_lam)
    # Both penalties are to weigh that detail alike, with |t|ᵖ taken as t² / (typical t)^(2 − p).
    detail, scale = _unit(detail), scale_of(x)[:, 0].cpu().double()
    gain = _norms(L.forward(detail)) / safe_divisor(_norms(detail))
    if penalty.magnitude_weights is not None:
        gain = gain * penalty.magnitude_weights.mean((1, 2)).sqrt().cpu()
    terms = math.prod(L.codomain.shape[penalty.coupled :])
    typical = scale * _norms(L.forward(_unit(x))) / math.sqrt(terms)
    factor = (
        _IDENTITY if penalty.is_plain else _SMOOTHING if penalty.is_quadratic else _SPARING_EDGES
    )
    least = torch.where(gain > 0, factor * lam * typical ** (1 - penalty.p / 2) / gain, 0)
    if penalty.p != 1 or not penalty.coupled or penalty.magnitude_weights is not None:
        return least
    # In a smooth picture of high contrast that detail is the scene's own, and asks far too much.
    of_operator = least * (plain.operator_lam / safe_divisor(lam)).clamp(max=1)
    most = (_FLATTENS_NOISE * plain.coarse_noise).sqrt().maximum(of_operator)
    return torch.where(plain.coarse_noise > 0, least.minimum(most), least)


def above_the_noise(plain: ParameterChoice, pilot: Pilot, psf_norm: Tensor, p: float) -> Tensor:
    """The λ at which a point must stand out of the noise to be kept.

    The plain fit absorbs nearly all noise around points, so its residual would let λ fall to 0.
    """
    x = pilot.x
    size = Space(x.shape[1:]).safe_norm(x).cpu().double() / math.sqrt(x.shape[1])
    noise = (plain.noise_level / safe_divisor(psf_norm)).maximum(_FAINTEST_NOISE * size)
    return psf_norm * (_STANDS_OUT * noise) ** (1 - p / 2)


def for_nonconvex_penalty(lam: Tensor, unknowns: int, data: int) -> Tensor:
    """From the λ of its convex counterpart."""
    return lam * min(max(unknowns / data, 1) ** _PER_SHORTAGE, _MOST_RAISED)
