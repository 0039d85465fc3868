"""Derivatives of every order for a linear map that autograd cannot, or should not, look into."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

# On a batch with one leading dimension. The flag asks for the adjoint.
RealMap = Callable[[Tensor, bool], Tensor]


class LinearFunction(torch.autograd.Function):
    @staticmethod
    def forward(x: Tensor, product: RealMap, adjoint: bool) -> Tensor:
        return product(x.detach(), adjoint)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _, ctx.product, ctx.adjoint = inputs

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        return LinearFunction.apply(grad, ctx.product, not ctx.adjoint), None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: None) -> Tensor:
        return LinearFunction.apply(tangent, ctx.product, ctx.adjoint)

    @staticmethod
    def vmap(_: Any, dims: tuple[int, ...], x: Tensor, *others: Any) -> tuple[Tensor, int]:
        x = x.movedim(dims[0], 0)
        return LinearFunction.apply(x.flatten(0, 1), *others).unflatten(0, x.shape[:2]), 0


def on_both_parts(real_map: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    """A real map that takes a batch, for complex values too."""

    def apply(x: Tensor) -> Tensor:
        if x.is_complex():
            return torch.complex(*real_map(torch.stack([x.real, x.imag])))
        return real_map(x)

    return apply
