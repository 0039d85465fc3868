"""Products with a CSR matrix: for eager use, and for the compiler and ``torch.func``."""

import warnings
from typing import Any

import torch
from torch import Tensor

from ..core.modes import is_transformed

# The CPU kernel takes this many vectors in less time than two or three.
_LANES = 4

# A matrix's values, row starts and column indices.
Parts = tuple[Tensor, Tensor, Tensor]


def csr(values: Tensor, starts: Tensor, indices: Tensor, columns: int) -> Tensor:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse (CSR|invariant)")
        size = (len(starts) - 1, columns)
        return torch.sparse_csr_tensor(starts, indices, values, size, check_invariants=False)


def _multiply(matrix: Tensor, vectors: Tensor) -> Tensor:
    if len(vectors) == 1:
        return (matrix @ vectors[0].resolve_conj().contiguous())[None]
    if len(vectors) < _LANES and vectors.device.type == "cpu":
        padding = vectors.new_zeros(_LANES - len(vectors), vectors.shape[1])
        return _multiply(matrix, torch.cat([vectors, padding]))[: len(vectors)]
    return (matrix @ vectors.T.resolve_conj().contiguous()).T


class Product(torch.autograd.Function):
    """A x or Aᴴx, with a gradient for the stored values that is never made dense."""

    @staticmethod
    def forward(
        ctx: Any, x: Tensor, values: Tensor | None, pair: tuple[Tensor, Tensor], adjoint: bool
    ) -> Tensor:
        ctx.pair, ctx.adjoint = pair, adjoint
        ctx.save_for_backward(None if values is None else x, values)
        return _multiply(pair[adjoint], x)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        x, values = ctx.saved_tensors
        grad_x = grad_values = None
        if ctx.needs_input_grad[0]:
            grad_x = Product.apply(grad, values, ctx.pair, not ctx.adjoint)
        if ctx.needs_input_grad[1]:
            left, right = (x, grad) if ctx.adjoint else (grad, x)
            factors = left.T.resolve_conj(), right.conj().resolve_conj()
            grad_values = torch.sparse.sampled_addmm(ctx.pair[0], *factors, beta=0).values()
        return grad_x, grad_values, None, None


@torch.library.custom_op("randkrylov::sparse_product", mutates_args=())
def _sparse_product(
    x: Tensor,
    values: Tensor,
    starts: Tensor,
    indices: Tensor,
    adjoint_values: Tensor,
    adjoint_starts: Tensor,
    adjoint_indices: Tensor,
) -> Tensor:
    """The adjoint's parts are there for the gradient."""
    return _multiply(csr(values.resolve_conj(), starts, indices, x.shape[1]), x).contiguous()


@_sparse_product.register_fake
def _shaped(x: Tensor, values: Tensor, starts: Tensor, *_: Tensor) -> Tensor:
    return x.new_empty(x.shape[0], starts.shape[0] - 1)


@_sparse_product.register_vmap
def _mapped(info: Any, dims: tuple[int | None, ...], *inputs: Tensor) -> tuple[Tensor, int]:
    if dims[1] is None and dims[0] is not None:
        x = inputs[0].movedim(dims[0], 0)
        # The adjoint's values play no part in the product.
        rows = _sparse_product(x.flatten(0, 1), *inputs[1:4], *inputs[1:4])
        return rows.unflatten(0, x.shape[:2]), 0
    samples = (
        [
            each if dim is None else each.select(dim, i)
            for each, dim in zip(inputs, dims, strict=True)
        ]
        for i in range(info.batch_size)
    )
    return torch.stack([_sparse_product(*sample) for sample in samples]), 0


class _Transformable(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(*inputs: Tensor) -> Tensor:
        return _sparse_product(*inputs)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        ctx.save_for_backward(*inputs)
        ctx.save_for_forward(*inputs)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        x, values, starts, indices, *adjoint = ctx.saved_tensors
        grad_x = None
        grad_values: Any = None
        if ctx.needs_input_grad[0]:
            grad_x = traced_product(grad, tuple(adjoint), (values, starts, indices))
        if ctx.needs_input_grad[1]:
            rows = torch.repeat_interleave(starts.diff(), output_size=len(indices))
            # Sample by sample, so that memory stays at the size of the values.
            pairs = zip(grad, x.conj(), strict=True)
            grad_values = sum(
                g.index_select(0, rows) * v.index_select(0, indices) for g, v in pairs
            )
        return grad_x, grad_values, *[None] * 5

    @staticmethod
    def jvp(ctx: Any, of_x: Tensor, of_values: Tensor, *others: Tensor) -> Tensor:
        x, values, starts, indices, adjoint_values, *pattern = ctx.saved_tensors
        apply = _Transformable.apply
        moved = apply(of_x, values, starts, indices, adjoint_values, *pattern)
        return moved + apply(x, of_values, starts, indices, others[2], *pattern)


_sparse_product.register_autograd(
    _Transformable.backward,
    setup_context=lambda ctx, inputs, output: ctx.save_for_backward(*inputs),
)


def traced_product(x: Tensor, matrix: Parts, adjoint: Parts) -> Tensor:
    # The compiler takes no function with a tangent, and torch.func no custom operator's gradient.
    if torch.compiler.is_compiling() or not is_transformed():
        return _sparse_product(x, *matrix, *adjoint)
    return _Transformable.apply(x, *matrix, *adjoint)
