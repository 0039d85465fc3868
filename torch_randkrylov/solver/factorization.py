"""The Krylov factorization as users see it."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..krylov.basis import Basis
from ..krylov.factors import in_new_bases
from ..krylov.methods import method_named
from ..objective.problem import Layout
from .engines.iterates import Iterates


@dataclass(frozen=True, eq=False)
class Factorization:
    """After k steps: A V[..., :k] = U M, AᴴU = V T and b = ``beta`` · U[..., 0].

    The k + 1 basis vectors are the columns of ``U`` and ``V``, flattened row by row. They are
    orthonormal, or with ``exact=False`` their sketches are. For Arnoldi ``U`` is ``V``, ``T`` is
    None, and ``M`` is also called ``H``. Columns past a sample's breakdown or stop are zero.

    Attributes:
        U, V: ``(*batch, m, k + 1)`` and ``(*batch, n, k + 1)``, for m data values and n pixels.
        M, T, beta: ``(*batch, k + 1, k)``, ``(*batch, k + 1, k + 1)`` and ``(*batch,)``.

    >>> import torch, torch_randkrylov as rk
    >>> rk.golub_kahan(torch.arange(1.0, 4).diag(), torch.ones(3), 3).singular_values().round()
    tensor([3., 2., 1.])
    """

    U: Tensor
    V: Tensor
    M: Tensor
    T: Tensor | None
    beta: Tensor

    @property
    def H(self) -> Tensor:
        if self.T is not None:
            raise AttributeError("H belongs to Arnoldi; Golub-Kahan has M and T")
        return self.M

    def singular_values(self, method: str = "lsqr") -> Tensor:
        """Estimates of A's largest singular values, from ``method``'s projected matrix."""
        projected = method_named(method).variant(False, True).projected
        if projected.is_squared and self.T is None:
            raise ValueError(f"this factorization has no projected matrix for method {method!r}")
        values = torch.linalg.svdvals(
            projected(self.M, self.T, self.M.new_zeros(self.M.shape[:-1]), 0).matrix
        )
        return values.sqrt() if projected.is_squared else values


@dataclass(frozen=True)
class KeptBases:
    u: Basis
    v: Basis
    iterates: Iterates
    steps: np.ndarray
    layout: Layout
    lam_is_built_in: bool

    def solution(self, lam: float | Tensor) -> Tensor:
        if self.lam_is_built_in:
            raise ValueError(
                "this solve's Krylov space serves its own λ alone, for its penalty or its warm "
                "start; another λ needs a new solve"
            )
        z = self.iterates.at(self.steps, self.layout.per_sample(lam, "lam").detach()).z
        return self.layout.image(
            self.v.combine(self.iterates.projections.factors.stored_weights(z))
        ).detach()

    def factorization(self) -> Factorization:
        factors, k = self.iterates.projections.factors, int(self.steps.max())
        wanted = torch.from_numpy(np.arange(k + 1) <= self.steps[:, None])[:, None]

        def shaped(tensor: Tensor) -> Tensor:
            return tensor.to(self.v.like).reshape(self.layout.batch + tensor.shape[1:])

        def columns(basis: Basis, triangle: Tensor | None) -> Tensor:
            stored = torch.cat([block for _, block in basis.blocks(0, k + 1)], 1).mT
            return shaped(
                in_new_bases(stored, None, triangle if triangle is None else triangle.to(stored))
            )

        V = columns(self.v, factors.stored_to_metric)
        U = V if self.u is self.v else columns(self.u, factors.stored_data_to_metric)
        T = None if factors.T is None else shaped(factors.T[:, : k + 1, : k + 1] * wanted)
        M = shaped(factors.M[:, : k + 1, :k] * wanted[..., 1:])
        return Factorization(U, V, M, T, shaped(factors.beta).real)
