"""What the engines and the gradients ask of a preconditioner."""

import functools
from abc import ABC, abstractmethod
from typing import ClassVar

import torch
from torch import Tensor

from ...core.tensors import Map
from ...krylov.conjugate import conjugate_gradients
from ...operators.products import Products
from ..objective import Objective


class Preconditioner(ABC):
    """For AᴴA + λ²LᴴL of one objective. λ is one float64 value per sample, on the host."""

    name: str
    is_exact: ClassVar[bool] = False

    def __init__(self, objective: Objective) -> None:
        self.objective, self.problem = objective, objective.problem

    @functools.cached_property
    def products(self) -> Products:
        with torch.no_grad():
            return self.problem.products()

    def least_lam(self) -> Tensor | float:
        """Below this λ it cannot be relied on."""
        return 0.0

    @abstractmethod
    def solve_normal(
        self, system: Map, right: Tensor, lam: Tensor, tol: float, limits: Tensor
    ) -> Tensor:
        """About the solution of (AᴴA + λ²LᴴL) t = ``right``, whose matrix ``system`` applies."""


class OnImages(Preconditioner):
    """A map between images that is about (AᴴA + λ²LᴴL)⁻¹."""

    # Is it known to be Hermitian and positive definite? If not, its answer has to be confirmed.
    is_trusted: ClassVar[bool] = True

    @abstractmethod
    def inverse(self, lam: Tensor) -> Map:
        """On flat rows. It returns a new tensor."""

    def solve_normal(
        self, system: Map, right: Tensor, lam: Tensor, tol: float, limits: Tensor
    ) -> Tensor:
        return conjugate_gradients(system, right, tol, limits, self.inverse(lam))[0]
