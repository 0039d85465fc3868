"""An operator's two products on a flat batch."""

import functools
import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..core.modes import is_traced, may_overwrite, outside_checkpoints
from ..core.spaces import Space
from ..core.tensors import Map, Shape
from .base import LinearOperator


@dataclass(frozen=True)
class Products:
    """An operator made ready for one solve. Both maps take and return ``(batch, *shape)``.

    ``shared`` says that all samples have the same operator, so any rows may be passed.
    A product may alias its input and must not be changed in place.
    """

    forward_map: Map
    adjoint_map: Map
    domain: Space
    codomain: Space
    shared: bool
    # A shortcut to AᴴA, if the operator has one.
    normal_map: Map | None = None

    def forward(self, x: Tensor, rows: Tensor | None = None) -> Tensor:
        """A x; samples that are not among ``rows`` may come back as zeros."""
        return self._apply(self.forward_map, x.reshape(-1, *self.domain.shape), rows)

    def adjoint(self, y: Tensor, rows: Tensor | None = None) -> Tensor:
        return self._apply(self.adjoint_map, y.reshape(-1, *self.codomain.shape), rows)

    def normal(self, x: Tensor) -> Tensor:
        """AᴴA x, flat."""
        if self.normal_map is not None and may_overwrite():
            return self.normal_map(x.reshape(-1, *self.domain.shape)).flatten(1)
        return self.adjoint(self.forward(x)).flatten(1)

    def only_for(self, samples: Tensor) -> "Products":
        """These products, where the rows outside a mask may come back as zeros."""
        if not self.shared or samples.all():
            return self
        rows = samples.nonzero()[:, 0]
        forward, adjoint = (functools.partial(f, rows=rows) for f in (self.forward, self.adjoint))
        normal = self.normal_map and functools.partial(self._apply, self.normal_map, rows=rows)
        return Products(forward, adjoint, self.domain, self.codomain, False, normal)

    def _apply(self, product: Map, vectors: Tensor, rows: Tensor | None) -> Tensor:
        if rows is None or not self.shared:
            return product(vectors)
        wanted = product(vectors[rows])
        return wanted.new_zeros(len(vectors), *wanted.shape[1:]).index_copy_(0, rows, wanted)


def products_of(operator: LinearOperator, batch: Shape, dtype: torch.dtype) -> Products:
    """Make ``operator`` ready for a flattened batch of the given shape."""

    def flat(product: Map, source: Shape, target: Shape, name: str) -> Map:
        def apply(vectors: Tensor) -> Tensor:
            leading = batch if operator.batch_shape else (vectors.shape[0],)
            mapped = product(vectors.reshape(*leading, *source))
            if mapped.shape != (*leading, *target):
                raise ValueError(
                    f"{type(operator).__name__}.{name} turned shape {(*leading, *source)} into "
                    f"{tuple(mapped.shape)}, but its declared shapes require {(*leading, *target)}"
                )
            if mapped.is_complex() and not dtype.is_complex:
                raise TypeError("the operator returned complex values; pass complex data")
            return mapped.reshape(vectors.shape[0], *target).to(dtype)

        return apply

    forward, adjoint = operator.prepared_maps(dtype)
    normal = None if is_traced() else operator.prepared_normal(dtype)
    return Products(
        flat(forward, operator.in_shape, operator.out_shape, "forward"),
        flat(adjoint, operator.out_shape, operator.in_shape, "adjoint"),
        *operator.vector_spaces(),
        shared=operator.is_shared_by_samples(),
        normal_map=normal and flat(normal, operator.in_shape, operator.in_shape, "prepared_normal"),
    )


def frozen(A: Products, b: Tensor) -> Products:
    """The products as they are now, whatever becomes of the objects that the operator reads.

    Each is the derivative of a recorded call of the other, for a batch like ``b``.
    """

    def transposed(product: Map, shape: Shape, live: Map) -> Map:
        with torch.enable_grad(), outside_checkpoints():
            mapped = product(probe := b.new_zeros(len(b), *shape).requires_grad_())
        if not mapped.requires_grad:
            return live
        return lambda rows: torch.autograd.grad(mapped, probe, rows, retain_graph=True)[0]

    return replace(
        A,
        forward_map=transposed(A.adjoint_map, A.codomain.shape, A.forward_map),
        adjoint_map=transposed(A.forward_map, A.domain.shape, A.adjoint_map),
        shared=False,
        normal_map=None,
    )


def reshaping(product: Map, source: Shape, target: Shape) -> Map:
    """Let a map between ``(batch, length)`` rows take and return these shapes."""

    def apply(x: Tensor) -> Tensor:
        rows = product(x.reshape(-1, math.prod(source)))
        return rows.reshape(*x.shape[: -len(source)], *target)

    return apply
