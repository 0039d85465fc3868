"""CGLS: (T̃M + λ²I) z = β t₁₁ e₁, where T̃ is T without its last row."""

import functools

import torch
from torch import Tensor

from ...operators.products import Products
from .base import Method, Metric
from .lsqr import LSQR
from .projected import Projected, Spectrum


class _Galerkin(Projected):
    is_squared = True

    def weighed(self, columns: Tensor) -> Tensor:
        assert self.T is not None
        return self.T[..., : self.steps, :] @ columns

    def solve(self, lam: Tensor) -> Tensor:
        return (self.inverse(self.shifted(lam)) @ self.target)[..., 0]

    def solve_adjoint(self, lam: Tensor, vector: Tensor) -> Tensor:
        return (self.inverse(self.shifted(lam)).mH @ vector[..., None])[..., 0]

    @functools.cached_property
    def spectrum(self) -> Spectrum:
        values, vectors = torch.linalg.eig(self.matrix)
        order = values.abs().argsort(descending=True)
        values = values.take_along_dim(order, 1)
        vectors = vectors.take_along_dim(order[:, None], 2)
        weights = torch.linalg.solve(vectors, self.target.to(vectors))
        return Spectrum(values, vectors, weights[..., 0])


class SketchedCGLS(Method):
    projected = _Galerkin

    def optimality(
        self, A: Products, metric: Metric, t: Tensor, x: Tensor, misfit: Tensor, shift: Tensor
    ) -> Tensor:
        # ⟨t, Aᴴ(b − A x) − λ²x⟩ = 0
        return metric.of_images(t, A.adjoint(misfit).flatten(1) - shift * x)


class CGLS(LSQR):
    """In the true metric T̃ = Mᴴ, and LSQR's form gives the same z with less rounding."""

    damps_by_stacking = False

    def variant(self, damped: bool, in_sketched_metric: bool) -> Method:
        return SketchedCGLS() if in_sketched_metric else self
