"""Sparse matrices as operators."""

import copy
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
import scipy.sparse
import torch
from torch import Tensor, nn

from ..core.checks import as_shape, require_finite, require_finite_constant, require_flag
from ..core.modes import is_free_to_read
from ..core.tensors import Map, Shape, as_tensor, has_values
from .base import Matrix
from .csr import Product, csr, traced_product
from .products import reshaping
from .unlisted import UnlistedTensorsOperator

_SPOT_CHECKS = 256
# The relative rounding error of a long moving average.
_BLENDED = 1e-3
_SAVED = ("row_starts", "columns", "values", "matrix")
_DERIVED = ("column_starts", "rows", "transposed_order")


def matrix_shapes(
    size: Sequence[int], in_shape: Sequence[int] | None, out_shape: Sequence[int] | None
) -> tuple[Shape, Shape]:
    """Check the shapes that a matrix's columns and rows are to be read as."""
    if len(size) != 2:
        raise ValueError(f"the matrix must have 2 dimensions, but has shape {tuple(size)}")

    def fitted(shape: Sequence[int] | None, name: str, count: int, unit: str) -> Shape:
        result = as_shape(count if shape is None else shape, name)
        if math.prod(result) != count:
            raise ValueError(
                f"{name} {result} has {math.prod(result)} entries but the matrix has {count} {unit}"
            )
        return result

    return (
        fitted(in_shape, "in_shape", size[1], "columns"),
        fitted(out_shape, "out_shape", size[0], "rows"),
    )


def _csr_parts(matrix: Any) -> tuple[Tensor, Tensor, Tensor]:
    """Row starts, column indices and values, sorted and free of duplicates."""
    if scipy.sparse.issparse(matrix):
        if matrix.format in ("csr", "csc", "bsr"):
            # On a shallow copy, since the check may replace the index arrays.
            try:
                copy.copy(matrix).check_format(full_check=True)
            except ValueError as error:
                raise ValueError(f"the sparse matrix has invalid indices: {error}") from None
        rows = matrix.tocsr(copy=True)
        rows.sum_duplicates()
        data = rows.data if rows.dtype.kind in "fc" else rows.data.astype(np.float64)
        return torch.from_numpy(rows.indptr), torch.from_numpy(rows.indices), torch.from_numpy(data)
    if matrix.layout == torch.sparse_csr:
        starts, indices, values = matrix.crow_indices(), matrix.col_indices(), matrix.values()
    else:
        entries = matrix.to_sparse_coo().coalesce()
        (row, indices), values = entries.indices(), entries.values()
        starts = torch.searchsorted(row, torch.arange(len(matrix) + 1, device=row.device))
    values = as_tensor(values, "matrix")
    return starts.clone(), indices.clone(), values if values.requires_grad else values.clone()


