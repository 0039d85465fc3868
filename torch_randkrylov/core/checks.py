"""Checks of arguments, with errors that name the cause."""

import itertools
import math
import operator
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .tensors import Shape, as_tensor, has_values


def as_count(value: Any, name: str, least: int = 1) -> int:
    try:
        count = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be a whole number, not {value!r}") from None
    if isinstance(value, bool) or count < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return count


def require_flag(value: Any, name: str, or_none: bool = False) -> None:
    """Any text would count as true, "no" included."""
    is_single = math.prod(getattr(value, "shape", ())) == 1
    if not ((is_single and value in (True, False)) or (or_none and value is None)):
        raise TypeError(f"{name} must be True or False, not {value!r}")


def as_shape(value: int | Sequence[int], name: str) -> Shape:
    sizes = value if isinstance(value, (Sequence, np.ndarray)) else (value,)
    if len(sizes) == 0:
        raise ValueError(f"{name} must have at least one dimension")
    return tuple(as_count(size, f"each size in {name}") for size in sizes)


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


def common_batch(batch: Shape, other: Shape, name: str) -> Shape:
    if not other or other == batch:
        return batch
    sizes = list(itertools.zip_longest(batch[::-1], other[::-1], fillvalue=1))[::-1]
    if any(a != b and 1 not in (a, b) for a, b in sizes):
        raise ValueError(f"{name} has batch shape {batch}, which does not match the batch {other}")
    return tuple(b if a == 1 else a for a, b in sizes)


def require_samples(batch: Shape) -> None:
    if 0 in batch:
        raise ValueError(f"the batch {batch} is empty")


def require_nonnegative(value: Any, name: str) -> None:
    tensor = as_tensor(value, name).detach()
    if tensor.is_complex() or not (tensor.isfinite() & (tensor >= 0)).all():
        raise ValueError(f"{name} must be real, finite and not negative, but is {value}")
