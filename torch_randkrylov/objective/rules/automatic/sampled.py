"""For a mask, MRI with one coil, or downsampling with little blur.

All their singular values are about alike, and so tell nothing. The noise is read off the finest
detail instead, where an image has the least power of its own.
"""

import functools
import math

import numpy as np
import torch

from ....core.tensors import MEDIAN_OF_NORMAL, cast_like
from ...problem import Problem
from .choice import ParameterChoice

# The outermost share of the sampled k-space that is taken for noise.
_OUTERMOST = 0.1
# With fewer differences between seen pixels, those of a lower order are taken.
_FEWEST_DIFFERENCES = 50
# The noise counts as at least this share of the data. With none, a penalty could not fill the gaps.
_FAINTEST = 0.005
# Measured: the share of the noise that the best fit with a penalty leaves in the residual.
_LEFT = 0.75
# Measured: where no squared singular value is under this share of the largest, the fit fails.
_FLAT = 0.02


def has_flat_spectrum(problem: Problem) -> bool:
    A = problem.operator
    if (offer := A.offer_preconditioner()) is None or A.sampling_mask() is not None:
        return offer is not None
    # What is left with this offer is downsampling. A blur has a fit of its own.
    if not isinstance(offer, str) or offer != "transform" or A.as_convolution() is not None:
        return False
    spectrum = A.gram_spectrum(problem.b.dtype)
    return bool((spectrum.values >= _FLAT * spectrum.largest()).all())


def _level(values: np.ndarray) -> float:
    """The standard deviation of Gaussian noise from its median, which edges hardly move."""
    median = math.sqrt(math.log(2)) if np.iscomplexobj(values) else MEDIAN_OF_NORMAL
    return float(np.median(np.abs(values))) / median


def _among_pixels(data: np.ndarray, dims: int) -> float:
    for order in (2, 1):
        found = np.concatenate([np.diff(data, order, axis).ravel() for axis in range(-dims, 0)])
        if len(found := found[np.isfinite(found)]) >= _FEWEST_DIFFERENCES:
            return _level(found) / math.sqrt(math.comb(2 * order, order))
    return 0.0


def _in_kspace(data: np.ndarray, dims: int) -> float:
    squares = [((np.arange(n) - n // 2) / n) ** 2 for n in data.shape[-dims:]]
    radii = np.broadcast_to(functools.reduce(np.add.outer, squares), data.shape)
    is_sampled = np.isfinite(data)
    return _level(data[is_sampled & (radii >= np.quantile(radii[is_sampled], 1 - _OUTERMOST))])


def choices_from_detail(problem: Problem, operator_error: float) -> ParameterChoice:
    A, b = problem.operator, cast_like(problem.b.detach().cpu(), torch.float64)
    support, dims = A.output_support(), A.count_spatial_dims()
    is_kspace = support is not None and A.has_complex_values() and A.as_convolution() is None
    support = problem.support if support is None else problem.data_rows(support)
    seen_rows = np.ones(b.shape, bool) if support is None else support.cpu().expand(b.shape).numpy()
    estimate = _in_kspace if is_kspace else _among_pixels
    gains = problem.data_rows(A.gram_spectrum(problem.b.dtype).values.detach()).cpu().double()
    found = []
    for row, seen, gain in zip(b.numpy(), seen_rows, gains, strict=True):
        if not (size := np.linalg.norm(row) / math.sqrt(count := max(seen.sum(), 1))):
            found.append(ParameterChoice())
            continue
        level = estimate(np.where(seen, row, np.nan).reshape(A.out_shape), dims)
        level = max(level, operator_error * size)
        # Wiener's λ, as if the image were white too.
        lam = level * math.sqrt(gain.sum() / count / max(size**2 - level**2, level**2))
        residual = _LEFT * max(level, _FAINTEST * size) * math.sqrt(count)
        found.append(ParameterChoice(lam, 0.0, level, residual))
    return ParameterChoice(*torch.from_numpy(np.array(found)).T)
