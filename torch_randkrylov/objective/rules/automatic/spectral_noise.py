"""The noise of a blurred image, frequency by frequency, and the λ that suits it.

Resampling, demosaicing and compression all smooth the noise. Judged by the finest detail, where
the PSF passes nothing, it then looks far weaker than it is where λ has to hold it back. So
power = |H|² · scene + noise is fitted to the periodogram, with both parts smooth in frequency.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ....core.spaces import scale_of
from ....operators.psf import covariance
from ....operators.spectra import models
from ....operators.spectra.patches import BLOCK, block_statistics
from ....operators.spectra.periodogram import Tiling
from ....operators.spectra.whittle import Fit, fit_spectrum
from ..search import lowest_point

_TILE = {2: 128, 3: 64}
_MOST_TILES = {2: 12, 3: 6}
_SMALLEST_SIDE = {2: 32, 3: 12}
_RINGS, _SECTORS, _TILTS, _GAIN_LEVELS = 40, 8, 3, 14
_STARTING_WIDTHS = (0.5, 1.0, 1.8)
_STEPS = 40
# The gain in log-likelihood from which the noise counts as correlated.
# The smoother that noise, the more easily it is the scene, so the more it takes.
_EVIDENCE, _EVIDENCE_PER_FALL = 5, 2
# What a periodogram cannot resolve comes off λ²: a multiple of its leakage, and its dynamic range.
# A volume's small tiles leak mostly along the PSF's slopes, where that does little harm.
_LEAKAGE_SHARE, _FAINTEST_LAM = {2: 3, 3: 1}, 0.002
_LAMS = np.geomspace(1e-4, 2, 100)

# Where under these shares of the frame hold anything but sky, least error over the frame would
# smooth the object away to calm the sky. There λ only keeps the noise from growing beyond this.
_MOSTLY_SKY = (0.4, 0.6)
_SKY_NOISE_GROWTH = 1.25
# A sky holds no light, or has been subtracted: its level is within so many deviations of zero.
# Without this, any picture of low contrast would pass for one.
_EMPTY = (2, 4)
# A PSF that fits badly leaves signal to the noise term. No noise is stronger than this many
# times the spread within a typical block of pixels.
_MOST_NOISE = 1.5


class Noise(NamedTuple):
    """λ for the identity penalty, and the noise's standard deviation."""

    lam: float
    level: float
    # That of white noise which is as strong at the lowest frequencies.
    coarse_level: float = 0.0


class _Modes(NamedTuple):
    """The usable ones of a tiling; ``key`` tells their ring and direction."""

    key: np.ndarray
    radii: np.ndarray
    features: tuple[np.ndarray, np.ndarray]


@functools.lru_cache(2)
def _tiling_of(shape: tuple[int, ...]) -> Tiling:
    return Tiling(shape, _TILE[len(shape)], _MOST_TILES[len(shape)])


@functools.lru_cache(2)
def _modes_of(tiling: Tiling) -> _Modes:
    frequencies, radii = tiling.frequencies[:, tiling.is_usable], tiling.radii[tiling.is_usable]
    *depth, y, x = frequencies
    key = (np.sqrt(radii) * _RINGS * 0.84).astype(int)
    key = key * _SECTORS + np.rint(np.arctan2(y, x) / np.pi * _SECTORS).astype(int) % _SECTORS
    for z in depth:
        key = key * (_TILTS + 1) + (np.abs(z) / radii * _TILTS).astype(int)
    return _Modes(
        key, radii, (models.scene_features(frequencies), models.noise_features(frequencies))
    )


class _Bins:
    """Modes of about one frequency, direction and gain, whose powers can be averaged."""

    def __init__(self, tiling: Tiling, gain: np.ndarray) -> None:
        self.usable, modes = tiling.is_usable, _modes_of(tiling)
        levels = -np.log(gain[self.usable].clip(math.exp(1 - _GAIN_LEVELS), 1))
        key = modes.key * _GAIN_LEVELS + levels.astype(int)
        counts = np.bincount(key)
        self.index, self.counts = (np.cumsum(counts > 0) - 1)[key], counts[counts > 0]
        self.gain, self.radii = self.mean(np.stack([gain[self.usable], modes.radii]))
        self.scene_features, self.noise_features = map(self.mean, modes.features)

    def mean(self, rows: np.ndarray) -> np.ndarray:
        return np.stack([np.bincount(self.index, row) for row in rows]) / self.counts


