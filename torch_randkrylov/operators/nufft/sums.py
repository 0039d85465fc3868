"""The non-uniform transform for autograd, the compiler and ``torch.func``.

The derivative by the trajectory is itself a transform, of the image times its coordinates. That is
as accurate as the transform, which the derivative of the interpolation kernel would not be.
"""

from typing import Any

import torch
from torch import Tensor

from ...core.modes import is_transformed
from ...core.tensors import Shape, has_values
from .plans import FourierPlan, plan_for


def _run(plan: FourierPlan, values: Tensor, adjoint: bool) -> Tensor:
    source, target = ((len(plan.k),), plan.shape) if adjoint else (plan.shape, (len(plan.k),))
    shape = (*values.shape[: -len(source)], *target)
    if values.numel() == 0:
        return values.new_zeros(shape)
    product = plan.adjoint if adjoint else plan.forward
    # Autograd forbids changing a function's result in place if that is a view.
    return product(values.detach().reshape(-1, *source)).view(shape).detach()


@torch.library.custom_op("randkrylov::nufft", mutates_args=())
def _nufft(values: Tensor, k: Tensor, shape: list[int], tolerance: float, adjoint: bool) -> Tensor:
    return _run(plan_for(k, tuple(shape), tolerance, values.dtype), values, adjoint)


@_nufft.register_fake
def _shaped(values: Tensor, k: Tensor, shape: list[int], tolerance: float, adjoint: bool) -> Tensor:
    if adjoint:
        return values.new_empty((*values.shape[:-1], *shape))
    return values.new_empty((*values.shape[: -len(shape)], k.shape[0]))


@_nufft.register_vmap
def _mapped(info: Any, dims: Any, values: Tensor, k: Tensor, *others: Any) -> tuple[Tensor, int]:
    values, k = (
        each.expand(info.batch_size, *each.shape) if dim is None else each.movedim(dim, 0)
        for each, dim in zip((values, k), dims, strict=False)
    )
    if dims[1] is None:
        return _nufft(values, k[0], *others), 0
    return torch.stack([_nufft(*pair, *others) for pair in zip(values, k, strict=True)]), 0


class FourierSums:
    """The transform of one trajectory, for complex values of one dtype."""

    def __init__(self, shape: Shape, tolerance: float) -> None:
        self.shape, self.tolerance = shape, tolerance
        self._plan: FourierPlan | None = None

    def __call__(self, values: Tensor, k: Tensor, adjoint: bool) -> Tensor:
        # The compiler takes no function that has a tangent.
        if torch.compiler.is_compiling() or torch.jit.is_tracing():
            return _nufft(values, k, list(self.shape), self.tolerance, adjoint)
        return _Transform.apply(values, k, self, adjoint)

    def plan(self, k: Tensor, dtype: torch.dtype) -> FourierPlan:
        self._plan = self._plan or plan_for(k, self.shape, self.tolerance, dtype)
        return self._plan

    def coordinates(self, like: Tensor) -> list[Tensor]:
        """Of the pixels, from the centre. Each broadcasts against an image."""
        ranges = (torch.arange(n, device=like.device) - n // 2 for n in self.shape)
        return [r.view(-1, *[1] * (len(self.shape) - 1 - axis)) for axis, r in enumerate(ranges)]

    def slopes(self, images: Tensor, k: Tensor) -> Tensor:
        """The derivatives of the data by each component of k, in a last dimension."""
        moments = torch.stack([images * each for each in self.coordinates(k)])
        return self(moments, k, False).movedim(0, -1) * -1j


class _Transform(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(values: Tensor, k: Tensor, sums: FourierSums, adjoint: bool) -> Tensor:
        if is_transformed() or not has_values(values):
            return _nufft(values, k, list(sums.shape), sums.tolerance, adjoint)
        return _run(sums.plan(k, values.dtype), values, adjoint)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        values, k, ctx.sums, ctx.adjoint = inputs
        ctx.save_for_backward(values if k.requires_grad else None, k)
        ctx.save_for_forward(values, k)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        (values, k), sums = ctx.saved_tensors, ctx.sums
        of_values = sums(grad, k, not ctx.adjoint) if ctx.needs_input_grad[0] else None
        of_k = None
        if ctx.needs_input_grad[1]:
            images, data = (grad, values) if ctx.adjoint else (values, grad)
            products = (data.conj()[..., None] * sums.slopes(images, k)).real
            of_k = products.reshape(-1, *k.shape).sum(0).to(k.dtype)
        return of_values, of_k, None, None

    @staticmethod
    def jvp(ctx: Any, of_values: Tensor, of_k: Tensor, *_: None) -> Tensor:
        (values, k), sums = ctx.saved_tensors, ctx.sums
        moved, of_k = sums(of_values, k, ctx.adjoint), of_k.to(values.real.dtype)
        if not ctx.adjoint:
            return moved + (sums.slopes(values, k) * of_k).sum(-1)
        pairs = zip(sums.coordinates(k), of_k.unbind(1), strict=True)
        return sum((1j * p * sums(values * each, k, True) for p, each in pairs), moved)


def _keep(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    values, k, shape, tolerance, ctx.adjoint = inputs
    ctx.sums = FourierSums(tuple(shape), tolerance)
    ctx.save_for_backward(values, k)


_nufft.register_autograd(
    lambda ctx, grad: (*_Transform.backward(ctx, grad), None), setup_context=_keep
)
