"""Small helpers on tensors."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .modes import is_traced

Shape = tuple[int, ...]
Map = Callable[[Tensor], Tensor]
# What ``as_tensor`` takes.
Array = Tensor | np.ndarray | complex | Sequence[float] | Sequence[Sequence[float]]
# The median size of a normal variable, over its standard deviation.
MEDIAN_OF_NORMAL = 0.6745


def values_and_mask(value: Any) -> tuple[Any, np.ndarray | None]:
    """A tensor as it is, or else an array; and NumPy's mask on it, if that hides anything."""
    if isinstance(value, Tensor):
        return value, None
    array = np.asanyarray(value)
    if isinstance(value, (list, tuple)) and any(map(np.ma.is_masked, value)):
        array = np.ma.stack(value)
    return np.asarray(array), np.ma.getmaskarray(array) if np.ma.is_masked(array) else None


def as_tensor(value: Any, name: str) -> Tensor:
    """Return ``value`` as a real or complex tensor; integers get the default dtype."""
    if not isinstance(value, Tensor):
        array, mask = values_and_mask(value)
        if mask is not None:
            raise ValueError(
                f"{name} has {mask.sum()} masked value(s), and only b and weights may have any; "
                "fill them in with .filled(...)"
            )
        if array.dtype.kind not in "biufc":
            raise TypeError(f"{name} must be a tensor or a numeric array, not {type(value)}")
        # The copy also serves read-only, reversed and big-endian arrays.
        value = torch.from_numpy(np.array(array, array.dtype.newbyteorder("="), order="C"))
    if value.is_floating_point() or value.is_complex():
        return value
    return value.to(torch.get_default_dtype())


def has_values(tensor: Tensor) -> bool:
    """Fake, meta and traced tensors carry a shape and a device, but nothing to read."""
    return not (is_traced() or tensor.is_meta or hasattr(tensor, "fake_mode"))


def working_dtype(dtype: torch.dtype, complex_valued: bool = False) -> torch.dtype:
    """The precision of ``dtype``, raised to single at least, and complex if asked."""
    return torch.promote_types(dtype, torch.complex64 if complex_valued else torch.float32)


def cast_like(tensor: Tensor, dtype: torch.dtype) -> Tensor:
    """Give ``tensor`` the working precision of ``dtype`` while it stays real or complex."""
    real = torch.float64 if dtype in (torch.float64, torch.complex128) else torch.float32
    return tensor.to(working_dtype(real, tensor.is_complex()))


def safe_divisor(divisor: Tensor) -> Tensor:
    """Replace zeros by ones, so that a zero vector stays zero when it is normalized."""
    return divisor + (divisor == 0)


def inner(left: Tensor, right: Tensor) -> Tensor:
    """The real part of each sample's inner product."""
    return (left.flatten(1).conj() * right.flatten(1)).real.sum(1)


def times(values: Tensor, factor: Tensor) -> Tensor:
    """``values * factor``, in place where the shapes allow."""
    sizes = zip(values.shape[::-1], factor.shape[::-1], strict=False)
    fits = values.ndim >= factor.ndim and all(own >= other for own, other in sizes)
    return values.mul_(factor) if fits else values * factor


def power(values: Tensor) -> Tensor:
    """|values|², without the root that ``abs`` takes."""
    if not values.is_complex():
        return values.square()
    return values.real.square().addcmul_(values.imag, values.imag)


def widened(tensor: Tensor, device: torch.device) -> Tensor:
    """On ``device``, and in double precision if that has any."""
    has_double = device.type in ("cpu", "cuda")
    return cast_like(tensor, torch.float64 if has_double else torch.float32).to(device)
