"""First derivatives alone. Any other raises an error, so that none is silently zero."""

from collections.abc import Iterable
from typing import Any, NoReturn

import torch
from torch import Tensor
from torch.autograd import forward_ad

from ...core.modes import full_precision
from ...core.tensors import Map


class _Final(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, gradient: Tensor, *inputs: Tensor) -> Tensor:
        return gradient.detach()

    @staticmethod
    def backward(ctx: Any, _: Tensor) -> NoReturn:
        raise NotImplementedError(
            "a solve has no second derivative, which a gradient penalty, a Hessian or "
            "torch.autograd.functional.jvp would need; detach its gradient or its result, or use "
            "Reconstruction(..., fixed_steps=True) with a built-in operator"
        )


def final(gradient: Tensor | None, inputs: Iterable[Tensor]) -> Tensor | None:
    """Under ``create_graph``, a gradient that depends on ``inputs`` and refuses to say how.

    With ``once_differentiable`` it would count as a constant wherever the upstream gradient is one.
    """
    if gradient is None or not torch.is_grad_enabled():
        return gradient
    return _Final.apply(gradient, *inputs)


def refuse_tangents(tensors: Iterable[Tensor]) -> None:
    dense = (tensor for tensor in tensors if tensor.layout == torch.strided)
    if any(forward_ad.unpack_dual(tensor).tangent is not None for tensor in dense):
        raise NotImplementedError(
            "a solve has no forward-mode derivative, but an input carries a tangent; use "
            "backward mode, or Reconstruction(..., fixed_steps=True)"
        )


class _NewtonStep(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, residual: Tensor, solve: Map) -> Tensor:
        ctx.solve = solve
        ctx.save_for_backward(residual)
        return torch.zeros_like(residual)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, None]:
        with torch.no_grad(), full_precision(grad.device):
            found = ctx.solve(grad.detach().resolve_conj())
        return final(found, (grad, *ctx.saved_tensors)), None


def following(x: Tensor, residual: Tensor, solve: Map) -> Tensor:
    """``x``, which autograd takes for x + ``solve(residual)``; ``solve`` is Hermitian."""
    return x + _NewtonStep.apply(residual, solve)
