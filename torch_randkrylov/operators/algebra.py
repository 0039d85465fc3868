"""Stacked operators, and the identity."""

import functools
import math
from typing import Any

import torch
from torch import Tensor

from ..core.checks import common_batch
from ..core.tensors import Map
from .adapters import as_operator
from .base import Combination, LinearOperator, OperatorLike, PreparedOperator

# Stored operators name these two classes here.
from .base import Composed, Scaled  # isort: skip  # noqa: F401


class Stacked(Combination):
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

    def _prepare_normal(self, dtype: torch.dtype, squares: Tensor | None) -> Map | None:
        first, *others = self.parts
        if squares is not None or (shortcut := first.prepared_normal(dtype)) is None:
            return None
        maps = functools.cache(lambda: [part.prepared_maps(dtype) for part in others])
        return lambda x: sum((adjoint(forward(x)) for forward, adjoint in maps()), shortcut(x))


def stack(first: OperatorLike, *others: OperatorLike) -> LinearOperator:
    """Several operators on one image as one: x ↦ [A₁x; A₂x; …].

    Args:
        first, *others: anything that ``as_operator`` takes, all with one ``in_shape``.

    Returns:
        An operator whose output joins theirs, flattened, in order.

    >>> stack(torch.eye(2), torch.ones(1, 2))(torch.tensor([1.0, 2.0]))
    tensor([1., 2., 3.])
    """
    return Stacked(first, *others)


class Identity(PreparedOperator):
    _defining = ()

    def _prepare(self, dtype: torch.dtype) -> tuple[Map, Map]:
        return (lambda x: x), (lambda y: y)
