"""The implicit gradient of a point at which some residual vanishes."""

from typing import Any

import torch
from torch import Tensor

from ...core.modes import full_precision
from ...core.tensors import Map
from .limits import final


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