def _powers(tiling: Tiling, channels: Tensor, misfits: Tensor) -> tuple[np.ndarray, int]:
    """The mean |b|², Re(b d̄) and |d|² at each mode, and the number of tiles without a gap."""
    has_prior, sums = misfits is not channels, channels.new_zeros(3, 2 * len(tiling.radii))
    others, count = tiling.modes(misfits), channels.new_zeros(())
    for part in tiling.modes(channels):
        b = torch.view_as_real(part).flatten(0, 1).flatten(1)
        count += b[:, 0].isfinite().sum()
        b = b.nan_to_num_()
        if has_prior:
            d = torch.view_as_real(next(others)).flatten(0, 1).flatten(1).nan_to_num_()
            sums[1:] += torch.stack([(b * d).sum(0), d.square_().sum(0)])
        sums[0] += b.square_().sum(0)
    sums = (sums[:, ::2] + sums[:, 1::2])[: 3 if has_prior else 1].expand(3, -1)
    return sums.cpu().double().numpy() / max(int(count), 1), int(count)


def _width(psf: np.ndarray) -> float:
    """The standard deviation of the PSF in the image plane."""
    return math.sqrt(np.trace(covariance(np.abs(psf))[-2:, -2:]) / 2)


def _fit(bins: _Bins, power: np.ndarray, modes: np.ndarray, widest: float) -> Fit:
    """The fit with white noise, or with correlated noise too if that is clearly better."""
    weights = models.worth(modes) * models.trust(bins.radii)
    inside = bins.radii < models.TRUSTED_BAND
    features = bins.scene_features
    scene = models.scene_term(features, power / bins.gain, weights * bins.gain / bins.radii**2)
    white = models.white_term(len(power), np.quantile(power[inside], 0.1))
    plain = fit_spectrum(power, weights, bins.gain[None], [scene, white], _STEPS)
    # Noise that is smoother than the blurred scene cannot be told from it.
    correlated = models.correlated_term(bins.noise_features, widest)
    falls = np.array([models.fall_of(min(width, widest)) for width in _STARTING_WIDTHS])
    levels = np.quantile(
        (np.log(power) - falls[:, None] * correlated.features[1])[:, inside], 0.1, 1
    )
    starts = [
        [*scene.start, np.log(power.min()) - 1, level, fall, *correlated.start[2:]]
        for level, fall in zip(levels, falls, strict=True)
    ]
    gains, terms = np.tile(bins.gain, (len(starts), 1)), [scene, white, correlated]
    goal = plain.misfit[0] - _EVIDENCE / 2
    best = fit_spectrum(power, weights, gains, terms, _STEPS, np.array(starts), goal).best()
    scatter = max(1, 2 * best.misfit[0] / inside.sum())
    needed = _EVIDENCE + _EVIDENCE_PER_FALL * best.parameters[0, len(scene.start) + 2]
    return best if plain.misfit[0] - best.misfit[0] > needed * scatter else plain


def _least_error_lam(
    bins: _Bins, powers: np.ndarray, noise_share: np.ndarray, squared_mean: float
) -> float:
    """The λ that brings x closest to the Wiener estimate, which also allows for any prior."""
    _, shared, misfit = powers
    inverse = 1 / (bins.gain + _LAMS[:, None] ** 2)
    error = (bins.gain * misfit * inverse - 2 * (misfit - noise_share * shared)) * inverse
    # The mean is not in the spectrum, but darkening it counts as error too.
    darkening = squared_mean * (_LAMS**2 / (1 + _LAMS**2)) ** 2
    return lowest_point(np.log(_LAMS), np.average(error, 1, bins.counts) + darkening)


def _how_much_sky(means: np.ndarray, coarse_noise: float, noise_level: float) -> float:
    """From 0 to 1, by each channel's most common level and the blocks that stand out from it."""
    offsets = np.abs(means - (usual := np.nanmedian(means, 1, keepdims=True)))
    occupied = np.mean(offsets[np.isfinite(offsets)] > 4 * math.sqrt(coarse_noise) / BLOCK)
    light = np.nanmax(np.abs(usual)) / noise_level
    return float(np.interp(occupied, _MOSTLY_SKY, (1, 0)) * np.interp(light, _EMPTY, (1, 0)))


