"""Picks the way through a fixed-step solve that the present mode of torch can take."""

from typing import Any

import torch
from torch import Tensor

from ...core.modes import is_traced, is_transformed
from ...core.specs import spec_of
from ...core.tensors import Shape
from ...operators.base import LinearOperator
from ...operators.products import frozen, products_of
from ..gradients.first_order import following
from . import steps as plain
from .functions import Implicit, Opaque, Unrolled, as_one_node
from .recorded import recorded_solution
from .steps import Job, Parts, Steps


def _with_users_parts(steps: Steps, parts: Parts, batch: Shape, b: Tensor, lam: Tensor) -> Tensor:
    """They may hold tensors anywhere, so autograd has to see their products."""
    if not steps.is_implicit and (torch.is_grad_enabled() or is_traced()):
        return recorded_solution(steps, parts, batch, b, lam)
    if not torch.is_grad_enabled():
        return plain.solution(steps, parts, batch, b, lam)
    if is_traced():
        raise NotImplementedError(
            'with an operator or a sketch of your own, use backward="unrolled" under the '
            "compiler, torch.export and torch.func"
        )
    with torch.no_grad():
        x = plain.solution(steps, parts, batch, b, lam)
    t = torch.zeros_like(x).requires_grad_()
    condition = plain.optimality(steps, parts, t, x, b, lam)
    (residual,) = torch.autograd.grad(condition, t, create_graph=True)
    parts = parts._replace(A=frozen(parts.A, b))
    return following(x, residual, lambda g: plain.solve_system(steps, parts, batch, g, lam))


def solve_rows(
    steps: Steps,
    operator: LinearOperator,
    sketches: tuple[Any, ...],
    batch: Shape,
    b: Tensor,
    prior: Tensor | None,
    lam: Tensor,
) -> Tensor:
    """The rows of x, for rows of the data and of the prior."""
    tensors: list[Tensor] = []
    specs = tuple([spec_of(module, tensors) for module in (operator, *sketches)])
    job, is_built_in = Job(steps, specs, batch), all(each is not None for each in specs)
    if is_built_in and not torch.compiler.is_compiling():
        # A sparse operator that is rebuilt reads nothing back.
        parts = job.parts(b, tensors)
    else:
        parts = Parts(operator, products_of(operator, batch, b.dtype), sketches)
    b = b if prior is None else b - parts.A.forward(prior).flatten(1)
    # Exported steps are plain operations, which need no library to run.
    is_spelt_out = not steps.is_implicit and (torch.compiler.is_exporting() or is_transformed())
    if not is_built_in:
        found = _with_users_parts(steps, parts, batch, b, lam)
    elif is_spelt_out and not torch.compiler.is_dynamo_compiling():
        found = recorded_solution(steps, parts, batch, b, lam)
    elif torch.compiler.is_compiling():
        length = (parts.A.codomain if steps.on_data else parts.A.domain).length
        found = as_one_node(job, [b, lam, *tensors], length)
    elif steps.is_implicit:
        found = Implicit.apply(Opaque(job), b, lam, *tensors)
    else:
        found = Unrolled.apply(job, b, lam, *tensors)
    found = parts.A.adjoint(found).flatten(1) if steps.on_data else found
    return found if prior is None else found + prior
