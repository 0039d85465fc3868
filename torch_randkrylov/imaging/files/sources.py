"""Where an input comes from: a file, or an array that the readers take as they would a file."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ...core.checks import warn_of_lost_gradient
from ...core.tensors import working_dtype


@dataclass(frozen=True, eq=False)
class InMemory:
    """Messages call it by ``name``. ``like`` is an empty tensor of its kind, if it was a tensor."""

    name: str
    values: np.ndarray
    like: torch.Tensor | None = None
    suffix = ""

    def __str__(self) -> str:
        return self.name


Source = Path | InMemory


def as_source(value: Any, name: str) -> Source:
    if isinstance(value, str | os.PathLike | InMemory):
        return value if isinstance(value, InMemory) else Path(value)
    if np.ndim(value) == 0:
        raise TypeError(f"{name} must be a file, an array or a tensor, not {value!r}")
    if np.ma.is_masked(value):
        raise ValueError(f"{name} is a masked array; pass its data, and ~mask as `weights`")
    if not isinstance(value, torch.Tensor):
        return InMemory(name, np.asarray(value))
    warn_of_lost_gradient(value, name)
    values = value.to(working_dtype(value.dtype)) if value.is_floating_point() else value
    return InMemory(name, values.numpy(force=True), torch.empty(0).to(value.detach()))