def _sparing_the_object(lam: float, bins: _Bins, noise: np.ndarray, sky: float) -> float:
    growth = (bins.gain / (bins.gain + _LAMS[:, None] ** 2) ** 2) @ (noise * bins.counts)
    goal = _SKY_NOISE_GROWTH**2 * (noise @ bins.counts)
    calm = math.exp(np.interp(-math.log(goal), -np.log(growth), np.log(_LAMS)))
    return lam * min(calm / lam, 1) ** sky


class NoiseSpectrum:
    """Fits the noise of data of one shape that one PSF has blurred."""

    def __init__(self, psf: np.ndarray, shape: tuple[int, ...]) -> None:
        self.tiling = _tiling_of(shape)
        gain = self.tiling.squared_gain(psf)
        self.top = math.sqrt(gain.max())
        self.bins, self.widest = _Bins(self.tiling, gain / gain.max() + 1e-14), _width(psf)
        filling = (gain - self.tiling.squared_gain(psf, windowed=False)).clip(0) / gain.max()
        (self.leakage,) = self.bins.mean(filling[None, self.bins.usable])

    @staticmethod
    def suits(shape: tuple[int, ...]) -> bool:
        return min(shape) >= _SMALLEST_SIDE[len(shape)]

    def _beyond_leakage(self, lam: float) -> float:
        """The window spills the scene into the PSF's zeros, where it may pass for noise."""
        weights = self.bins.counts * self.bins.gain / (self.bins.gain + lam**2) ** 3
        share = _LEAKAGE_SHARE[len(self.tiling.shape)]
        unsure = share * np.average(self.leakage, weights=weights) + _FAINTEST_LAM**2
        return math.sqrt(max(lam**2 - unsure, _LAMS[0] ** 4))

    def of(self, channels: Tensor, misfits: Tensor | None) -> Noise | None:
        """``channels`` are those of b, with NaN in gaps; ``misfits`` b − A prior, if any.

        One more dimension in front counts crops of the image.
        """
        shape = channels.shape[-len(self.tiling.shape) :]
        colours = channels.shape[-len(shape) - 1]
        channels = channels.reshape(-1, *shape)
        misfits = None if misfits is None else misfits.reshape(channels.shape)
        bins, scale = self.bins, float(scale_of(channels.nan_to_num()[None]))
        channels = channels / scale
        misfits = channels if misfits is None else misfits / scale
        powers, tiles = _powers(self.tiling, channels, misfits)
        powers = bins.mean(powers[:, bins.usable])
        rounding = torch.finfo(channels.dtype).eps ** 2
        if not (np.isfinite(powers).all() and np.median(powers[0]) > rounding):
            return None
        power = powers[0] + rounding / 100
        # Channels are much alike, so they count as one.
        independent = self.tiling.independent(tiles / colours)
        fit = _fit(bins, power, independent * bins.counts, self.widest)
        scene, noise = fit.powers[0][0], np.sum(fit.powers[1:], 0)[0]
        share = noise / (scene + noise)
        planes = misfits.reshape(-1, colours, math.prod(shape))
        if math.isnan(squared_mean := float(planes.mean((0, 2)).square().mean())):
            squared_mean = float(planes.nanmean((0, 2)).square().mean())
        lam = _least_error_lam(bins, powers, share, squared_mean)
        lam = self._beyond_leakage(lam)
        means, spreads = block_statistics(channels)
        means = means.reshape(len(channels) // colours, colours, -1).swapaxes(0, 1)
        level = math.sqrt(np.average(share * power, weights=bins.counts))
        coarse = noise[bins.radii.argmin()]
        sky = _how_much_sky(means.reshape(colours, -1), coarse, level)
        lam = _sparing_the_object(lam, bins, noise, sky)
        level = min(level, _MOST_NOISE * float(np.nanmedian(spreads)) or level)
        return Noise(lam * self.top, level * scale, math.sqrt(coarse) * scale)
