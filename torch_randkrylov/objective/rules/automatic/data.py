"""What the automatic rule is told about a problem before the first step."""

import math
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ....core.random import generator_for
from ....core.spaces import Space
from ....core.tensors import Shape
from ....operators.base import Convolution
from ....operators.products import Products
from ...problem import Problem
from .spectral_noise import Noise, NoiseSpectrum

# Weights whose harmonic and plain root mean squares differ more are too uneven for one spectrum.
_EVEN_WEIGHTS = 0.7
# Of a gap's eight neighbours; with fewer it is part of a larger gap.
_NEIGHBOURS_TO_FILL = 3
# Data with a smaller share of its entries measured is undersampled.
_UNDERSAMPLED = 0.75
# The data is cut into this many stretches; one with fewer entries tells too little of its power.
_STRETCHES, _SHORTEST_STRETCH = 64, 100


class Sample(NamedTuple):
    """What is known of one sample's data before the first step."""

    measured: int
    # The root mean square of its quietest stretch, or infinity.
    quietest: float
    spectrum: Noise | None


def support_of(problem: Problem, products: Products, seed: int) -> Tensor | None:
    """Where data was measured, if not everywhere. One row serves samples that agree.

    A zero that the operator can never change is filling. Counted as data, it would show no noise.
    """
    b, domain, total = problem.b, products.domain, products.codomain.total
    is_zero = b == 0
    # Every rank takes part in each sum, also one that has no weights.
    support = is_zero.new_ones(1, b.shape[1]) if problem.support is None else problem.support
    if (reached := problem.operator.output_support()) is not None:
        support = support & (~is_zero | problem.data_rows(reached.to(b.device)))
    elif total((is_zero & support).sum()[None]).item():
        # Drawn whole, so that it does not depend on how the image is sharded.
        image = torch.rand(1, domain.dimension, generator=generator_for(seed), device="cpu") + 0.5
        image = image[:, domain.offset : domain.offset + domain.length].to(b)
        rows = image if products.shared else image.expand(len(b), -1).contiguous()
        support = support & (~is_zero | (products.forward(rows).flatten(1) != 0))
    missing, differing = total(torch.stack([(~support).sum(), (support != support[:1]).sum()]))
    return None if not missing else support if differing else support[:1]


def _quietest(b: Tensor, support: Tensor, space: Space) -> np.ndarray:
    """A bound on each sample's noise level: no noise is stronger than the data's quietest stretch.

    The fit needs it in k-space, where the least error of the operator at the few strong samples
    outweighs all noise, but does not reach the weak ones that λ is there for.
    """
    scale = space.scale(b)[:, None]
    positions = torch.arange(space.offset, space.offset + space.length, device=b.device)
    values = torch.stack([(b / scale).abs().square(), support.expand_as(b).to(scale)])
    sums = values.new_zeros(2, len(b), _STRETCHES)
    sums.index_add_(2, positions * _STRETCHES // space.dimension, values)
    energy, counts = space.total(sums).cpu().double().numpy()
    counts = counts.clip(1)
    # Three standard errors, since the least of many means falls short by chance.
    power = np.where(counts < _SHORTEST_STRETCH, np.inf, energy / counts * (1 + 3 / counts**0.5))
    return np.sqrt(power.min(1)) * scale[:, 0].cpu().numpy()


def _unweighted(data: Tensor, weights: Tensor) -> Tensor:
    """Small gaps get the mean of their neighbours, and larger ones NaN."""
    known = (weights != 0).to(data.dtype)
    values = data / torch.where(weights != 0, weights, 1)
    if known.all():
        return values
    sums, counts = (
        F.avg_pool2d(each.flatten(0, -3), 3, 1, 1, divisor_override=1).view(data.shape)
        for each in (values, known)
    )
    filled = torch.where(counts >= _NEIGHBOURS_TO_FILL, sums / counts, torch.nan)
    return torch.where(weights != 0, values, filled)


def _weighted_noise(
    spectrum: NoiseSpectrum, data: Tensor, misfit: Tensor | None, weights: Tensor
) -> Noise | None:
    largest = float(weights.abs().max())
    squares = (weights[weights != 0] / largest).square()
    typical = float(squares.reciprocal().mean().rsqrt())
    if not typical > _EVEN_WEIGHTS * float(squares.mean().sqrt()):
        return None
    misfit = None if misfit is None else _unweighted(misfit, weights)
    noise = spectrum.of(_unweighted(data, weights), misfit)
    scale = typical * largest
    return noise and noise._replace(lam=noise.lam * scale, level=noise.level * scale)


def spectral_noise(
    blur: Convolution | None, batch: Shape, data: Tensor, misfits: Tensor | None = None
) -> list[Noise | None]:
    """Each sample's noise as its spectrum shows it; None unless it is a real, blurred image.

    ``data`` is weighted as ``blur`` is, and ``misfits`` is what is left of it beside a prior.
    """
    shape = () if blur is None else tuple(data.shape[-blur.dims :])
    if blur is None or data.is_complex() or not NoiseSpectrum.suits(shape):
        return [None] * math.prod(batch)
    kernel = tuple(blur.psf.shape[-blur.dims :])
    psfs = blur.psf.detach().cpu().double().numpy()
    owners = np.arange(psfs.size // math.prod(kernel)).reshape(psfs.shape[: -blur.dims])
    spectra = [NoiseSpectrum(p, shape) if p.any() else None for p in psfs.reshape(-1, *kernel)]
    found: list[Noise | None] = []
    for index in np.ndindex(batch):
        spectrum = spectra[np.broadcast_to(owners, batch)[index]]
        channels = data[index].reshape(-1, *shape)
        misfit = None if misfits is None else misfits[index].reshape(channels.shape)
        if spectrum is None:
            found.append(None)
        elif blur.weights is None:
            found.append(spectrum.of(channels, misfit))
        else:
            weights = blur.weights.detach().to(data).expand(data.shape)[index]
            found.append(
                _weighted_noise(spectrum, channels, misfit, weights.reshape(channels.shape))
            )
    return found


def samples_of(problem: Problem, space: Space, support: Tensor | None) -> list[Sample]:
    b = problem.b.detach()
    measured, quietest = np.full(len(b), space.dimension), np.full(len(b), np.inf)
    if support is not None:
        measured[:] = space.total(support.sum(1)).clamp(min=1).cpu().numpy()
    offer = problem.operator.offer_preconditioner() if b.is_complex() else None
    is_trajectory = isinstance(offer, str) and offer == "density"
    if (is_kspace := (measured < _UNDERSAMPLED * space.dimension) | is_trajectory).any():
        seen = torch.ones_like(b[:1], dtype=torch.bool) if support is None else support
        quietest[is_kspace] = _quietest(b, seen, space)[is_kspace]
    batch, blur = problem.layout.batch, problem.operator.as_convolution()
    data, misfit = b.reshape(batch + space.shape), None
    if problem.whole_data is not None:
        data, misfit = problem.whole_data.reshape(data.shape), data
    return list(map(Sample, measured, quietest, spectral_noise(blur, batch, data, misfit)))
