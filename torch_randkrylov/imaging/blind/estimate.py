"""Chooses among Gaussian, defocus and motion blur, shake, no blur, and a blur that none fits."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import scipy.ndimage
import torch
import torch.nn.functional as F
from torch import Tensor

from ...core.checks import require_finite
from ...core.modes import full_precision
from ...core.tensors import Array, as_tensor, working_dtype
from ...operators.psf import MODELS, written
from ...operators.spectra.whittle import Fit
from .candidates import Candidate, distinct_angles, largest_size, of_all_sizes, streaks, valleys
from .likelihood import Likelihood
from .shake import free_form_psf

_SMALLEST_SIDE = 64
# A large image is also searched at a third of its size, for a blur too long for a tile.
_BINNING, _BINNED_SIDE = 3, 192
_DIRECTIONS = 2
_REACHES, _MOST_MOVES = (1, 0.4, 0.15), 3
_BLURRED_SIZES = (0.72, 0.81, 0.9, 1, 1.11, 1.23, 1.38)

# Gains in likelihood are shares of the misfit that remains. A blur must gain this over no blur,
_OVER_SHARP = {"gaussian": 0.25, "defocus": 0.15, "motion": 0.15}
# and a disc or streak this over its own envelope, since long edges in a scene mimic the envelope
# alone. The worse the spectrum is explained (the scatter of its logarithm), the more it takes.
_SCATTERS, _OVER_ENVELOPE = (0.6, 0.78), (0.03, 0.13)
# JPEG cuts a Gaussian's spectrum off as the first zero of a disc would, so a tie is a Gaussian.
_HANDICAP = {"gaussian": 0.95}
_WORST_SCATTER = 1.0
_LEAST_SIZE = {"gaussian": 0.85, "defocus": 1.5, "motion": 4.5}
# Too wide a Gaussian does harm, and a little too narrow a one does not. So its width is cut, and
# the more so the greater the scatter.
_CAUTION = (0.55, 0.9), (0.95, 0.76)
# The steepest edges of a sharp image climb this share of their height within one pixel.
_STEEP = 0.33
_EDGE_REACH, _EDGE_SAMPLE = 4, 1024

# Shake is not sought where edges are this steep, or where a model leaves so little scatter.
_TOO_STEEP, _WELL_EXPLAINED = 0.4, 0.4
# Nor where a disc or streak gains this over its envelope. Its zeros are then plain to see, while a
# PSF of free form could win by taking up a pattern of the scene, such as lines of text.
_PLAIN_ZEROS = 0.25
# Shares of the shorter side that it may span, tried in turn. A PSF that fills the second share of
# its room has taken up a pattern of the scene.
_SPANS, _FILLED, _LEAST_SPAN = (1 / 6, 1 / 9), 0.9, 9
# It is found from edges, so the spectrum is a test of its own. Its misfit must be under these
# shares of that of no blur, of the best model, and of its own envelope.
_OF_SHARP, _OF_MODEL, _OF_ENVELOPE = 0.6, 0.85, 0.87
# A longer PSF is tested on a binned image, for a tile to resolve it.
_LONGEST = 56


@dataclass(frozen=True)
class PSFEstimate:
    """``kind`` is ``"gaussian"``, ``"defocus"`` or ``"motion"``, with the ``parameters`` of that
    kind's function; ``"shake"`` for a PSF of free form; ``"sharp"``; or ``"unknown"`` for a blur
    that no kind fits.

    For the first three, ``str`` gives the form that the command's ``--psf`` takes.

    >>> estimate = PSFEstimate("motion", (9.0, 30.0))
    >>> str(estimate), estimate.psf.shape
    ('motion:9,30', torch.Size([9, 9]))
    """

    kind: str
    parameters: tuple[float, ...] = ()
    _kernel: Tensor | None = field(default=None, compare=False, repr=False)

    @property
    def psf(self) -> Tensor | None:
        """None if the image is sharp, or its blur unknown."""
        return MODELS[self.kind](*self.parameters) if self.kind in MODELS else self._kernel

    def __str__(self) -> str:
        return written(self.kind, self.parameters) if self.kind in MODELS else self.kind


class _Finalist(NamedTuple):
    candidate: Candidate
    fit: Fit

    @property
    def misfit(self) -> float:
        return float(self.fit.misfit[0])


def _refined(likelihood: Likelihood, candidate: Candidate, start: np.ndarray) -> _Finalist:
    """A pattern search: it goes on with one reach for as long as that gains."""
    fit = likelihood.fit(likelihood.gains([candidate]), start, 15)
    for reach in _REACHES:
        for _ in range(_MOST_MOVES):
            neighbours = candidate.neighbours(reach)
            fits = likelihood.fit(likelihood.gains(neighbours), fit.parameters[0], 5)
            candidate, fit = neighbours[fits.misfit.argmin()], fits.best()
            if fits.misfit.argmin() == 0:
                break
    return _Finalist(candidate, fit)


def _evidence(likelihood: Likelihood, finalist: _Finalist) -> float:
    candidate, fit = finalist
    gains = likelihood.gains([candidate.times(factor) for factor in _BLURRED_SIZES])
    envelope, own = gains.mean(0), gains[_BLURRED_SIZES.index(1)]
    # A real blur is never quite ideal, so its zeros may be partly filled.
    both = np.stack([envelope, 0.3 * envelope + 0.7 * own])
    without, filled = likelihood.fit(both, fit.parameters[0], 15).misfit
    return (without - min(filled, fit.misfit[0])) / fit.misfit[0]


def _finalists(likelihood: Likelihood) -> list[_Finalist]:
    tile = min(likelihood.tiling.shape)
    gaussians = of_all_sizes("gaussian", tile)
    fits = likelihood.fit_afresh(likelihood.gains(gaussians))
    found = [_refined(likelihood, gaussians[fits.misfit.argmin()], fits.best().parameters[0])]
    start, tried = likelihood.with_plain_scene(fits.best()), streaks(tile)
    misfits, parameters = likelihood.screen(tried, start, 5)
    ranked = [tried[i] for i in misfits.argsort()]
    # A streak of the wrong length still shows the direction, which sharpens the search in length.
    ranked.insert(0, _refined(likelihood, ranked[0], parameters[misfits.argmin()]).candidate)
    lines = [of_all_sizes("motion", tile, a) for a in distinct_angles(ranked, _DIRECTIONS)]
    for line in [of_all_sizes("defocus", tile), *lines]:
        misfits, parameters = likelihood.screen(line, start, 10)
        found += [_refined(likelihood, line[i], parameters[i]) for i in valleys(misfits)]
    return sorted(found, key=lambda each: each.misfit * _HANDICAP.get(each.candidate.kind, 1))


def _is_credible(likelihood: Likelihood, finalist: _Finalist) -> bool:
    if finalist.candidate.kind == "gaussian":
        return True
    needed = np.interp(likelihood.scatter(finalist.fit), _SCATTERS, _OVER_ENVELOPE)
    return bool(_evidence(likelihood, finalist) > needed)


def _search(likelihood: Likelihood) -> Candidate | None:
    """The blur that explains the spectrum, if one clearly does."""
    if likelihood.is_blank:
        return None
    candidate, fit = next(f for f in _finalists(likelihood) if _is_credible(likelihood, f))
    scatter, sharp = likelihood.scatter(fit), likelihood.sharp[None]
    unblurred = likelihood.fit_afresh(sharp), likelihood.fit(sharp, fit.parameters[0], 30)
    gain = min(each.misfit[0] for each in unblurred) / fit.misfit[0] - 1
    if (
        gain < _OVER_SHARP[candidate.kind]
        or candidate.size < _LEAST_SIZE[candidate.kind]
        or scatter > _WORST_SCATTER
    ):
        return None
    is_gaussian = candidate.kind == "gaussian"
    return candidate.times(float(np.interp(scatter, *_CAUTION))) if is_gaussian else candidate


class _Scales(dict[int, Likelihood]):
    """The likelihood of an image that is binned by each factor, made when it is first needed."""

    def __init__(self, image: Tensor) -> None:
        self.image, self.gains = image, dict[Candidate, np.ndarray]()

    def __missing__(self, factor: int) -> Likelihood:
        binned = F.avg_pool2d(self.image[None], factor)[0]
        fills_a_tile = min(binned.shape) >= _BINNED_SIDE
        self[factor] = Likelihood(binned, self.gains if fills_a_tile else {})
        return self[factor]


def _search_at_both_scales(scales: _Scales) -> Candidate | None:
    if min(scales.image.shape) >= _BINNING * _BINNED_SIDE:
        coarse = _search(scales[_BINNING])
        if coarse and _BINNING * coarse.size > 0.7 * largest_size(coarse.kind):
            return coarse.times(_BINNING)
    return _search(scales[1])


class _Spectrum:
    """Misfits of PSFs of up to ``longest`` pixels, at a scale at which a tile holds them."""

    def __init__(self, scales: _Scales, longest: int) -> None:
        most = min(scales.image.shape) // _SMALLEST_SIDE
        self.factor = min(math.ceil(longest / _LONGEST), most)
        self.likelihood = scales[self.factor]

    def fit(self, *psfs: np.ndarray) -> Fit:
        """Of their mean gain."""
        binned = (
            F.avg_pool2d(torch.tensor(k)[None], self.factor, None, 0, True, True, 1) for k in psfs
        )
        gains = [self.likelihood.gain_of((k[0] / k.sum()).numpy()) for k in binned]
        return self.likelihood.fit_afresh(np.mean(gains, 0)[None])


def _is_best(scales: _Scales, psf: np.ndarray, model: np.ndarray | None) -> bool:
    spectrum = _Spectrum(scales, len(psf))
    own, sharp = (spectrum.fit(each).misfit[0] for each in (psf, np.ones((1, 1))))
    envelope = spectrum.fit(*(scipy.ndimage.zoom(psf, size, order=1) for size in _BLURRED_SIZES))
    limits = [_OF_SHARP * sharp, _OF_ENVELOPE * envelope.misfit[0]]
    limits += [] if model is None else [_OF_MODEL * spectrum.fit(model).misfit[0]]
    return bool(own < min(limits))


def _is_settled(scales: _Scales, candidate: Candidate) -> bool:
    model = candidate.psf().double().numpy()
    spectrum = _Spectrum(scales, len(model))
    found = _Finalist(candidate.times(1 / spectrum.factor), spectrum.fit(model))
    if spectrum.likelihood.scatter(found.fit) < _WELL_EXPLAINED:
        return True
    return candidate.kind != "gaussian" and _evidence(spectrum.likelihood, found) > _PLAIN_ZEROS


def _shake(scales: _Scales, candidate: Candidate | None) -> np.ndarray | None:
    if scales[1].is_blank or (candidate is not None and _is_settled(scales, candidate)):
        return None
    model = None if candidate is None else candidate.psf().double().numpy()
    for span in (share * min(scales.image.shape) for share in _SPANS):
        if span < _LEAST_SPAN:
            break
        psf = free_form_psf(scales.image, span)
        extent = np.ptp(np.argwhere(psf), axis=0).max() + 1
        if extent < _FILLED * span and _is_best(scales, psf, model):
            return psf
    return None


def _steepness(image: Tensor) -> float:
    """Of the strongest edges in the middle of the image, in the direction where it is least."""
    for dim, size in enumerate(image.shape):
        image = image.narrow(dim, max(size - _EDGE_SAMPLE, 0) // 2, min(size, _EDGE_SAMPLE))

    def climb(dim: int, reach: int) -> Tensor:
        rest = image.shape[dim] - reach
        rises = (image.narrow(dim, reach, rest) - image.narrow(dim, 0, rest)).abs().nan_to_num()
        return rises.flatten().topk(rises.numel() // 500).values.mean()

    return min(float((climb(d, 1) / climb(d, 2 * _EDGE_REACH)).nan_to_num(1.0)) for d in (0, 1))


def _grey(image: Any) -> Tensor:
    tensor = as_tensor(image, "image").detach()
    if tensor.is_complex() or tensor.ndim not in (2, 3):
        raise ValueError(
            f"image must be real and (H, W) or (C, H, W), not {tensor.dtype} {tuple(tensor.shape)}"
        )
    if min(tensor.shape[-2:]) < _SMALLEST_SIDE:
        raise ValueError(
            f"finding a PSF needs at least {_SMALLEST_SIDE} × {_SMALLEST_SIDE} pixels, but the "
            f"image has shape {tuple(tensor.shape)}" + "; channels come first" * (tensor.ndim == 3)
        )
    require_finite(tensor, "image")
    tensor = tensor.to(working_dtype(tensor.dtype))
    tensor = tensor.mean(0) if tensor.ndim == 3 else tensor
    return tensor / (float(tensor.abs().max()) or 1.0)


def estimate_psf(image: Array) -> PSFEstimate:
    """A photograph's blur, from the photograph alone.

    It fits |FFT(psf)|² · a power law + noise to the image's power spectrum, for Gaussian, defocus
    and straight motion blur. If none fits well, it estimates a PSF of free form from the edges, and
    takes that if it explains the spectrum better.

    Args:
        image: ``(H, W)`` or ``(C, H, W)``, of at least 64 × 64 pixels, with one blur throughout.

    Returns:
        A ``PSFEstimate``, whose ``psf`` goes into ``Blur``.

    >>> import torch
    >>> estimate_psf(torch.rand(64, 64, generator=torch.Generator().manual_seed(0))).kind
    'sharp'
    """
    grey = _grey(image)
    with full_precision(grey.device):
        found = _search_at_both_scales(scales := _Scales(grey))
        steepness = _steepness(grey)
        if steepness < _TOO_STEEP and (shake := _shake(scales, found)) is not None:
            return PSFEstimate("shake", (), torch.tensor(shake, dtype=torch.get_default_dtype()))
    if found is None:
        return PSFEstimate("sharp" if steepness > _STEEP else "unknown")
    # Rounded, so that the written form gives this very PSF.
    size, *angle = found.parameters
    return PSFEstimate(found.kind, (float(f"{size:.3g}"), *(round(a, 1) % 180 for a in angle)))
