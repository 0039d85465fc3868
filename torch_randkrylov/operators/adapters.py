"""Matrices and other libraries' operators as ``LinearOperator``."""

import math
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ..core.checks import leading_shape, require_finite
from ..core.modules import hold
from ..core.tensors import Map, as_tensor, cast_like, working_dtype
from .base import LinearOperator, OperatorLike, PreparedOperator
from .products import reshaping
from .sparse import SparseOperator, matrix_shapes


class DenseOperator(PreparedOperator):
    matrix: Tensor
    _defining = ("matrix",)

    def __init__(
        self, matrix: Tensor, in_shape: Sequence[int] | None, out_shape: Sequence[int] | None
    ) -> None:
        super().__init__(*matrix_shapes(matrix.shape, in_shape, out_shape))
        require_finite(matrix, "the matrix")
        hold(self, "matrix", matrix)

    def _prepare(self, dtype: torch.dtype) -> tuple[Map, Map]:
        matrix = self.matrix.to(dtype)
        return (
            reshaping(lambda x: x @ matrix.T, self.in_shape, self.out_shape),
            reshaping(lambda y: (y.conj() @ matrix).conj_physical(), self.out_shape, self.in_shape),
        )


class _HostProduct(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, wrapped: Any, adjoint: bool, dtype: torch.dtype) -> Tensor:
        ctx.wrapped, ctx.adjoint, ctx.dtype = wrapped, adjoint, x.dtype
        product = wrapped.rmatvec if adjoint else wrapped.matvec
        try:
            # Copies, since foreign code may write to its argument or reuse its result.
            rows = [np.array(product(row.copy())).ravel() for row in x.numpy(force=True)]
        except NotImplementedError:
            raise TypeError(
                'this operator has no adjoint (rmatvec); give it one, or use method="gmres"'
            ) from None
        mapped = torch.from_numpy(np.stack(rows))
        if x.is_complex() and not dtype.is_complex:
            mapped = mapped.real
        if mapped.is_complex() and not dtype.is_complex:
            raise TypeError("the operator returned complex values; pass complex data")
        return mapped.to(x.device, dtype)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None, None]:
        return _HostProduct.apply(grad, ctx.wrapped, not ctx.adjoint, ctx.dtype), None, None, None


class HostOperator(PreparedOperator):
    """A SciPy or PyLops operator. Its products run in NumPy, one sample at a time."""

    def __init__(
        self, wrapped: Any, in_shape: Sequence[int] | None, out_shape: Sequence[int] | None
    ) -> None:
        in_shape = in_shape or getattr(wrapped, "dims", None)
        out_shape = out_shape or getattr(wrapped, "dimsd", None)
        super().__init__(*matrix_shapes(wrapped.shape, in_shape, out_shape))
        self.wrapped = wrapped

    def has_complex_values(self) -> bool:
        return np.dtype(self.wrapped.dtype).kind == "c"

    def foreign_parts(self) -> list[object]:
        return [self.wrapped]

    def of_real_image(self, x: Tensor) -> Tensor:
        """Complex data from an image that is handed over as real numbers."""
        return reshaping(
            lambda rows: _HostProduct.apply(rows, self.wrapped, False, x.dtype.to_complex()),
            self.in_shape,
            self.out_shape,
        )(x)

    def _prepare(self, dtype: torch.dtype) -> tuple[Map, Map]:
        shapes = self.in_shape, self.out_shape
        return (
            reshaping(lambda x: _HostProduct.apply(x, self.wrapped, False, dtype), *shapes),
            reshaping(lambda y: _HostProduct.apply(y, self.wrapped, True, dtype), *shapes[::-1]),
        )


class PhysicsOperator(LinearOperator):
    """deepinv linear physics, through ``A``: its ``forward`` would add noise."""

    def __init__(self, physics: Any, in_shape: Sequence[int], out_shape: Sequence[int]) -> None:
        super().__init__(in_shape, out_shape)
        self.physics = physics

    def foreign_parts(self) -> list[object]:
        return [self.physics]

    def forward(self, x: Tensor) -> Tensor:
        batch = leading_shape(x, self.in_shape, "x", "the operator's in_shape")
        return self.physics.A(x.reshape(-1, *self.in_shape)).reshape(*batch, *self.out_shape)

    def adjoint(self, y: Tensor) -> Tensor:
        batch = leading_shape(y, self.out_shape, "y", "the operator's out_shape")
        image = self.physics.A_adjoint(y.reshape(-1, *self.out_shape))
        return image.reshape(*batch, *self.in_shape)


class StackedPhysicsOperator(PhysicsOperator):
    """Physics whose data is a list of tensors, with those flattened and joined as by ``stack``."""

    def __init__(self, physics: Any, in_shape: Sequence[int], data: Any) -> None:
        self.shapes = [tuple(part.shape[1:]) for part in data]
        super().__init__(physics, in_shape, [sum(map(math.prod, self.shapes))])

    def forward(self, x: Tensor) -> Tensor:
        batch = leading_shape(x, self.in_shape, "x", "the operator's in_shape")
        return _joined(self.physics.A(x.reshape(-1, *self.in_shape))).reshape(*batch, -1)

    def adjoint(self, y: Tensor) -> Tensor:
        batch = leading_shape(y, self.out_shape, "y", "the operator's out_shape")
        parts = y.reshape(-1, *self.out_shape).split(list(map(math.prod, self.shapes)), 1)
        data = [part.unflatten(1, shape) for part, shape in zip(parts, self.shapes, strict=True)]
        image = self.physics.A_adjoint(sys.modules["deepinv"].utils.TensorList(data))
        return image.reshape(*batch, *self.in_shape)


