"""The small problem that each method solves in its Krylov space (the paper's Table 1)."""

import functools
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..krylov.factors import Factors, identity, triangular_inverse

METHODS = ("lsqr", "lsmr", "cgls", "gmres")


class Spectrum(NamedTuple):
    """z(λ) = vectors · (weights / (values + λ²)), with the values in descending order."""

    values: Tensor
    vectors: Tensor
    weights: Tensor


class Projected:
    """(P + λ²I) z = c for a batch of samples at one step.

    ``form`` is ``"residual"`` for min ‖M z − d‖² + λ²‖z‖² (LSQR, GMRES, classical CGLS),
    ``"galerkin"`` for sketched CGLS, ``"normal"`` for min ‖T(M z − d)‖² + λ²‖z‖² (LSMR) and
    ``"damped normal"`` for min ‖T(M z − d) + λ²z‖. ``eps`` is the accuracy of M and T.
    """

    def __init__(self, form: str, M: Tensor, T: Tensor | None, data: Tensor, eps: float) -> None:
        self.form, self.M, self.T, self.data, self.eps = form, M, T, data, eps
        self.steps = M.shape[-1]
        self.matrix, self.target = M, data[..., None]
        if form != "residual":
            assert T is not None
            rows = T[:, : self.steps] if form == "galerkin" else T
            self.matrix, self.target = rows @ M, rows @ self.target

    @classmethod
    def at_step(
        cls, form: str, factors: Factors, steps: int, samples: np.ndarray, eps: float
    ) -> "Projected":
        M = factors.M[:, : steps + 1, :steps][samples]
        T = None if factors.T is None else factors.T[:, : steps + 1, : steps + 1][samples]
        data = M.new_zeros(M.shape[:2])
        data[:, 0] = factors.beta[samples]
        return cls(form, M, T, data, eps)

    def at(self, steps: int) -> "Projected":
        """The problem of an earlier step."""
        T = None if self.T is None else self.T[:, : steps + 1, : steps + 1]
        M, data = self.M[:, : steps + 1, :steps], self.data[:, : steps + 1]
        return Projected(self.form, M, T, data, self.eps)

    def solve(self, lam: Tensor) -> Tensor:
        """z for one λ per sample."""
        if self.form == "galerkin":
            return (self._inverse(self._shifted(lam)) @ self.target)[..., 0]
        stacked = self._stacked(lam)
        padding = (0, 0, 0, stacked.shape[1] - self.target.shape[1])
        target = torch.nn.functional.pad(self.target, padding)
        triangle = torch.linalg.qr(torch.cat([stacked, target], 2), mode="r").R
        k = self.steps
        return (self._inverse(triangle[:, :k, :k], triangular=True) @ triangle[:, :k, k:])[..., 0]

    def solve_adjoint(self, lam: Tensor, vector: Tensor) -> Tensor:
        """(P + λ²I)⁻ᴴ vector."""
        if self.form == "galerkin":
            return (self._inverse(self._shifted(lam)).mH @ vector[..., None])[..., 0]
        inverse = self._inverse(torch.linalg.qr(self._stacked(lam), mode="r").R, triangular=True)
        return (inverse @ (inverse.mH @ vector[..., None]))[..., 0]

    def search_directions(self, lam: Tensor) -> Tensor:
        """The two directions along which a short recurrence will still move z."""
        return triangular_inverse(torch.linalg.qr(self._stacked(lam), mode="r").R)[..., -2:]

    def misfit(self, z: Tensor) -> Tensor:
        """The coordinates of b − A x."""
        return self.data - (self.M @ z[..., None])[..., 0]

    def _shifted(self, lam: Tensor) -> Tensor:
        unit = identity(self.matrix.shape[1], self.M)[:, : self.steps]
        return self.matrix + lam.square()[:, None, None] * unit

    def _stacked(self, lam: Tensor) -> Tensor:
        if self.form == "damped normal":
            return self._shifted(lam)
        return torch.cat([self.matrix, lam[:, None, None] * identity(self.steps, self.M)], 1)

    def _inverse(self, matrix: Tensor, triangular: bool = False) -> Tensor:
        """The inverse, without the directions that are no more than rounding error."""
        inverse = triangular_inverse(matrix) if triangular else torch.linalg.inv_ex(matrix)[0]
        condition = torch.linalg.matrix_norm(matrix) * torch.linalg.matrix_norm(inverse)
        singular = ~(condition.numpy() * self.eps < 0.1)
        if singular.any():
            inverse[singular] = torch.linalg.pinv(matrix[singular], rtol=10 * self.eps)
        return inverse

    @functools.cached_property
    def spectrum(self) -> Spectrum:
        if self.form == "galerkin":
            values, vectors = torch.linalg.eig(self.matrix)
            order = values.abs().argsort(descending=True)
            values = values.take_along_dim(order, 1)
            vectors = vectors.take_along_dim(order[:, None], 2)
            weights = torch.linalg.solve(vectors, self.target.to(vectors))
            return Spectrum(values, vectors, weights[..., 0])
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
    def images(self) -> Tensor:
        """M times the spectrum's vectors."""
        return self.M.to(self.spectrum.vectors) @ self.spectrum.vectors

    def misfits(self, lams: Tensor) -> Tensor:
        return self.data[..., None] - self.images @ self.filtered(lams)

    def squared_residuals(self, lams: Tensor) -> Tensor:
        """‖b − A x(λ)‖² in the solve's metric, for ``(batch, λs)``."""
        return self.misfits(lams).abs().square().sum(1)

    def degrees_of_freedom(self, lams: Tensor) -> Tensor:
        """The trace of the map from the data to A x(λ)."""
        values = self.spectrum.values[..., None]
        return (values / (values + lams.square()[:, None])).real.sum(1)


def form_of(method: str, damped: bool, sketched_metric: bool) -> str:
    if method == "lsmr":
        return "damped normal" if damped else "normal"
    return "galerkin" if method == "cgls" and sketched_metric else "residual"
