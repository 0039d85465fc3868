"""The small system that a method solves in its Krylov space."""

import functools
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from ..factors import Factors, identity, triangular_inverse

# A matrix whose condition number times epsilon passes the first has directions of pure rounding.
# They are those below the second many epsilons of its norm.
_WORST_CONDITION, _ROUNDING = 0.1, 10


class Spectrum(NamedTuple):
    """z(λ) = vectors · (weights / (values + λ²)), with the values in descending order."""

    values: Tensor
    vectors: Tensor
    weights: Tensor


class Projected:
    """z = argmin ‖W(M z − data)‖² + λ²‖z‖² for a batch of samples at one step.

    Here W = I, and a method's subclass overrides what differs. ``eps`` is the accuracy of M and T.
    """

    # Does W M stand for AᴴA, and not for A?
    is_squared = False

    def __init__(self, M: Tensor, T: Tensor | None, data: Tensor, eps: float) -> None:
        self.M, self.T, self.data, self.eps = M, T, data, eps
        self.steps = M.shape[-1]
        self.matrix, self.target = self.weighed(M), self.weighed(data[..., None])

    @classmethod
    def at_step(cls, factors: Factors, steps: int, samples: np.ndarray, eps: float) -> Self:
        M = factors.M[:, : steps + 1, :steps][samples]
        T = None if factors.T is None else factors.T[:, : steps + 1, : steps + 1][samples]
        data = M.new_zeros(M.shape[:2])
        data[:, 0] = factors.beta[samples]
        return cls(M, T, data, eps)

    def at(self, steps: int) -> Self:
        """The same at an earlier step."""
        T = None if self.T is None else self.T[:, : steps + 1, : steps + 1]
        return type(self)(self.M[:, : steps + 1, :steps], T, self.data[:, : steps + 1], self.eps)

    def weighed(self, columns: Tensor) -> Tensor:
        """W times columns in the coordinates of U."""
        return columns

    def own_lam(self, lam: Tensor) -> Tensor:
        """The λ that filters here as ``lam`` does with W = I."""
        return lam

    def solve(self, lam: Tensor) -> Tensor:
        """z for one λ per sample."""
        stacked = self.regularized(lam)
        padding = (0, 0, 0, stacked.shape[1] - self.target.shape[1])
        target = torch.nn.functional.pad(self.target, padding)
        triangle = torch.linalg.qr(torch.cat([stacked, target], 2), mode="r").R
        k = self.steps
        return (self.inverse(triangle[:, :k, :k], triangular=True) @ triangle[:, :k, k:])[..., 0]

    def solve_adjoint(self, lam: Tensor, vector: Tensor) -> Tensor:
        """(P + λ²I)⁻ᴴ vector, where (P + λ²I) z = c is the system that ``solve`` solves."""
        inverse = self.inverse(torch.linalg.qr(self.regularized(lam), mode="r").R, triangular=True)
        return (inverse @ (inverse.mH @ vector[..., None]))[..., 0]

    def search_directions(self, lam: Tensor) -> Tensor:
        """The two directions along which a short recurrence will still move z."""
        return triangular_inverse(torch.linalg.qr(self.regularized(lam), mode="r").R)[..., -2:]

    def misfit(self, z: Tensor) -> Tensor:
        """The coordinates of b − A x."""
        return self.data - (self.M @ z[..., None])[..., 0]

    def shifted(self, lam: Tensor) -> Tensor:
        unit = identity(self.matrix.shape[1], self.M)[:, : self.steps]
        return self.matrix + lam.square()[:, None, None] * unit

    def regularized(self, lam: Tensor) -> Tensor:
        """The matrix of the least-squares problem, with λ in it."""
        return torch.cat([self.matrix, lam[:, None, None] * identity(self.steps, self.M)], 1)

    def inverse(self, matrix: Tensor, triangular: bool = False) -> Tensor:
        """The inverse, without the directions that are no more than rounding error."""
        inverse = triangular_inverse(matrix) if triangular else torch.linalg.inv_ex(matrix)[0]
        condition = torch.linalg.matrix_norm(matrix) * torch.linalg.matrix_norm(inverse)
        singular = ~(condition.numpy() * self.eps < _WORST_CONDITION)
        if singular.any():
            inverse[singular] = torch.linalg.pinv(matrix[singular], rtol=_ROUNDING * self.eps)
        return inverse

    @functools.cached_property
    def spectrum(self) -> Spectrum:
        left, singular, right = torch.linalg.svd(self.matrix, full_matrices=False)
        return Spectrum(singular.square(), right.mH, singular * (left.mH @ self.target)[..., 0])

    @property
    def lam_scale(self) -> Tensor:
        """The λ at which even the strongest direction is halved."""
        return self.spectrum.values[:, 0].abs().sqrt().clamp(min=1e-150)

    def filtered(self, lams: Tensor, power: int = 1) -> Tensor:
        """weights / (values + λ²)^power as ``(batch, k, λs)``."""
        values, _, weights = self.spectrum
        shifted = values[..., None] + lams.square()[:, None]
        return weights[..., None] / (shifted if power == 1 else shifted**power)

    @functools.cached_property
    def mapped_vectors(self) -> Tensor:
        """M times the spectrum's vectors."""
        return self.M.to(self.spectrum.vectors) @ self.spectrum.vectors

    def misfits(self, lams: Tensor) -> Tensor:
        return self.data[..., None] - self.mapped_vectors @ self.filtered(lams)

    def squared_residuals(self, lams: Tensor) -> Tensor:
        """‖b − A x(λ)‖² in the solve's metric, for ``(batch, λs)``."""
        return self.misfits(lams).abs().square().sum(1)

    def degrees_of_freedom(self, lams: Tensor) -> Tensor:
        """The trace of the map from the data to A x(λ)."""
        values = self.spectrum.values[..., None]
        return (values / (values + lams.square()[:, None])).real.sum(1)
