"""Checks of arguments, with errors that name the cause."""

import itertools
import math
import operator
from collections.abc import Collection, Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .tensors import Shape, as_tensor, has_values
from .warnings import OptionWarning, warn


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


def require_known(options: Iterable[str], known: Collection[str]) -> None:
    for name in options:
        if name not in known:
            raise TypeError(f"unknown option {name!r}; the options are {', '.join(known)}")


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


def require_finite_constant(tensor: Tensor, name: str) -> None:
    """A network's output may overflow now and then, and a layer deals with that."""
    if has_values(tensor) and tensor.grad_fn is None:
        require_finite(tensor, name)


def require_same_device(tensor: Tensor, name: str, device: torch.device, owner: str) -> None:
    if tensor.device != device:
        raise ValueError(
            f"{name} is on device {tensor.device} but {owner} is on {device}; "
            "move both to one device with .to()"
        )


_AS_COMPLEX = "if its last axis holds real and imaginary parts, pass torch.view_as_complex({})"


def _holds_parts(tensor: Tensor) -> bool:
    return tensor.ndim > 1 and tensor.shape[-1] == 2 and not tensor.is_complex()


def require_complex_layout(tensor: Tensor, name: str) -> None:
    """For an image, which is never two pixels wide. fastMRI stores complex values as pairs."""
    if _holds_parts(tensor):
        raise ValueError(f"{name} has shape {tuple(tensor.shape)}; {_AS_COMPLEX.format(name)}")


def leading_shape(tensor: Tensor, shape: Shape, name: str, expected: str) -> Shape:
    """Return the batch dimensions in front of ``shape``."""
    if tuple(tensor.shape[-len(shape) :]) != shape:
        is_pairs = _holds_parts(tensor) and tuple(tensor.shape[-len(shape) - 1 : -1]) == shape
        raise ValueError(
            f"{name} has shape {tuple(tensor.shape)}, which does not end in {expected} {shape}"
            + f"; {_AS_COMPLEX.format(name)}" * is_pairs
        )
    return tuple(tensor.shape[: -len(shape)])


def require_broadcast(tensor: Tensor, name: str, shape: Shape, owner: str) -> None:
    """Further dimensions of ``tensor`` are a batch."""
    trailing = tuple(tensor.shape[-len(shape) :])
    if any(k not in (1, n) for k, n in zip(trailing[::-1], shape[::-1], strict=False)):
        raise ValueError(f"{name} of shape {trailing} does not broadcast to {owner} {shape}")


def warn_of_ambiguity(message: str) -> None:
    """For a call that is valid, but is likely to mean something else. It would break a graph."""
    if not torch.compiler.is_compiling():
        warn(UserWarning(message))


def _broadcast(batch: Shape, other: Shape) -> Shape | None:
    sizes = list(itertools.zip_longest(batch[::-1], other[::-1], fillvalue=1))[::-1]
    if any(a != b and 1 not in (a, b) for a, b in sizes):
        return None
    return tuple(b if a == 1 else a for a, b in sizes)


def common_batch(batch: Shape, other: Shape, name: str) -> Shape:
    if not other or other == batch:
        return batch
    if (common := _broadcast(batch, other)) is None:
        raise ValueError(f"{name} has batch shape {batch}, which does not match the batch {other}")
    short, long = (batch, other) if len(batch) < len(other) else (other, batch)
    if long[: len(short)] == short and common != long:
        warn_of_ambiguity(
            f"{name} has batch shape {batch}, which the batch {other} broadcasts to {common}, "
            f"pairing each sample with every other; to pair them one to one, give both {long}"
        )
    return common


def one_per_sample(values: Tensor, batch: Shape, name: str) -> Tensor:
    """Expanded to ``batch``. They belong to its last dimensions if they fit, else to its first."""
    # A trailing (…, 1, 1) is how networks and deepinv shape one value per sample.
    while values.ndim > len(batch) and values.shape[-1] == 1:
        values = values[..., 0]
    shape = tuple(values.shape)
    leading = (*shape, *[1] * (len(batch) - len(shape)))
    if _broadcast(shape, batch) != batch:
        if _broadcast(leading, batch) != batch:
            raise ValueError(
                f"{name} has shape {shape}, which does not match the batch {batch}; it needs one "
                "value, or one for each sample"
            )
        return values.reshape(leading).expand(batch)
    is_ambiguous = leading != shape and shape == batch[: len(shape)] and math.prod(shape) > 1
    if is_ambiguous and not torch.compiler.is_compiling():
        complaint = (
            f"has shape {shape} and so goes to the last dimension of the batch {batch}, such as "
            f"the channels; shape it {leading} for the samples, or {leading[::-1]} to keep that"
        )
        warn(OptionWarning(name, complaint))
    return values.expand(batch)


def as_constant(value: Any, name: str) -> Any:
    """For an argument that has no gradient: tensors become numbers, or lists of them."""
    if isinstance(value, tuple):
        return tuple(as_constant(each, name) for each in value)
    if not isinstance(value, Tensor):
        return value
    warn_of_lost_gradient(value, name)
    return value.tolist()


def warn_of_lost_gradient(tensor: Tensor, name: str) -> None:
    if tensor.requires_grad and torch.is_grad_enabled():
        warn_of_ambiguity(f"{name} is taken as a constant, and will get no gradient; detach it")


def require_samples(batch: Shape) -> None:
    if 0 in batch:
        raise ValueError(f"the batch {batch} is empty")


def require_nonnegative(value: Any, name: str) -> None:
    tensor = as_tensor(value, name).detach()
    if tensor.is_complex() or not (tensor.isfinite() & (tensor >= 0)).all():
        raise ValueError(f"{name} must be real, finite and not negative, but is {value}")
