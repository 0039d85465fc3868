"""The operator as it stood at the solve, and those of its tensors that want a gradient."""

import contextlib
from collections.abc import Iterator

import torch
from torch import Tensor

from ...core.modules import tensors_of, with_tensors
from ...core.random import erratic
from ...core.tensors import Shape
from ...objective.problem import Problem
from ...operators.base import LinearOperator, PreparedOperator
from ...operators.products import Products, products_of

# Relative: far above the rounding of a sum whose order changes from call to call.
_UNCHANGED = 1e-4


def _leaves_of(tensor: Tensor) -> list[Tensor]:
    leaves, seen, pending = [], set(), [tensor.grad_fn]
    while pending:
        node = pending.pop()
        if node is not None and node not in seen:
            seen.add(node)
            if hasattr(node, "variable"):
                leaves.append(node.variable)
            pending.extend(source for source, _ in node.next_functions)
    return leaves


def _is_built_in(module: torch.nn.Module) -> bool:
    if isinstance(module, PreparedOperator):
        return not module._is_customized()
    return isinstance(module, torch.nn.ModuleList)


class OperatorSources:
    """The operator as it stood at the solve, cut loose from the graph that made its tensors.

    ``inputs`` are the tensors that gradients go to; ``leaves`` stand for them in the copy.
    """

    def __init__(self, operator: LinearOperator, batch: Shape, like: Tensor) -> None:
        own = {id(tensor): tensor for tensor in tensors_of(operator)}
        detached = {key: tensor.detach() for key, tensor in own.items()}
        self.detached_operator = with_tensors(operator, lambda tensor: detached[id(tensor)])
        self.captured: list[Tensor] = []
        if not all(map(_is_built_in, operator.modules())):
            # A user's forward may also reach tensors through a closure or a list.
            x = like.new_zeros(len(like), *operator.in_shape)
            self.captured = _leaves_of(
                products_of(self.detached_operator, batch, like.dtype).forward(x)
            )
        wanted = [key for key, tensor in own.items() if tensor.requires_grad]
        self.inputs = [own[key] for key in wanted] + self.captured
        self.leaves = [detached[key].requires_grad_() for key in wanted] + self.captured

    @contextlib.contextmanager
    def without_hooks(self) -> Iterator[None]:
        """A captured tensor has no stand-in. Its hooks are to see its whole gradient, and once."""
        tables = [leaf._backward_hooks for leaf in self.captured if leaf._backward_hooks]
        with contextlib.ExitStack() as undo:
            for hooks in tables:
                undo.callback(hooks.update, dict(hooks))
                hooks.clear()
            yield


def wanted_sources(problem: Problem, *others: Tensor) -> OperatorSources | None:
    """The operator's sources, if they, the data or any of ``others`` want a gradient."""
    if not torch.is_grad_enabled():
        return None
    sources = OperatorSources(problem.operator, problem.layout.batch, problem.b)
    is_wanted = any(tensor.requires_grad for tensor in (problem.b, *others, *sources.inputs))
    return sources if is_wanted else None


class Totals:
    """Sums gradients over several pieces of graph, each freed before the next is built."""

    def __init__(self, leaves: list[Tensor]) -> None:
        self.leaves = leaves
        self.values: list[Tensor | None] = [None] * len(leaves)

    def add(
        self, output: Tensor, cotangent: Tensor | None = None, also: tuple[Tensor, ...] = ()
    ) -> list[Tensor]:
        """Add the gradients of ``output``, and return those for the tensors in ``also``."""
        wanted = [i for i, leaf in enumerate(self.leaves) if leaf.requires_grad]
        if not output.requires_grad or not (wanted or also):
            return [torch.zeros_like(tensor) for tensor in also]
        inputs = [*also, *(self.leaves[i] for i in wanted)]
        # Retained, since all pieces share the operator's prepared spectrum or values.
        found = torch.autograd.grad(output, inputs, cotangent, retain_graph=True, allow_unused=True)
        for i, gradient in zip(wanted, found[len(also) :], strict=True):
            if gradient is not None:
                so_far = self.values[i]
                self.values[i] = gradient if so_far is None else so_far + gradient
        return list(found[: len(also)])


class Fingerprint:
    """Tells whether the backward pass still has the operator that the solve had.

    Autograd's version counters would miss a new attribute, and would count a copy of equal values,
    as DistributedDataParallel makes of each buffer. So the test is by one product.
    """

    def __init__(self, A: Products, like: Tensor) -> None:
        """``like`` has a row for each sample."""
        self._rows = 1 if A.shared else len(like)
        self._product = self._probed(A, like).clone()

    @torch.no_grad()
    def _probed(self, A: Products, like: Tensor) -> Tensor:
        return A.forward(erratic(0, A.domain.length, like).repeat(self._rows, 1)).flatten(1)

    def require_same(self, A: Products) -> None:
        change = A.codomain.safe_norm(self._probed(A, self._product) - self._product)
        if not (change <= _UNCHANGED * A.codomain.safe_norm(self._product)).all():
            raise RuntimeError(
                "the operator was modified between the solve and its backward pass, so the "
                "gradient would be wrong; call backward first, or give each solve its own "
                "operator, as in layer(b, operator=...)"
            )
