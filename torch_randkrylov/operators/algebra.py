"""Operators made of other operators."""

import functools
import math
from typing import Any

import torch
from torch import Tensor, nn

from .._tensors import Shape, as_tensor, cast_like, hold, require_finite
from .adapters import as_operator
from .base import LinearOperator, PreparedOperator, common_batch
from .products import Convolution, Map, Space


class _Combination(PreparedOperator):
    def __init__(self, parts: list[LinearOperator], in_shape: Shape, out_shape: Shape) -> None:
        super().__init__(in_shape, out_shape)
        self.parts: Any = nn.ModuleList(parts)

    @property
    def batch_shape(self) -> Shape:
        shapes = (part.batch_shape for part in self.parts)
        return functools.reduce(lambda a, b: common_batch(a, b, "an operator"), shapes)

    def _is_shared(self) -> bool:
        return super()._is_shared() and all(part._is_shared() for part in self.parts)

    def _is_complex(self) -> bool:
        return super()._is_complex() or any(part._is_complex() for part in self.parts)

    def _part_maps(self, dtype: torch.dtype) -> list[tuple[Map, Map]]:
        return [part._maps(dtype) for part in self.parts]


class Scaled(_Combination):
    """``factor * A(x)``. The factor broadcasts against the output; more dimensions are a batch."""

    factor: Tensor

    def __init__(self, operator: Any, factor: Any) -> None:
        operator = as_operator(operator)
        super().__init__([operator], operator.in_shape, operator.out_shape)
        factor = as_tensor(factor, "factor")
        require_finite(factor, "factor")
        trailing = tuple(factor.shape[-len(self.out_shape) :])
        if any(k not in (1, n) for k, n in zip(trailing[::-1], self.out_shape[::-1], strict=False)):
            raise ValueError(f"shape {trailing} does not broadcast to the output {self.out_shape}")
        hold(self, "factor", factor)

    @property
    def batch_shape(self) -> Shape:
        own = tuple(self.factor.shape[: -len(self.out_shape)])
        return common_batch(own, super().batch_shape, "the factor")

    def _spaces(self) -> tuple[Space, Space]:
        return self.parts[0]._spaces()

    def _convolution(self) -> Convolution | None:
        if (blur := self.parts[0]._convolution()) is None:
            return None
        weights = self.factor if blur.weights is None else self.factor * blur.weights
        return blur._replace(weights=weights)

    def _prepare(self, dtype: torch.dtype) -> tuple[Map, Map]:
        [(forward, adjoint)], factor = self._part_maps(dtype), cast_like(self.factor, dtype)
        return (lambda x: factor * forward(x)), (lambda y: adjoint(factor.conj() * y))


class Composed(_Combination):
    """``outer(inner(x))``."""

    def __init__(self, outer: Any, inner: Any) -> None:
        outer, inner = as_operator(outer), as_operator(inner)
        if inner.out_shape != outer.in_shape:
            raise ValueError(
                f"the inner operator returns shape {inner.out_shape} "
                f"but the outer one takes {outer.in_shape}"
            )
        super().__init__([outer, inner], inner.in_shape, outer.out_shape)

    def _prepare(self, dtype: torch.dtype) -> tuple[Map, Map]:
        (outer, outer_adjoint), (inner, inner_adjoint) = self._part_maps(dtype)
        return (lambda x: outer(inner(x))), (lambda y: inner_adjoint(outer_adjoint(y)))


class Stacked(_Combination):
    def __init__(self, first: Any, *others: Any) -> None:
        parts = [as_operator(operator) for operator in (first, *others)]
        shapes = [part.in_shape for part in parts]
        if len(set(shapes)) > 1:
            raise ValueError(f"stacked operators need one in_shape, but have {shapes}")
        super().__init__(parts, shapes[0], (sum(math.prod(part.out_shape) for part in parts),))

    def _prepare(self, dtype: torch.dtype) -> tuple[Map, Map]:
        forwards, adjoints = zip(*self._part_maps(dtype), strict=True)
        shapes = [part.out_shape for part in self.parts]
        lengths = [math.prod(shape) for shape in shapes]
        own_batch = self.batch_shape

        def forward(x: Tensor) -> Tensor:
            batch = common_batch(tuple(x.shape[: -len(self.in_shape)]), own_batch, "x")
            x = x.expand(*batch, *self.in_shape)
            return torch.cat([product(x).reshape(*batch, -1) for product in forwards], -1)

        def adjoint(y: Tensor) -> Tensor:
            pieces = zip(adjoints, y.split(lengths, -1), shapes, strict=True)
            return functools.reduce(torch.add, (f(p.unflatten(-1, s)) for f, p, s in pieces))

        return forward, adjoint


def stack(first: Any, *others: Any) -> LinearOperator:
    """Several operators on one image, as one whose output joins theirs, flattened, in order."""
    return Stacked(first, *others)


class Identity(PreparedOperator):
    def _prepare(self, dtype: torch.dtype) -> tuple[Map, Map]:
        return (lambda x: x), (lambda y: y)
