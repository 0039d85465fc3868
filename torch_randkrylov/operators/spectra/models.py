"""What the spectra of scenes and of noise look like, as terms of a fit."""

import numpy as np

from .whittle import Term

# In cycles per pixel. Beyond it lie the aliases of a colour mosaic and the cuts of JPEG.
TRUSTED_BAND = 0.3
# The scene's power falls as a power of the frequency, whose exponent may change at these knees.
_KNEES = np.log([0.05, 0.15])
_USUAL_EXPONENT = 2.4
_STEEPEST = (4.5, 6, 8)
# Any scene departs from a smooth model by about this share, however many modes are averaged.
_ROUGHNESS = 0.15
_WIDEST_NOISE = 2.2
# Scale the noise's features so that its parameters are of order 1.
_SQUARE, _FOURTH = 16, 64


def worth(modes: np.ndarray) -> np.ndarray:
    """The weight in a fit of a mean over this many independent modes."""
    return 1 / (1 / modes + _ROUGHNESS**2)


def trust(radii: np.ndarray) -> np.ndarray:
    """A factor on that weight, which fades out beyond the trusted band."""
    return 1 / (1 + (radii / TRUSTED_BAND) ** 12)


def scene_features(frequencies: np.ndarray) -> np.ndarray:
    """A level, three slopes, and the directions that the scene may prefer."""
    radii = np.linalg.norm(frequencies, axis=0)
    logs, (*depth, y, x) = np.log(radii), frequencies / radii
    slopes = np.minimum(logs, _KNEES[0]), logs.clip(*_KNEES), np.maximum(logs, _KNEES[1])
    falls = [knee - slope for knee, slope in zip(_KNEES[[0, 0, 1]], slopes, strict=True)]
    cosine, sine = x * x - y * y, 2 * x * y
    directions = [cosine, sine, cosine**2 - sine**2, *(z * z for z in depth)]
    return np.stack([np.ones_like(logs), *falls, *directions])


def scene_term(features: np.ndarray, sharp_power: np.ndarray, weights: np.ndarray) -> Term:
    """Starts at the level of ``sharp_power``, where ``weights`` say that it can be trusted."""
    turns = len(features) - 4
    level = np.average(np.log(sharp_power) - _USUAL_EXPONENT * features[1:4].sum(0), None, weights)
    precision = np.diag([0, 0.3, 0.3, 0.3, *[1.0] * turns])
    bends = np.diff(np.eye(3), axis=0)
    precision[1:4, 1:4] += 4 * bends.T @ bends
    return Term(
        features,
        [level, *[_USUAL_EXPONENT] * 3, *[0] * turns],
        [-np.inf, 0, 0, 0, *[-3] * turns],
        [np.inf, *_STEEPEST, *[3] * turns],
        precision,
    )


def white_term(count: int, level: float) -> Term:
    return Term(np.ones((1, count)), [np.log(level)], [-np.inf], [np.inf], np.zeros((1, 1)))


def noise_features(frequencies: np.ndarray) -> np.ndarray:
    """A level, a Gaussian fall in the image plane, a correction to it, and a fall in depth."""
    *depth, y, x = frequencies**2
    falls = [_SQUARE * (x + y), _FOURTH * (x * x + y * y), *(_SQUARE * z for z in depth)]
    return np.stack([np.ones_like(x), *(-fall for fall in falls)])


def fall_of(width: float) -> float:
    """The parameter of white noise that a Gaussian of this width has smoothed."""
    return (2 * np.pi * min(width, _WIDEST_NOISE)) ** 2 / _SQUARE


def correlated_term(features: np.ndarray, widest: float) -> Term:
    depth = len(features) - 3
    return Term(
        features,
        [0] * len(features),
        [-np.inf, 0, -1, *[0] * depth],
        [np.inf, fall_of(widest), 1, *[fall_of(widest)] * depth],
        np.diag([0, 0.05, 1, *[0.05] * depth]),
    )
