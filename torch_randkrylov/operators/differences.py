"""Finite differences, with no difference taken across the image's border."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..core.checks import as_shape
from ..core.tensors import Map
from .algebra import Identity
from .base import LinearOperator, PreparedOperator


class Gradient(PreparedOperator):
    """Forward differences along the last ``dims`` dimensions, stacked in front of the image."""

    _defining = ("dims",)

    def __init__(self, shape: Sequence[int], dims: int) -> None:
        shape = as_shape(shape, "shape")
        if not 1 <= dims <= len(shape):
            raise ValueError(f"cannot take differences along {dims} dimensions of shape {shape}")
        super().__init__(shape, (dims, *shape))
        self.dims = tuple(range(-dims, 0))

    def _differences(self, x: Tensor) -> Tensor:
        result = x.new_empty(*x.shape[: -len(self.in_shape)], *self.out_shape)
        for number, dim in enumerate(self.dims):
            part, inner = result.select(-len(self.out_shape), number), x.shape[dim] - 1
            part.narrow(dim, inner, 1).zero_()
            part.narrow(dim, 0, inner).copy_(x.narrow(dim, 1, inner)).sub_(x.narrow(dim, 0, inner))
        return result

    def _negative_divergence(self, y: Tensor) -> Tensor:
        result = y.new_zeros(*y.shape[: -len(self.out_shape)], *self.in_shape)
        for number, dim in enumerate(self.dims):
            inner = y.shape[dim] - 1
            part = y.select(-len(self.out_shape), number).narrow(dim, 0, inner)
            result.narrow(dim, 1, inner).add_(part)
            result.narrow(dim, 0, inner).sub_(part)
        return result

    def weighted_diagonal(self, weights: Tensor) -> Tensor:
        """The diagonal of LᴴWL away from the far border, for one flat weight per pixel."""
        grid = weights.unflatten(-1, self.in_shape[-len(self.dims) :])
        diagonal = grid * len(self.dims)
        for dim in self.dims:
            inner = grid.shape[dim] - 1
            diagonal.narrow(dim, 1, inner).add_(grid.narrow(dim, 0, inner))
        return diagonal.view(weights.shape)

    def _prepare(self, dtype: torch.dtype) -> tuple[Map, Map]:
        return self._differences, self._negative_divergence


class Laplacian(PreparedOperator):
    """Second differences, summed over the last ``dims`` dimensions."""

    _defining = ("gradient",)

    def __init__(self, shape: Sequence[int], dims: int) -> None:
        super().__init__(shape)
        self.gradient = Gradient(shape, dims)

    def _prepare(self, dtype: torch.dtype) -> tuple[Map, Map]:
        differences, adjoint = self.gradient._prepare(dtype)

        def apply(x: Tensor) -> Tensor:
            return -adjoint(differences(x))

        return apply, apply


def derivative_order(L: LinearOperator, dims: int) -> int | None:
    """0, 1 or 2 if L is the identity, or the gradient or Laplacian over the last ``dims``."""
    if type(L) is Laplacian:
        return 2 if len(L.gradient.dims) == dims else None
    if type(L) is Gradient:
        return 1 if len(L.dims) == dims else None
    return 0 if type(L) is Identity else None
