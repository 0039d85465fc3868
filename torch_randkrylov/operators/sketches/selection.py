"""From the ``sketch`` and ``sketch_size`` options to a sketch for each basis."""

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ...core.checks import as_count
from ...core.registry import require_choice
from ...core.spaces import Space
from . import SKETCHES
from .base import Sketch


def heuristic_size(n: int, steps: int) -> int:
    """⌈2K ln n / ln K⌉, which gives the sizes that the paper reports."""
    steps = max(steps, 2)
    return max(1, math.ceil(2 * steps * math.log(n) / math.log(steps)))


def theoretical_size(n: int, steps: int, epsilon: float = 0.5, delta: float = 0.5) -> int:
    """The size at which an SRHT is an ε-embedding with probability 1 − δ."""
    spread = (math.sqrt(steps + 1) + math.sqrt(8 * math.log(6 * n / delta))) ** 2
    return math.ceil(2 / (epsilon**2 - epsilon**3 / 3) * spread * math.log(3 * (steps + 1) / delta))


_SIZE_RULES: dict[str, Callable[[int, int], int]] = {
    "heuristic": heuristic_size,
    "theory": theoretical_size,
}


def _pair(value: Any, name: str) -> tuple[Any, Any]:
    if not isinstance(value, tuple | list | nn.ModuleList):
        return value, value
    if len(value) != 2:
        raise ValueError(f"{name} must be one value or a pair (data side, image side)")
    return value[0], value[1]


def resolve_size(size: Any, n: int, steps: int) -> int:
    if size is None:
        # Below about three rows per vector a sketch distorts the basis badly.
        size = max(heuristic_size(n, steps), 3 * (steps + 1), 32)
    elif isinstance(size, str):
        require_choice(size, "sketch_size", _SIZE_RULES)
        size = _SIZE_RULES[size](n, steps)
    elif isinstance(size, numbers.Real) and not isinstance(size, numbers.Integral):
        if not 0 < float(size) <= 1:
            raise ValueError(f"a fractional sketch_size must lie in (0, 1], not {size}")
        size = math.ceil(float(size) * n)
    return min(as_count(size, "sketch_size"), n)


@dataclass(frozen=True)
class SketchSource:
    """One side's sketch, drawn only when a solve first needs it."""

    kind: str | nn.Module
    size: Any
    seed: int

    def __post_init__(self) -> None:
        if not isinstance(self.kind, nn.Module):
            require_choice(self.kind, "sketch", SKETCHES)
            resolve_size(self.size, 2, 2)
        elif self.size is not None:
            raise ValueError("a sketch module has its own size; leave sketch_size out")

    def check_length(self, space: Space) -> None:
        if isinstance(self.kind, Sketch) and self.kind.n != space.length:
            raise ValueError(
                f"the sketch takes vectors of length {self.kind.n}, not {space.length}; a "
                "rectangular operator needs a pair: sketch=(data side, image side)"
            )

    def build(self, space: Space, steps: int, device: torch.device) -> Callable[[Tensor], Tensor]:
        """The sketch of this process's part of a vector; the parts' sketches add up."""
        if isinstance(self.kind, nn.Module):
            return self.kind
        size = resolve_size(self.size, space.dimension, steps)
        missing = max(0, size - space.length)
        sketch = SKETCHES[self.kind](space.length + missing, size, seed=self.seed + space.offset)
        sketch = sketch.to(device)
        return (lambda v: sketch(F.pad(v, (0, missing)))) if missing else sketch


def sketch_sources(sketch: Any, size: Any, seed: int) -> tuple[SketchSource, SketchSource]:
    """The data side's and the image side's sketch."""
    kinds, sizes = _pair(sketch, "sketch"), _pair(size, "sketch_size")
    seed = as_count(seed, "seed", least=0)
    return SketchSource(kinds[0], sizes[0], 4 * seed), SketchSource(
        kinds[1], sizes[1], 4 * seed + 2
    )
