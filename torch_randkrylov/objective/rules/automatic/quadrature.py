"""How the data's energy, and that of white noise, spread over the operator's singular values."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ....krylov.process import KrylovProcess

# Far more than the steps of a solve can resolve.
_BINS = 1024


class Measure(NamedTuple):
    """Shares, summing to 1, at descending singular values. The last is what is unresolved, at 0."""

    values: np.ndarray
    shares: np.ndarray


def measures_of(M: Tensor) -> list[Measure]:
    """The Gauss-Radau rule that each projected matrix gives for its starting vector."""
    left, singular, _ = torch.linalg.svd(M)
    shares = left[:, 0].abs().square().numpy()
    return [Measure(np.append(s, 0), w) for s, w in zip(singular.numpy(), shares, strict=True)]


class KnownSpectrum:
    """White noise's measure without operator products, from a sample of the singular values."""

    rows = 0

    def __init__(self, singular_values: Tensor) -> None:
        values = singular_values.flatten().cpu().numpy()
        # Bins of equal width in √σ are finest where λ will be.
        top = max(float(values.max()), np.finfo(values.dtype).tiny)
        counts = np.bincount((np.sqrt(values / top) * (_BINS - 1) + 0.5).astype(np.intp))
        occupied = np.flatnonzero(counts)
        self.values = top * (occupied / (_BINS - 1)) ** 2
        self.rounding = 1e-10 * top
        self.u, self.v = np.sqrt(counts[occupied] / values.size), np.zeros(len(occupied))
        self.alphas: list[float] = []
        self.betas = [0.0]

    def companion(self, solve: KrylovProcess, steps: int) -> None:
        return None

    def follow(self, solve: KrylovProcess) -> None:
        steps = solve.steps
        # Golub-Kahan on the diagonal matrix gives the rule the same resolution as the data's.
        while len(self.alphas) < steps and (not self.alphas or self.betas[-1] > self.rounding):
            v = self.values * self.u - self.betas[-1] * self.v
            if (alpha := float(np.linalg.norm(v))) <= self.rounding:
                return
            self.v = v / alpha
            u = self.values * self.v - alpha * self.u
            self.alphas.append(alpha)
            self.betas.append(float(np.linalg.norm(u)))
            self.u = u / max(self.betas[-1], self.rounding)

    def measures(self, steps: int, samples: np.ndarray) -> list[Measure]:
        k = min(steps, len(self.alphas))
        M = np.eye(k + 1, k) * self.alphas[:k] + np.eye(k + 1, k, -1) * self.betas[1 : k + 1]
        return measures_of(torch.from_numpy(M)[None]) * len(samples)

    def close(self) -> None:
        pass
