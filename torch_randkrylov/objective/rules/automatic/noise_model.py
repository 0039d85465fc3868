"""Separate signal from noise by how each depends on the singular value, and pick λ from that.

White noise puts the same power into every singular direction; the signal's power falls with σ.
A model power(σ) = noise + signal(σ) is fitted by maximum likelihood (Whittle's form, with both
sums taken by quadrature), and λ minimizes the error that the fitted model predicts.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from ..search import lowest_point
from .quadrature import Measure

# All values here are relative to the largest singular value.
_LOG_LAMS = np.linspace(np.log(1e-6), np.log(3), 100)
_SQUARED_LAMS = np.exp(2 * _LOG_LAMS)[:, None]

# The strongest direction counts for at most this many times all the others.
_OUTLIER = 3

# The noise, and signals from white ones to very smooth ones.
_MIXTURE_POWERS = np.array([0, 2, 3, 4, 6])
# The mixture is fitted to singular values up to about this many times λ.
_REACH = 6
# Whole steps overshoot, since the fitted range moves with λ. Damped ones settle in these many.
_SCORING_STEPS, _DAMPING = 8, 0.7

# A grid of single laws: their powers, and the σ at which signal and noise are equal.
_LAW_POWERS = np.array([2, 2.5, 3, 4, 5])[:, None]
_LAW_KNEES = np.logspace(-4, 0.3, 48)[:, None, None] ** -_LAW_POWERS


class Estimate(NamedTuple):
    lam: float
    # The noise's share of the data's squared norm.
    noise_share: float


class NoiseModel:
    def __init__(self, data: Measure, white: Measure) -> None:
        self.top = max(data.values[0], white.values[0])
        # A bright background is one enormous direction, which would bend any smooth model.
        shares = data.shares.copy()
        shares[0] = min(shares[0], _OUTLIER * shares[1:].sum() + 1e-30)
        self.total = shares.sum()
        self.data = Measure(data.values / self.top, shares / self.total)
        # It is left out of the fit, but darkening it still counts as error.
        strongest = self.data.values[0] ** 2
        lost = (_SQUARED_LAMS[:, 0] / (strongest + _SQUARED_LAMS[:, 0])) ** 2 / strongest
        self.outlier_bias = (data.shares[0] - shares[0]) / self.total * lost
        self.white = Measure(white.values / self.top, white.shares)
        self.resolved = np.maximum(self.white.values[:-1], 1e-12) ** 2
        self.kernel = white.shares[:-1] / (self.resolved + _SQUARED_LAMS) ** 2
        self.amplification = self.kernel @ self.resolved

    def best_lam(self, signal: np.ndarray, noise: float) -> float:
        """The relative λ of least predicted error, for this signal power at the white nodes."""
        bias = _SQUARED_LAMS[:, 0] ** 2 * (self.kernel @ (signal[:-1] / self.resolved))
        return lowest_point(_LOG_LAMS, bias + self.outlier_bias + noise * self.amplification)

    def mixture(self) -> Estimate:
        """A nonnegative sum of powers of σ, fitted near λ by Fisher scoring: the sharp estimate."""
        data, white = self.data, self.white
        terms, white_terms = (m.values[:, None] ** _MIXTURE_POWERS for m in (data, white))
        weights = np.zeros(len(_MIXTURE_POWERS))
        weights[0] = max(data.shares[-1] / max(white.shares[-1], 1e-5), 1e-12)
        weights[1] = 1 / (white.shares @ white_terms[:, 1] + 1e-30)
        ridge = 1e-9 * np.eye(len(weights))
        lam = 1.0
        for _ in range(_SCORING_STEPS):
            energy = data.shares / (1 + terms[:, 3] / (_REACH * lam) ** 4)
            counts = white.shares / (1 + white_terms[:, 3] / (_REACH * lam) ** 4)
            power = terms @ weights + 1e-14
            relative = white_terms.T / (white_terms @ weights + 1e-14)
            fisher = (relative * counts) @ relative.T
            score = (energy / power**2) @ terms - relative @ counts
            unit = 1 / np.sqrt(fisher.diagonal() + 1e-200)
            lower = np.linalg.cholesky(fisher * unit * unit[:, None] + ridge)
            target = lower.T @ (weights / unit) + np.linalg.solve(lower, score * unit)
            weights += _DAMPING * (nnls(lower.T, target, maxiter=100)[0] * unit - weights)
            lam = self.best_lam(white_terms[:, 1:] @ weights[1:], weights[0])
        return Estimate(lam * self.top, min(weights[0], 1.0) * self.total)

    def power_law(self) -> Estimate:
        """One power of σ over the whole spectrum: cruder, but not misled by coloured noise."""
        data, white = self.data, self.white
        noise = (1 / (1 + _LAW_KNEES * data.values**_LAW_POWERS)) @ data.shares
        signal = _LAW_KNEES * white.values**_LAW_POWERS
        misfit = np.log(noise + 1e-300) + np.log1p(signal) @ white.shares
        best = np.unravel_index(misfit.argmin(), misfit.shape)
        return Estimate(
            self.best_lam(noise[best] * signal[best], noise[best]) * self.top,
            noise[best] * self.total,
        )

    def confidence(self, lam: float) -> float:
        """Near 1 if the spectrum reaches down to where noise dominates, and near 0 if not.

        Otherwise the fitted floor may be signal, and a λ that is too small costs little.
        """
        smallest = self.white.values[-2]
        reached = lam**4 / (lam**4 + (0.6 * smallest * self.top) ** 4)
        has_null_space = self.white.shares[-1] > 1e-3
        return reached * (1.0 if has_null_space else (1 - smallest**2) ** 4)
