"""A fixed-step solve of built-in modules, for autograd and for the compiler.

``inputs`` are the data, λ and the modules' tensors.
"""

import ast
import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from ...core.modes import full_precision, is_transformed
from ...core.tensors import inner
from ..gradients.sources import Totals
from . import steps as plain
from .bases import DeviceFactors
from .recorded import recorded_solution
from .steps import Job, Steps
from .unrolled import add_gradients

Gradients = list[Tensor | None]


def _keeps_factors(job: Job) -> bool:
    return not job.steps.is_implicit and len(job.specs) == 1


def _forward(job: Job, b: Tensor, lam: Tensor, *tensors: Tensor) -> list[Tensor]:
    """The solution, and what its gradient needs."""
    parts = job.parts(b, tensors)
    if not _keeps_factors(job):
        return [plain.solution(job.steps, parts, job.batch, b, lam)]
    factors = plain.factors_of(job.steps, parts, b, is_recorded=False)
    return [plain.iterate(job.steps, factors, lam), *(each.contiguous() for each in factors)]


def _spread(found: Sequence[Tensor | None], needs: Sequence[bool]) -> Gradients:
    remaining = iter(found)
    return [next(remaining) if is_needed else None for is_needed in needs]


def _pulled_back(
    job: Job, t: Tensor, found: Tensor, inputs: Sequence[Tensor], needs: Sequence[bool]
) -> Gradients:
    """The gradients of the optimality condition at ``t``."""

    def condition(wanted: list[Tensor]) -> Tensor:
        pairs = zip(_spread(wanted, needs), inputs, strict=True)
        b, lam, *tensors = (given if own is None else own for own, given in pairs)
        of_A = any(needs[2:])
        parts = job.parts(b, tensors) if of_A or not job.steps.on_data else None
        return plain.optimality(job.steps, parts, t, found, b, lam, of_A)

    wanted = [each for each, is_needed in zip(inputs, needs, strict=True) if is_needed]
    if torch.is_grad_enabled() or is_transformed():
        return _spread(torch.func.grad(condition)(wanted), needs)
    with torch.enable_grad():
        wanted = [each.detach().requires_grad_() for each in wanted]
        found, inputs = found.detach(), [each.detach() for each in inputs]
        return _spread(torch.autograd.grad(condition(wanted), wanted, allow_unused=True), needs)


def _solve_system(job: Job, right: Tensor, inputs: Sequence[Tensor]) -> Tensor:
    b, lam, *tensors = inputs
    return plain.solve_system(job.steps, job.parts(b, tensors), job.batch, right, lam)


def _backward(
    job: Job, grad: Tensor, inputs: Sequence[Tensor], kept: Sequence[Tensor], needs: Sequence[bool]
) -> Gradients:
    grad, is_recorded = grad.resolve_conj(), torch.is_grad_enabled()
    if job.steps.is_implicit:
        return _pulled_back(job, _solve_system(job, grad, inputs), kept[0], inputs, needs)
    with torch.enable_grad():
        # Inputs may depend on one another, and each is to get its direct gradient alone.
        own = [
            each.view_as(each) if is_recorded else each.detach().requires_grad_(is_needed)
            for each, is_needed in zip(inputs, needs, strict=True)
        ]
        (b, lam, *tensors), wanted = own, [e for e, n in zip(own, needs, strict=True) if n]
        parts = job.parts(b, tensors)
        if is_recorded or (parts.sketches and not job.steps.exact):
            x = recorded_solution(job.steps, parts, job.batch, b, lam)
            found = torch.autograd.grad(
                x, wanted, grad, create_graph=is_recorded, allow_unused=True
            )
            return _spread(found, needs)
    totals = Totals(own)
    if _keeps_factors(job):
        factors = DeviceFactors(*kept[1:])
    else:
        # With the exact finish, the sketches change neither the iterate nor its gradient.
        factors = plain.factors_of(job.steps, parts._replace(sketches=()), b, is_recorded=False)
    add_gradients(job.steps, parts.A, b, lam, factors, grad, totals)
    return totals.values


class Unrolled(torch.autograd.Function):
    """The steps leave no graph. A second derivative repeats them with one."""

    @staticmethod
    def forward(ctx: Any, job: Job, *inputs: Tensor) -> Tensor:
        ctx.job, ctx.count, (x, *kept) = job, len(inputs), _forward(job, *inputs)
        ctx.save_for_backward(*inputs, x.new_empty(0), *kept)
        return x

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        saved, needs = ctx.saved_tensors, ctx.needs_input_grad[1:]
        with full_precision(grad.device):
            return None, *_backward(ctx.job, grad, saved[: ctx.count], saved[ctx.count :], needs)


class Opaque:
    """Keeps ``torch.func`` from taking a job apart."""

    def __init__(self, job: Job) -> None:
        self.job = job


