"""The base class of all operators."""

import contextlib
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self, TypeVar

import torch
from torch import Tensor, nn

from .._tensors import (
    Shape,
    as_shape,
    as_tensor,
    full_precision,
    leading_shape,
    never_compiled,
    require_same_device,
    working_dtype,
)
from .products import Convolution, Map, Products, Space

ModuleT = TypeVar("ModuleT", bound=nn.Module)


class LinearOperator(nn.Module):
    """A linear map from ``in_shape`` to ``out_shape`` (by default the same shape).

    A subclass defines ``forward`` for input with a leading batch dimension. Unless it also
    defines ``adjoint``, autograd provides the exact one.

    >>> class RunningSum(LinearOperator):
    ...     def forward(self, x):
    ...         return x.cumsum(-1)
    >>> RunningSum(3).adjoint(torch.ones(3))
    tensor([3., 2., 1.])
    """

    def __init__(
        self, in_shape: int | Sequence[int], out_shape: int | Sequence[int] | None = None
    ) -> None:
        super().__init__()
        self.in_shape = as_shape(in_shape, "in_shape")
        self.out_shape = self.in_shape if out_shape is None else as_shape(out_shape, "out_shape")

    @property
    def batch_shape(self) -> Shape:
        """The batch dimensions of an operator that differs from sample to sample."""
        return ()

    def forward(self, x: Tensor) -> Tensor:
        raise NotImplementedError(f"{type(self).__name__} must define forward(x)")

    def adjoint(self, y: Tensor) -> Tensor:
        """Apply the conjugate transpose."""
        batch = leading_shape(y, self.out_shape, "y", "the operator's out_shape")
        differentiable = torch.is_grad_enabled()
        with torch.inference_mode(False), torch.enable_grad():
            # Autograd cannot record tensors that were made in inference mode.
            recordable = with_tensors(self, lambda t: t.clone() if t.is_inference() else t)
            shape = (math.prod(batch), *self.in_shape)
            x = torch.zeros(shape, dtype=y.dtype, device=y.device, requires_grad=True)
            image = recordable.forward(x)
            if not image.requires_grad:
                raise TypeError(
                    f"autograd cannot differentiate {type(self).__name__}.forward; define "
                    'adjoint(y) as well, or use method="gmres", which needs none'
                )
            cotangent = (y.clone() if y.is_inference() else y).reshape(image.shape)
            (result,) = torch.autograd.grad(image, x, cotangent, create_graph=differentiable)
        return result.reshape(*batch, *self.in_shape)

    def __matmul__(self, inner: "LinearOperator") -> "LinearOperator":
        """``A @ B`` applies B, then A."""
        from .algebra import Composed

        if not isinstance(inner, LinearOperator):
            raise TypeError("@ composes two operators; to apply one, call it: A(x)")
        return Composed(self, inner)

    def __mul__(self, factor: complex | Tensor) -> "LinearOperator":
        """``c * A`` multiplies the output by a number, or entry by entry by a tensor."""
        from .algebra import Scaled

        return Scaled(self, factor)

    __rmul__ = __mul__

    def extra_repr(self) -> str:
        return f"in_shape={self.in_shape}, out_shape={self.out_shape}"

    def _maps(self, dtype: torch.dtype) -> tuple[Map, Map]:
        """Both products, with whatever they can share over a solve worked out once."""
        return self, self.adjoint

    def _is_shared(self) -> bool:
        # A user's operator may hold one set of parameters per sample without saying so.
        return False

    def _is_complex(self) -> bool:
        # A complex buffer, such as a spectrum, says nothing about a user's operator.
        return False

    def _spaces(self) -> tuple[Space, Space]:
        return Space(self.in_shape), Space(self.out_shape)

    def _singular_value_sample(self) -> Tensor | None:
        """Values that are distributed as the singular values are, where that is cheap to know."""
        return None

    def _convolution(self) -> Convolution | None:
        """For a blur, its PSFs and the weights on its output, if any."""
        return None

    def _own_tensors(self) -> Iterator[Tensor]:
        return itertools.chain(self.parameters(recurse=False), self.buffers(recurse=False))

    def _check_device(self, tensor: Tensor, name: str) -> None:
        for part in self.modules():
            held = part._own_tensors() if isinstance(part, LinearOperator) else part.parameters()
            for own in held:
                if own.ndim:
                    require_same_device(tensor, name, own.device, "the operator")


