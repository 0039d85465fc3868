"""How well a blur explains an image's spectrum, with the scene and the noise fitted to suit it."""

import numpy as np
import torch
from torch import Tensor

from ...operators.spectra import models
from ...operators.spectra.periodogram import Tiling
from ...operators.spectra.whittle import Fit, Term, fit_spectrum
from .candidates import Candidate

_TILE, _MOST_TILES = 128, 12
# In cycles per pixel. Neighbouring modes are much alike, so from the first on every other serves.
_THINNED_FROM, _HIGHEST = 0.12, 0.38
_COARSE = 0.03
# A photograph that counts as sharp is still about as soft as a Gaussian of this width makes it.
_SOFTNESS = 0.45
# Upright and level edges put a scene's own power on the axes, so those modes count less.
_AXIS_WEIGHT = 0.15
# With which the power of photographs falls.
_EXPONENT = 2.6
_CHUNK = 32


def _mean_power(tiling: Tiling, image: Tensor) -> np.ndarray:
    """Tiles of strong contrast count for less, so that no single edge decides."""
    powers = torch.cat([row[0].abs().square() for row in tiling.modes(image[None])]).cpu().numpy()
    if not powers.any():
        return np.zeros(len(tiling.radii))
    contrast = powers[:, (tiling.radii > _COARSE) & (tiling.radii < 0.15)].mean(1)
    return np.average(powers, 0, (contrast + 0.3 * contrast.mean() + 1e-30) ** -0.5)


def _stiff(scene: Term) -> Term:
    """Close to one power law, or the scene would take the blur's place."""
    bends = np.diff(np.eye(3), axis=0)
    precision = np.diag([0.0, 100, 100, 100, 10, 10, 10])
    precision[1:4, 1:4] += 300 * bends.T @ bends
    low, high = [-np.inf, 0, 1.2, 1.6, -3, -3, -3], [np.inf, 3.6, 3.4, 3.4, 3, 3, 3]
    start = [scene.start[0], *[_EXPONENT] * 3, 0, 0, 0]
    return scene._replace(start=start, precision=precision, low=low, high=high)


def _camera_noise(frequencies: np.ndarray, level: float) -> Term:
    """Smoothed noise, and the ridges that the blocks of JPEG leave along both axes."""
    sizes = np.abs(frequencies)
    falls = 16 * (sizes**2).sum(0), 4 * sizes.sum(0), np.log1p(sizes / 0.02).sum(0) / 2
    features = np.stack([np.ones(sizes.shape[1]), *(-fall for fall in falls)])
    low, high = [-np.inf, -1, 0, 0], [np.inf, 2, 4, 4]
    return Term(features, [np.log(level), 0, 0, 0], low, high, np.diag([0, 0.3, 0.3, 0.3]))


class Likelihood:
    """``known`` collects each blur's gain, and may be shared by images that fill a tile."""

    def __init__(self, image: Tensor, known: dict[Candidate, np.ndarray]) -> None:
        self.known = known
        self.tiling = tiling = Tiling(tuple(image.shape), _TILE, _MOST_TILES)
        indices = np.rint(tiling.frequencies.T * tiling.shape)
        is_dense = tiling.radii < _THINNED_FROM
        is_kept = is_dense | (indices.sum(1) % 2 == 0)
        self.used = tiling.is_usable & (tiling.radii < _HIGHEST) & is_kept
        frequencies, radii = tiling.frequencies[:, self.used], tiling.radii[self.used]
        power = _mean_power(tiling, image)[self.used]
        self.is_blank = not np.median(power) > torch.finfo(image.dtype).eps ** 2 / 100
        if self.is_blank:
            return
        self.power = (power / np.median(power) + 1e-6).astype(np.float32)
        weight = models.worth(np.array(tiling.independent(tiling.count)))
        on_axis = (np.abs(indices[self.used]) < 1.5).any(1)
        weights = weight * (2 - is_dense[self.used]) * np.where(on_axis, _AXIS_WEIGHT, 1)
        self.weights = (weights * models.trust(radii)).astype(np.float32)
        self.sharp = np.exp(-((2 * np.pi * _SOFTNESS * radii) ** 2)).astype(np.float32)
        is_coarse = radii < max(_COARSE, 1.5 * radii.min())
        self.terms = [
            _stiff(models.scene_term(models.scene_features(frequencies), self.power, is_coarse)),
            models.white_term(len(radii), np.quantile(self.power, 0.2)),
            _camera_noise(frequencies, np.quantile(self.power, 0.3)),
        ]

    def gain_of(self, psf: np.ndarray) -> np.ndarray:
        return self.tiling.squared_gain(psf)[self.used].astype(np.float32) * self.sharp

    def gains(self, candidates: list[Candidate]) -> np.ndarray:
        for each in set(candidates) - self.known.keys():
            self.known[each] = self.gain_of(each.psf().double().numpy())
        return np.stack([self.known[each] for each in candidates])

    def fit(self, gains: np.ndarray, start: np.ndarray, steps: int) -> Fit:
        return fit_spectrum(self.power, self.weights, gains, self.terms, steps, start)

    def fit_afresh(self, gains: np.ndarray) -> Fit:
        """White noise first, which finds the right valley from afar."""
        first = fit_spectrum(self.power, self.weights, gains, self.terms[:2], 8).parameters
        scene, level = first[:, :-1], first[:, -1:]
        ridges = np.tile([0, 0.5, 0.5], (len(gains), 1))
        return self.fit(gains, np.hstack([scene, level - 1, level + 2, ridges]), 20)

    def with_plain_scene(self, fit: Fit) -> np.ndarray:
        """A start for other blurs: this fit's noise, without what it made of the scene."""
        scene = self.terms[0].start
        return np.concatenate([scene, fit.parameters[0, len(scene) :]])

    def screen(
        self, candidates: list[Candidate], start: np.ndarray, steps: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The misfits and parameters of many candidates, in little memory."""
        chunks = (candidates[i : i + _CHUNK] for i in range(0, len(candidates), _CHUNK))
        fits = (self.fit(self.gains(chunk), start, steps)[:2] for chunk in chunks)
        misfits, parameters = zip(*fits, strict=True)
        return np.concatenate(misfits), np.concatenate(parameters)

    def scatter(self, fit: Fit) -> float:
        """The spread of log power about the fit, where the scene outweighs the noise."""
        total = np.sum(fit.powers, 0)[0]
        weights = self.weights * fit.powers[0][0] / total + 1e-12
        return float(np.sqrt(np.cov(np.log(self.power / total), aweights=weights)))