class Implicit(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(held: Opaque, *inputs: Tensor) -> Tensor:
        return _forward(held.job, *inputs)[0]

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.job = inputs[0].job
        ctx.save_for_backward(*inputs[1:], output)
        ctx.save_for_forward(*inputs[1:], output)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        *inputs, found = ctx.saved_tensors
        with full_precision(grad.device):
            return None, *_backward(ctx.job, grad, inputs, [found], ctx.needs_input_grad[1:])

    @staticmethod
    def jvp(ctx: Any, _: None, *tangents: Tensor | None) -> Tensor:
        *inputs, found = ctx.saved_tensors
        needs = [t is not None and (t.is_floating_point() or t.is_complex()) for t in tangents]

        def along_tangents(t: Tensor) -> Any:
            pairs = zip(_pulled_back(ctx.job, t, found, inputs, needs), tangents, strict=True)
            return sum(
                inner(a.reshape(1, -1), b.reshape(1, -1))[0]
                for a, b in pairs
                if a is not None and b is not None
            )

        return _solve_system(ctx.job, torch.func.grad(along_tangents)(found), inputs)


def _job(text: str, batch: list[int]) -> Job:
    steps, specs = ast.literal_eval(text)
    return Job(Steps(*steps), specs, tuple(batch))


@contextlib.contextmanager
def _inside_operator(device: torch.device) -> Iterator[None]:
    """A custom operator runs below autograd, and these use it within."""
    keys, guard = torch._C.DispatchKey, torch._C._SetExcludeDispatchKeyGuard
    with (
        guard(keys.AutogradFunctionality, False),
        guard(keys.ADInplaceOrView, False),
        # Under a dispatch mode, as in a compiled graph's first call, ``conj`` would do nothing.
        guard(keys.Conjugate, False),
        guard(keys.Negative, False),
        torch.no_grad(),
        full_precision(device),
    ):
        yield


@torch.library.custom_op("randkrylov::solve", mutates_args=())
def _solve(inputs: list[Tensor], job: str, batch: list[int], length: int) -> list[Tensor]:
    with _inside_operator(inputs[0].device):
        found = _forward(_job(job, batch), *(each.detach() for each in inputs))
        return [each.contiguous() for each in found]


@_solve.register_fake
def _shaped(inputs: list[Tensor], job: str, batch: list[int], length: int) -> list[Tensor]:
    (b, lam, *_), parsed = inputs, _job(job, batch)
    rows, k = b.shape[0], parsed.steps.number
    small = [lam.new_empty(rows, *shape) for shape in ((k + 1, k), (k + 1, k + 1), (1,))]
    kept = [b.new_empty(rows, k + 1, length), *small] if _keeps_factors(parsed) else []
    return [b.new_empty(rows, length), *kept]


@torch.library.custom_op("randkrylov::solve_backward", mutates_args=())
def _solve_backward(
    grad: Tensor,
    inputs: list[Tensor],
    kept: list[Tensor],
    job: str,
    batch: list[int],
    needs: list[bool],
) -> list[Tensor]:
    with _inside_operator(grad.device):
        inputs, kept = ([each.detach() for each in part] for part in (inputs, kept))
        found = _backward(_job(job, batch), grad.detach(), inputs, kept, needs)
        return [
            each.new_zeros(each.shape).add_(0 if gradient is None else gradient)
            for each, gradient, is_needed in zip(inputs, found, needs, strict=True)
            if is_needed
        ]


@_solve_backward.register_fake
def _shaped_backward(grad: Tensor, inputs: list[Tensor], *others: Any) -> list[Tensor]:
    pairs = zip(inputs, others[-1], strict=True)
    return [each.new_empty(each.shape) for each, is_needed in pairs if is_needed]


def _keep(ctx: Any, inputs: tuple[Any, ...], output: list[Tensor]) -> None:
    tensors, ctx.job, ctx.batch, _ = inputs
    ctx.needs = [each.requires_grad for each in tensors]
    ctx.mark_non_differentiable(*output[1:])
    ctx.set_materialize_grads(False)
    ctx.save_for_backward(*tensors, *output)


def _differentiate(ctx: Any, grads: list[Tensor]) -> tuple[Any, ...]:
    saved, count = list(ctx.saved_tensors), len(ctx.needs)
    found = _solve_backward(grads[0], saved[:count], saved[count:], ctx.job, ctx.batch, ctx.needs)
    return _spread(found, ctx.needs), None, None if ctx.batch else [], None


_solve.register_autograd(_differentiate, setup_context=_keep)


def as_one_node(job: Job, inputs: list[Tensor], length: int) -> Tensor:
    """In a graph, whose time to compile then does not grow with the steps."""
    return _solve(inputs, str((tuple(job.steps), job.specs)), list(job.batch), length)[0]
