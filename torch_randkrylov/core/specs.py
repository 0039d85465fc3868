"""A built-in module as plain values and a list of tensors, which a custom operator can take."""

import importlib
from collections.abc import Iterator
from typing import Any

from torch import Tensor, nn

_PACKAGE = __name__.partition(".")[0]

# The module within the package, the class, and each attribute as (name, kind, value).
Spec = tuple[str, str, tuple[tuple[str, str, Any], ...]]


def spec_of(module: Any, tensors: list[Tensor]) -> Spec | None:
    """Its tensors are appended to the list. None if any part of it is a user's."""
    is_ours = type(module).__module__.partition(".")[0] == _PACKAGE
    state = module.defining_state() if is_ours else None
    return None if state is None else spec_of_state(type(module), state, tensors)


def spec_of_state(kind: type, state: dict[str, Any], tensors: list[Tensor]) -> Spec | None:
    entries: list[tuple[str, str, Any]] = []
    for name, value in state.items():
        if isinstance(value, Tensor):
            tensors.append(value)
            entries.append((name, "tensor", None))
        elif isinstance(value, nn.Module):
            is_list = isinstance(value, nn.ModuleList)
            children: Any = value if is_list else [value]
            parts = tuple([spec_of(part, tensors) for part in children])
            if any(part is None for part in parts):
                return None
            entries.append((name, "modules" if is_list else "module", parts))
        else:
            entries.append((name, "value", value))
    return kind.__module__.partition(".")[2], kind.__name__, tuple(entries)


def rebuilt(spec: Spec, tensors: Iterator[Tensor]) -> Any:
    home, name, entries = spec
    module = object.__new__(getattr(importlib.import_module(f"{_PACKAGE}.{home}"), name))
    nn.Module.__init__(module)
    for name, kind, value in entries:
        if kind == "tensor":
            module._buffers[name] = next(tensors)
        elif kind == "value":
            setattr(module, name, value)
        else:
            parts = [rebuilt(part, tensors) for part in value]
            setattr(module, name, parts[0] if kind == "module" else nn.ModuleList(parts))
    return module