def _is_tensor_list(thing: Any) -> bool:
    deepinv = sys.modules.get("deepinv")
    return deepinv is not None and isinstance(thing, deepinv.utils.TensorList)


def _joined(data: Any) -> Tensor:
    return torch.cat([part.flatten(1) for part in data], 1)


def with_joined_data(thing: Any, b: Any) -> tuple[Any, Any]:
    """The data of deepinv's stacked physics as one tensor, with an operator to match."""
    if not _is_tensor_list(b):
        return thing, b
    return physics_operator(thing, data=b) if is_physics(thing) else thing, _joined(b)


def is_physics(thing: Any) -> bool:
    # Whoever holds a physics object has imported deepinv, so it need not be imported here.
    deepinv = sys.modules.get("deepinv")
    return deepinv is not None and isinstance(thing, deepinv.physics.Physics)


@torch.no_grad()
def physics_operator(
    physics: Any, in_shape: Sequence[int] | None = None, data: Any = None
) -> PhysicsOperator:
    """Physics need not know their shapes: one product, on ``data`` or on zeros, finds them."""
    if not isinstance(physics, sys.modules["deepinv"].physics.LinearPhysics):
        raise TypeError(f"{type(physics).__name__} is not linear; only LinearPhysics can be solved")
    if data is None:
        in_shape = in_shape or _declared_shape(physics)
        held = [t for t in (*physics.parameters(), *physics.buffers()) if t.ndim]
        like = next((t for t in held if t.is_floating_point()), torch.empty(0))
        # Physics with one filter or mask per sample accept only a batch of that size.
        count = max((len(t) for t in held if t.ndim == len(in_shape) + 1), default=1)
        data = physics.A(like.new_zeros(count, *in_shape))
    else:
        in_shape = physics.A_adjoint(data).shape[1:]
    if _is_tensor_list(data):
        return StackedPhysicsOperator(physics, in_shape, data)
    return PhysicsOperator(physics, in_shape, data.shape[1:])


def _declared_shape(physics: Any) -> Sequence[int]:
    shape = getattr(physics, "img_size", None)
    if isinstance(shape, Sequence) and len(shape) >= 3:
        return shape
    raise ValueError(
        f"{type(physics).__name__} does not state its image shape; call "
        "as_operator(physics, in_shape=(C, H, W)), or hand the physics straight to solve"
    )


def as_operator(
    thing: OperatorLike,
    *,
    in_shape: Sequence[int] | None = None,
    out_shape: Sequence[int] | None = None,
) -> LinearOperator:
    """Wrap a dense or sparse matrix, a SciPy or PyLops operator, or deepinv linear physics.

    Args:
        thing: a matrix is ``(m, n)``, and acts on images that are flattened row by row.
        in_shape, out_shape: the shapes that its n columns and m rows stand for; by default flat.

    Returns:
        A ``LinearOperator``; ``thing`` itself if it is one.

    >>> as_operator(torch.ones(3, 4), in_shape=(2, 2))(torch.ones(2, 2))
    tensor([4., 4., 4.])
    """
    if isinstance(thing, LinearOperator) or is_physics(thing):
        operator = thing if isinstance(thing, LinearOperator) else physics_operator(thing, in_shape)
        for name, asked in (("in_shape", in_shape), ("out_shape", out_shape)):
            if asked is not None and tuple(asked) != getattr(operator, name):
                raise ValueError(f"the operator's {name} is {getattr(operator, name)}, not {asked}")
        return operator
    if scipy.sparse.issparse(thing) or (
        isinstance(thing, Tensor) and thing.layout != torch.strided
    ):
        return SparseOperator(thing, in_shape, out_shape)  # type: ignore[arg-type]
    if isinstance(thing, Tensor | np.ndarray):
        return DenseOperator(as_tensor(thing, "the matrix"), in_shape, out_shape)
    if hasattr(thing, "matvec") and hasattr(thing, "shape"):
        return HostOperator(thing, in_shape, out_shape)
    raise TypeError(
        f"cannot use {type(thing).__name__} as an operator; pass a matrix, a SciPy or PyLops "
        "operator or deepinv physics, or subclass LinearOperator"
    )


def is_host_matrix(thing: Any) -> bool:
    return isinstance(thing, np.ndarray) or scipy.sparse.issparse(thing)


def move_to_data(operator: LinearOperator, b: Tensor) -> LinearOperator:
    """For an operator made of a host matrix, which its owner has no way to move."""

    def moved(tensor: Tensor) -> Tensor:
        has_precision = tensor.is_floating_point() or tensor.is_complex()
        return (cast_like(tensor, working_dtype(b.dtype)) if has_precision else tensor).to(b.device)

    return operator if b.is_cpu else operator._apply(moved)


def operator_for_data(thing: Any, b: Tensor | None) -> LinearOperator:
    """Physics take their shapes from the data, and host matrices its device."""
    if b is not None and is_physics(thing):
        return physics_operator(thing, data=b.to(working_dtype(b.dtype)))
    operator = as_operator(thing)
    return move_to_data(operator, b) if b is not None and is_host_matrix(thing) else operator