class SparseOperator(UnlistedTensorsOperator):
    """x ↦ Mx for a sparse matrix M, on images that are flattened row by row.

    It is held as CSR with 32-bit indices where they fit, beside a stored transpose.

    Args:
        matrix: ``(m, n)``, of torch or SciPy. Gradients reach a torch matrix that requires them.
        in_shape, out_shape: the shapes that its n columns and m rows stand for; by default flat.
        learn_values: make the nonzero values the parameter ``values``. ``with_values`` takes them
            from a network instead.

    >>> SparseOperator(2 * scipy.sparse.identity(4), (2, 2))(torch.ones(2, 2))
    tensor([2., 2., 2., 2.])
    """

    _unlisted, _saved = _SAVED + _DERIVED, _SAVED
    row_starts: Tensor
    columns: Tensor
    values: Tensor
    matrix: Tensor
    column_starts: Tensor
    rows: Tensor
    transposed_order: Tensor
    _cache: tuple[Any, Tensor, tuple[Tensor, Callable[[], Tensor]]] | None
    _defining = ("row_starts", "columns", *_DERIVED)
    _keeps_matrices = True

    def __init__(
        self,
        matrix: Matrix,
        in_shape: Sequence[int] | None = None,
        out_shape: Sequence[int] | None = None,
        *,
        learn_values: bool = False,
    ) -> None:
        is_torch = isinstance(matrix, Tensor) and matrix.layout != torch.strided
        if not (is_torch or scipy.sparse.issparse(matrix)):
            raise TypeError(
                f"SparseOperator takes a torch or SciPy sparse matrix, not {type(matrix)}; "
                "as_operator takes dense ones too"
            )
        super().__init__(*matrix_shapes(matrix.shape, in_shape, out_shape))
        require_flag(learn_values, "learn_values", or_none=True)
        starts, columns, values = _csr_parts(matrix)
        require_finite(values, "the matrix")
        # 32-bit indices make the products several times faster.
        index_type = torch.int32 if max(len(values), *matrix.shape) < 2**31 else torch.int64
        _check_pattern(starts, columns, matrix.shape[1])
        self.row_starts, self.columns = starts.to(index_type), columns.to(index_type)
        if learn_values:
            self.values = nn.Parameter(values.detach().clone())
        elif isinstance(matrix, Tensor) and matrix.is_leaf and matrix.requires_grad:
            self.matrix = matrix
        else:
            self.values = values
        self._transpose_pattern()

    def with_values(self, values: Tensor) -> Self:
        """An operator with the same pattern and these values, given in CSR order."""
        if values.shape != self.columns.shape:
            raise ValueError(
                f"values has shape {tuple(values.shape)} but the matrix stores "
                f"{len(self.columns)} entries"
            )
        self.require_device_of(values, "values")
        require_finite_constant(values, "values")
        clone = copy.copy(self)
        clone._parameters = {}
        vars(clone).pop("matrix", None)
        clone.values = values
        return clone

    def to_scipy(self) -> scipy.sparse.csr_array:
        """A copy of the matrix as a SciPy CSR array."""
        parts = (self._stored_values().detach(), self.columns, self.row_starts)
        shape = math.prod(self.out_shape), math.prod(self.in_shape)
        return scipy.sparse.csr_array(tuple(p.cpu().numpy() for p in parts), shape, copy=True)

    def defining_state(self) -> dict[str, object] | None:
        # A module that is rebuilt from this lives for one call.
        state = super().defining_state()
        return state and state | {"values": self._stored_values(), "_keeps_matrices": False}

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_cache": None}

    def _apply(self, *args: Any, **kwargs: Any) -> Self:
        self._cache = None
        return super()._apply(*args, **kwargs)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *others: Any) -> None:
        # The parts make sense only together, so all are checked before the first is copied.
        own = {name: getattr(self, name) for name in _SAVED if hasattr(self, name)}
        new = {name: state.get(prefix + name, tensor) for name, tensor in own.items()}
        if any(getattr(new[name], "shape", None) != own[name].shape for name in own):
            *_, errors = others
            errors.append(
                f"size mismatch for {prefix or 'the sparse operator'}: the checkpoint's matrix has "
                "another shape or number of nonzeros; build the operator with the same geometry"
            )
            return
        for name in ("row_starts", "columns"):
            if new[name].is_floating_point():
                state[prefix + name] = new[name] = _unblended(new[name], own[name], prefix + name)
        _check_pattern(new["row_starts"], new["columns"], math.prod(self.in_shape))
        with self._as_buffers(_SAVED):
            super()._load_from_state_dict(state, prefix, *others)
        self._transpose_pattern()

    def _transpose_pattern(self) -> None:
        starts, columns = self.row_starts.cpu().numpy(), self.columns.cpu().numpy()
        order = np.arange(len(columns), dtype=columns.dtype)
        shape = len(starts) - 1, math.prod(self.in_shape)
        transposed = scipy.sparse.csr_array((order, columns, starts), shape).tocsc()
        parts = transposed.indptr, transposed.indices, transposed.data
        for name, part in zip(_DERIVED, parts, strict=True):
            setattr(self, name, torch.from_numpy(part).to(self.columns))
        self._cache = None

    def _stored_values(self) -> Tensor:
        if hasattr(self, "values"):
            return self.values
        is_csr = self.matrix.layout == torch.sparse_csr
        return (self.matrix if is_csr else self.matrix.to_sparse_coo().coalesce()).values()

    def _matrices(self, values: Tensor, dtype: torch.dtype) -> tuple[Tensor, Callable[[], Tensor]]:
        """The matrix, and its adjoint on demand. Both are kept where it is free to check them."""
        is_kept = self._keeps_matrices and not values.requires_grad and is_free_to_read(values)
        if is_kept:
            # Writes through .data leave the version alone, so a sample of values is compared too.
            sample = values[:: len(values) // _SPOT_CHECKS + 1].clone()
            key = values.data_ptr(), None if values.is_inference() else values._version, dtype
            if self._cache and self._cache[0] == key and torch.equal(self._cache[1], sample):
                return self._cache[2]
        cast, order = values.detach().to(dtype), self.transposed_order
        pattern = self.column_starts, self.rows, math.prod(self.out_shape)

        @functools.cache
        def adjoint() -> Tensor:
            return csr(cast.index_select(0, order).conj().resolve_conj(), *pattern)

        pair = csr(cast, self.row_starts, self.columns, math.prod(self.in_shape)), adjoint
        self._cache = (key, sample, pair) if is_kept else None
        return pair

    def _prepare(self, dtype: torch.dtype) -> tuple[Map, Map]:
        values, shapes = self._stored_values(), (self.in_shape, self.out_shape)
        if not has_values(values) or torch.jit.is_tracing():
            cast = values.to(dtype)
            matrix = cast, self.row_starts, self.columns
            transposed = cast.index_select(0, self.transposed_order)
            adjoint = transposed.conj().resolve_conj(), self.column_starts, self.rows
            return (
                reshaping(lambda x: traced_product(x, matrix, adjoint), *shapes),
                reshaping(lambda y: traced_product(y, adjoint, matrix), *shapes[::-1]),
            )
        stored, transposed_on_demand = self._matrices(values, dtype)
        learned = values.to(dtype) if values.requires_grad else None

        def apply(x: Tensor, adjoint: bool) -> Tensor:
            is_recorded = torch.is_grad_enabled() and (x.requires_grad or learned is not None)
            pair = stored, transposed_on_demand() if adjoint or is_recorded else None
            return Product.apply(x, learned, pair, adjoint)

        return (
            reshaping(functools.partial(apply, adjoint=False), *shapes),
            reshaping(functools.partial(apply, adjoint=True), *shapes[::-1]),
        )


def _unblended(given: Tensor, own: Tensor, name: str) -> Tensor:
    """An average of checkpoints has turned the indices into floats, which a copy would truncate."""
    if not torch.allclose(given.cpu(), own.cpu().to(given.dtype), _BLENDED):
        raise ValueError(f"{name} holds the sparse matrix's indices, but is not of whole numbers")
    return own


def _check_pattern(starts: Tensor, columns: Tensor, width: int) -> None:
    # The sparse kernels trust their indices: a wrong one would read foreign memory.
    if len(columns) and not 0 <= int(columns.min()) <= int(columns.max()) < width:
        raise ValueError(f"the sparse matrix has column indices outside 0…{width - 1}")
    if starts[0] != 0 or starts[-1] != len(columns) or (starts.diff() < 0).any():
        raise ValueError("the sparse matrix has row indices out of range or out of order")
