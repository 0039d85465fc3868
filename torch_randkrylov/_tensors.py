"""Argument checks and tensor helpers shared by every layer of the package."""

import contextlib
import functools
import operator
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any, ParamSpec, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

Shape = tuple[int, ...]
P = ParamSpec("P")
R = TypeVar("R")


def as_count(value: Any, name: str, least: int = 1) -> int:
    try:
        count = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be a whole number, not {value!r}") from None
    if isinstance(value, bool) or count < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return count


def as_shape(value: int | Sequence[int], name: str) -> Shape:
    sizes = value if isinstance(value, Sequence | np.ndarray) else (value,)
    if len(sizes) == 0:
        raise ValueError(f"{name} must have at least one dimension")
    return tuple(as_count(size, f"each size in {name}") for size in sizes)


def require_choice(value: Any, name: str, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"unknown {name} {value!r}; use one of {', '.join(map(repr, choices))}")


def as_tensor(value: Any, name: str) -> Tensor:
    """Return ``value`` as a real or complex tensor; integers get the default dtype."""
    if not isinstance(value, Tensor):
        array = np.asarray(value)
        if array.dtype.kind not in "biufc":
            raise TypeError(f"{name} must be a tensor or a numeric array, not {type(value)}")
        # The copy also serves read-only, reversed and big-endian arrays.
        value = torch.from_numpy(np.array(array, array.dtype.newbyteorder("="), order="C"))
    if value.is_floating_point() or value.is_complex():
        return value
    return value.to(torch.get_default_dtype())


def has_values(tensor: Tensor) -> bool:
    """Fake and meta tensors carry a shape and a device, but nothing to read."""
    return not (tensor.is_meta or hasattr(tensor, "fake_mode"))


def require_finite(tensor: Tensor, name: str) -> None:
    if not has_values(tensor):
        return
    tensor = tensor.detach()
    # A sum is one pass with no temporary; only when it overflows is each entry tested.
    if not tensor.sum().isfinite() and (bad := int((~tensor.isfinite()).sum())):
        raise ValueError(f"{name} has {bad} non-finite value(s) (NaN or infinity)")


def require_same_device(tensor: Tensor, name: str, device: torch.device, owner: str) -> None:
    if tensor.device != device:
        raise ValueError(
            f"{name} is on device {tensor.device} but {owner} is on {device}; "
            "move both to one device with .to()"
        )


def leading_shape(tensor: Tensor, shape: Shape, name: str, expected: str) -> Shape:
    """Return the batch dimensions in front of ``shape``."""
    if tuple(tensor.shape[-len(shape) :]) != shape:
        raise ValueError(
            f"{name} has shape {tuple(tensor.shape)}, which does not end in {expected} {shape}"
        )
    return tuple(tensor.shape[: -len(shape)])


def working_dtype(dtype: torch.dtype, complex_valued: bool = False) -> torch.dtype:
    """The precision of ``dtype``, raised to single at least, and complex if asked."""
    return torch.promote_types(dtype, torch.complex64 if complex_valued else torch.float32)


def cast_like(tensor: Tensor, dtype: torch.dtype) -> Tensor:
    """Give ``tensor`` the precision of ``dtype`` while it stays real or complex."""
    return tensor.to(dtype.to_complex() if tensor.is_complex() else dtype.to_real())


def hold(module: nn.Module, name: str, tensor: Tensor) -> None:
    """Register a parameter or a buffer. Constants are copied, so a load cannot change them."""
    if isinstance(tensor, nn.Parameter):
        module.register_parameter(name, tensor)
    else:
        module.register_buffer(name, tensor if tensor.requires_grad else tensor.clone())


@contextlib.contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Switch off autocast and TF32, whose rounding would spoil the Gram matrices."""
    backends: Any = torch.backends
    flags = (backends.cuda.matmul, backends.cudnn.conv, backends.mkldnn.matmul)
    lowered = [(f, f.fp32_precision) for f in flags if f.fp32_precision not in ("ieee", "none")]
    can_autocast = torch.amp.is_autocast_available(device.type)
    autocast_on = can_autocast and torch.is_autocast_enabled(device.type)
    try:
        for flag, _ in lowered:
            flag.fp32_precision = "ieee"
        with (
            torch.autocast(device.type, enabled=False) if autocast_on else contextlib.nullcontext()
        ):
            yield
    finally:
        for flag, precision in lowered:
            flag.fp32_precision = precision


def never_compiled(function: Callable[P, R]) -> Callable[P, R]:
    """Like ``torch.compiler.disable``, without importing the compiler until it is in use."""

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        if torch.compiler.is_compiling():
            return torch.compiler.disable(function)(*args, **kwargs)
        return function(*args, **kwargs)

    return call