class PreparedOperator(LinearOperator):
    """A built-in operator: both products come from ``_prepare``, and inputs are checked."""

    @never_compiled
    def forward(self, x: Tensor) -> Tensor:
        return self._checked(x, adjoint=False)

    @never_compiled
    def adjoint(self, y: Tensor) -> Tensor:
        if self._overrides("forward") and not self._overrides("adjoint"):
            return super().adjoint(y)
        return self._checked(y, adjoint=True)

    def _prepare(self, dtype: torch.dtype) -> tuple[Map, Map]:
        raise NotImplementedError

    def _overrides(self, name: str) -> bool:
        return getattr(type(self), name) is not getattr(PreparedOperator, name)

    def _is_customized(self) -> bool:
        return self._overrides("forward") or self._overrides("adjoint")

    def _is_intercepted(self) -> bool:
        return bool(self._forward_hooks or self._forward_pre_hooks) or self._is_customized()

    def _maps(self, dtype: torch.dtype) -> tuple[Map, Map]:
        return super()._maps(dtype) if self._is_intercepted() else self._prepare(dtype)

    def _is_shared(self) -> bool:
        return not self.batch_shape and not self._is_customized()

    def _is_complex(self) -> bool:
        return any(tensor.is_complex() for tensor in self._own_tensors())

    def _checked(self, value: Any, adjoint: bool) -> Tensor:
        name, side = ("y", "out_shape") if adjoint else ("x", "in_shape")
        tensor = as_tensor(value, name)
        batch = leading_shape(tensor, getattr(self, side), name, f"the operator's {side}")
        common_batch(batch, self.batch_shape, name)
        self._check_device(tensor, name)
        dtype = working_dtype(tensor.dtype, self._is_complex())
        with full_precision(tensor.device):
            return self._prepare(dtype)[adjoint](tensor.to(dtype))


class UnlistedTensorsOperator(PreparedOperator):
    """Its large constants follow ``.to()`` without being buffers.

    DistributedDataParallel would broadcast buffers at each step.
    """

    _unlisted: tuple[str, ...]

    @contextlib.contextmanager
    def _as_buffers(self, names: tuple[str, ...]) -> Iterator[None]:
        """Let ``nn.Module`` move, save or load these tensors."""
        own = [name for name in names if name in vars(self)]
        self._buffers = {**self._buffers, **{name: vars(self).pop(name) for name in own}}
        try:
            yield
        finally:
            vars(self).update({name: self._buffers.pop(name) for name in own})

    def _apply(self, *args: Any, **kwargs: Any) -> Self:
        with self._as_buffers(self._unlisted):
            return super()._apply(*args, **kwargs)

    def _own_tensors(self) -> Iterator[Tensor]:
        return tensors_of(self)


def common_batch(batch: Shape, other: Shape, name: str) -> Shape:
    if not other or other == batch:
        return batch
    sizes = list(itertools.zip_longest(batch[::-1], other[::-1], fillvalue=1))[::-1]
    if any(a != b and 1 not in (a, b) for a, b in sizes):
        raise ValueError(f"{name} has batch shape {batch}, which does not match the batch {other}")
    return tuple(b if a == 1 else a for a, b in sizes)


def products_of(operator: LinearOperator, batch: Shape, dtype: torch.dtype) -> Products:
    """Make ``operator`` ready for a flattened batch of the given shape."""

    def flat(product: Map, source: Shape, target: Shape, name: str) -> Map:
        def apply(vectors: Tensor) -> Tensor:
            leading = batch if operator.batch_shape else (len(vectors),)
            image = product(vectors.reshape(*leading, *source))
            if image.shape != (*leading, *target):
                raise ValueError(
                    f"{type(operator).__name__}.{name} turned shape {(*leading, *source)} into "
                    f"{tuple(image.shape)}, but its declared shapes require {(*leading, *target)}"
                )
            if image.is_complex() and not dtype.is_complex:
                raise TypeError("the operator returned complex values; pass complex data")
            return image.reshape(len(vectors), *target).to(dtype)

        return apply

    forward, adjoint = operator._maps(dtype)
    return Products(
        flat(forward, operator.in_shape, operator.out_shape, "forward"),
        flat(adjoint, operator.out_shape, operator.in_shape, "adjoint"),
        *operator._spaces(),
        shared=operator._is_shared(),
    )


def tensors_of(module: nn.Module) -> Iterator[Tensor]:
    """Parameters, buffers and plain tensor attributes, of submodules too."""
    for part in module.modules():
        for table in (part._parameters, part._buffers, vars(part)):
            yield from (value for value in table.values() if isinstance(value, Tensor))


def with_tensors(module: ModuleT, replace: Callable[[Tensor], Tensor]) -> ModuleT:
    """A twin of ``module`` with its tensors replaced; the module itself if none changes."""
    if all(replace(tensor) is tensor for tensor in tensors_of(module)):
        return module

    def swapped(table: dict[str, Any]) -> dict[str, Any]:
        return {k: replace(v) if isinstance(v, Tensor) else v for k, v in table.items()}

    twin = object.__new__(type(module))
    vars(twin).update(swapped(vars(module)))
    twin._parameters = swapped(module._parameters)
    twin._buffers = swapped(module._buffers)
    twin._modules = {
        name: None if child is None else with_tensors(child, replace)
        for name, child in module._modules.items()
    }
    return twin
