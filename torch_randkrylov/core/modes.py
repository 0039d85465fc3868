"""Shields the solver from torch's modes: reduced precision and the compiler."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import torch

P = ParamSpec("P")
R = TypeVar("R")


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
