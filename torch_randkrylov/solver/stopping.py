"""When a solve looks at its iterate, and when it is content with it."""

from collections.abc import Iterator

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ..regularization.projected import Projected

# With a chosen λ, the default tolerance is this times the root of the relative residual.
_SETTLED = 0.07


def checkpoints(last: int) -> Iterator[int]:
    """4, 8, …, 20, 25, 31, …: blocks lengthen, so the checks cost a bounded share of the solve.

    They are the same for every batch, so that no sample's stop depends on its neighbours.
    """
    step = 0
    while step < last:
        step = min(step + min(max(4, step // 4), max(16, step // 8)), last)
        yield step


def tight_tolerance(eps: float) -> float:
    return eps ** (2 / 3)


def _norm(vectors: Tensor) -> np.ndarray:
    return torch.linalg.vector_norm(vectors, dim=1).numpy()


class ConvergenceTest:
    """Has x changed by less than the tolerance since the last checkpoint?"""

    def __init__(self, tol: float | None, lam_is_fixed: bool, minimizes_objective: bool) -> None:
        self.tol, self.lam_is_fixed = tol, lam_is_fixed
        self.has_error_bound = lam_is_fixed and minimizes_objective
        self.previous: dict[int, Tensor] = {}
        self.last_change: dict[int, float] = {}

    def passed(self, problem: Projected, samples: np.ndarray, lam: Tensor) -> np.ndarray:
        z = problem.solve(lam)
        earlier = torch.stack([self.previous.get(sample, z[0, :0]) for sample in samples])
        self.previous = dict(zip(samples, z, strict=True))
        change = _norm(z - F.pad(earlier, (0, problem.steps - earlier.shape[1])))
        self.last_change.update(zip(samples, change / np.maximum(_norm(z), 1e-300), strict=True))
        misfit = problem.misfit(z)
        if self.tol is None and not self.lam_is_fixed:
            # Measured from the first step on, so that a bright background does not end it early.
            first = problem.at(1)
            start = _norm(first.misfit(first.solve(torch.zeros_like(lam))))
            relative = np.minimum(_norm(misfit) / np.maximum(start, 1e-300), 1)
            allowed = _SETTLED * np.sqrt(relative) * _norm(z[:, 1:])
            return change <= np.maximum(allowed, tight_tolerance(problem.eps) * _norm(z))
        allowed = (self.tol or tight_tolerance(problem.eps)) * _norm(z)
        if not self.has_error_bound:
            return change <= allowed
        # The objective's gradient over λ² bounds the error, and ends easy solves a block sooner.
        assert problem.T is not None
        gradient = (problem.T @ misfit[..., None])[..., 0] - lam.square()[:, None] * F.pad(
            z, (0, 1)
        )
        return (change <= allowed) | (_norm(gradient) <= allowed * lam.square().numpy())
