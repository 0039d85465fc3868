"""The steps as autograd records them: for ``torch.func``, second derivatives and users' parts."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ...core.modes import full_precision, is_transformed, may_be_true
from ...core.modules import tensors_of, with_tensors
from ...core.tensors import Shape
from ...operators.products import Products, frozen, products_of
from .bases import DeviceFactors, combined, projected
from .steps import Parts, Steps, factors_of, iterate
from .unrolled import deflation, is_minimizer, solve_with_basis, without_converged_steps

# With a constant matrix, each Newton step makes one more order of derivatives the minimizer's.
_ORDERS = 2


class _Inverse(torch.autograd.Function):
    """``solve(right, *constants)``, for a Hermitian linear ``solve``; zeros if ``is_solved``."""

    generate_vmap_rule = True

    @staticmethod
    def forward(
        solve: Callable[..., Tensor], is_solved: bool, right: Tensor, *constants: Tensor
    ) -> Tensor:
        with full_precision(right.device):
            return torch.zeros_like(right) if is_solved else solve(right.resolve_conj(), *constants)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.solve = inputs[0]
        ctx.save_for_backward(*inputs[3:])
        ctx.save_for_forward(*inputs[3:])

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        constants = ctx.saved_tensors
        found = _Inverse.apply(ctx.solve, False, grad, *constants)
        return None, None, found, *[None] * len(constants)

    @staticmethod
    def jvp(ctx: Any, _: None, __: None, tangent: Tensor, *others: Tensor | None) -> Tensor:
        return _Inverse.apply(ctx.solve, False, tangent, *ctx.saved_tensors)


def _as_minimizer(
    steps: Steps,
    parts: Parts,
    batch: Shape,
    b: Tensor,
    lam: Tensor,
    factors: DeviceFactors,
    x: Tensor,
) -> Tensor:
    """``x``, with the derivatives of the minimizer."""
    # A transform must see every tensor that the solve uses.
    own = list(tensors_of(parts.operator)) if is_transformed() else []
    as_it_was = None if is_transformed() else frozen(parts.A, b)

    def products(tensors: tuple[Tensor, ...]) -> Products:
        stand_ins = dict(zip(map(id, own), tensors, strict=True))
        operator = with_tensors(parts.operator, lambda tensor: stand_ins[id(tensor)])
        return products_of(operator, batch, b.dtype)

    def solve(right: Tensor, lam: Tensor, *others: Tensor) -> Tensor:
        system = steps.converged.system(as_it_was or products(others[3:]), lam)
        return solve_with_basis(steps, system, right, *others[:3])[0]

    constants = lam.detach(), factors.V[:, :-1], *deflation(steps, factors, lam.detach())
    for _ in range(_ORDERS):
        residual = steps.converged.residual(parts.A, b, x, lam)
        x = x + _Inverse.apply(solve, True, residual, *constants, *(t.detach() for t in own))
    return x


def recorded_solution(steps: Steps, parts: Parts, batch: Shape, b: Tensor, lam: Tensor) -> Tensor:
    factors = factors_of(steps, parts, b, is_recorded=True)
    constant = DeviceFactors(*(each.detach() for each in factors))
    z = projected(constant, lam.detach(), steps.form)[0]
    x = combined(constant.V[:, :-1], z)
    shortened = iterate(steps, without_converged_steps(factors, z), lam)
    unrolled = x + (shortened - shortened.detach())
    # A graph cannot hold a solve that runs only in the backward pass.
    if torch.compiler.is_compiling() or not (unrolled.requires_grad or is_transformed()):
        return unrolled
    with torch.no_grad():
        is_implicit = is_minimizer(steps, parts.A, b, lam, constant, z, x)[:, None]
    if not may_be_true(is_implicit):
        return unrolled
    implicit = _as_minimizer(steps, parts, batch, b, lam, constant, x)
    return torch.where(is_implicit, implicit, unrolled)
