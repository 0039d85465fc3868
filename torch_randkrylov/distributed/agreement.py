"""Checks that all ranks pose one problem. Otherwise each would solve a part of another."""

import dataclasses
import inspect
import json
import math
import numbers
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ..core.modules import tensors_of
from ..core.random import erratic
from ..core.tensors import as_tensor
from ..operators.base import LinearOperator
from ..solver.solve import solve
from .collectives import Group, exchanged

# Longer arrays are told by so many weighted sums.
_SUMS = 16
# Relative. Ranks that work a value out on their own GPUs differ by rounding.
_ROUNDING = 1e-6
# These belong to one rank.
_OWN = ("A", "b", "weights", "callback")
_DEFAULTS = {name: each.default for name, each in inspect.signature(solve).parameters.items()}


class Agreed(NamedTuple):
    data_lengths: list[int]
    any_callback: bool
    any_weights: bool


def _numbers(tensor: Tensor) -> list[float]:
    values = tensor.detach().to_dense().cpu().flatten()
    values = (torch.view_as_real(values.resolve_conj()) if values.is_complex() else values).double()
    if (values := values.flatten()).numel() > _SUMS:
        weighted = values * (2 + erratic(0, len(values), values))
        values = torch.stack([part.sum() for part in weighted.tensor_split(_SUMS)])
    return values.tolist()


def _described(value: Any) -> Iterator[str | list[float]]:
    """Texts that must be equal, and numbers that must be close."""
    if value is None or isinstance(value, (str, bool, np.bool_)):
        yield str(value)
    elif isinstance(value, (numbers.Number, Tensor, np.ndarray)):
        tensor = as_tensor(value, "an option")
        yield from [f"shape {tuple(tensor.shape)}"] * (tensor.numel() > 1)
        yield _numbers(tensor)
    else:
        parts: Any = value if isinstance(value, (list, tuple)) else ()
        if isinstance(value, nn.Module):
            parts = tensors_of(value)
        elif dataclasses.is_dataclass(value):
            parts = (getattr(value, field.name) for field in dataclasses.fields(value))
        yield type(value).__name__
        for part in parts:
            yield from _described(part)


def _is_same(one: str | list[float], other: str | list[float]) -> bool:
    if isinstance(one, str) or isinstance(other, str) or len(one) != len(other):
        return one == other
    size = np.abs(one).max() if len(one) == _SUMS else 0
    return bool(np.allclose(one, other, _ROUNDING, _ROUNDING * size, equal_nan=True))


def _shown(description: list[Any]) -> str:
    words = (e if isinstance(e, str) else ", ".join(f"{v:.7g}" for v in e[:4]) for e in description)
    return " ".join(words)[:120]


def agree(
    rows: LinearOperator, b: Tensor, options: dict[str, Any], has_callback: bool, group: Group
) -> Agreed:
    problem = {
        "image": [str(rows.in_shape)],
        "batch": [str(tuple(b.shape[: -len(rows.out_shape)])), str(rows.batch_shape)],
        "dtype": [str(b.dtype), "complex" * rows.has_complex_values()],
    }
    described: dict[str, list[Any]] = {
        name: list(_described(value))
        for name, value in (_DEFAULTS | options).items()
        if name not in _OWN
    }
    if isinstance(seed := options.get("seed", 0), numbers.Integral):
        # Large seeds are close as numbers, and yet draw other sketches.
        described["seed"] = [str(int(seed))]
    own = math.prod(rows.out_shape), has_callback, options["weights"] is not None
    message = json.dumps([*own, problem | described])
    lengths, callbacks, weights, (first, *others) = zip(
        *map(json.loads, exchanged(message, group, b.device)), strict=True
    )
    for rank, other in enumerate(others, 1):
        for name in first | other:
            ours, theirs = first.get(name, []), other.get(name, [])
            if len(ours) != len(theirs) or not all(map(_is_same, ours, theirs)):
                raise ValueError(
                    f"the ranks disagree on {name}: rank 0 solves for {_shown(ours)}, but rank "
                    f"{rank} for {_shown(theirs)}; only A, b, weights and callback may differ"
                )
    return Agreed(list(lengths), any(callbacks), any(weights))
