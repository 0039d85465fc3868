"""What the commands have in common: each turns an input file into a task."""

import argparse
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..files.arrays import Wanted
from ..files.checks import FileError
from ..files.images import read_values
from ..files.picture import Picture
from ..operators.base import LinearOperator
from ..operators.geometry import Rays
from ..operators.rays import RayTracing
from ..solver.memory import require_room
from .ranks import Ranks

# The peak while a ray matrix is built and transposed.
_BYTES_PER_RAY_PIECE = 32


@dataclass(frozen=True)
class Task:
    operator: LinearOperator
    b: Tensor
    # The data as the plot shows it.
    before: np.ndarray
    # Turns the solver's x into what is written.
    picture: Callable[[np.ndarray], Picture]
    options: dict[str, Any] = field(default_factory=dict)
    truth: Tensor | None = None
    # Where the data is an image too: the part of x that it shows.
    frame: Any = None
    # The PSF as --psf would take it, and the error that is assumed of the operator by default.
    psf: str | None = None
    operator_error: float = 0.0

    def weighted(self, data: Tensor) -> Tensor:
        return data * self.options["weights"] if "weights" in self.options else data


@dataclass(frozen=True)
class Unchanged:
    """An input that is written out as it is, with what ``--psf auto`` found in it."""

    picture: Picture
    psf: str


class Command:
    """``inputs`` each give one output; ``also_read`` must not be overwritten either."""

    default_suffix: str | None = None

    def __init__(self, args: argparse.Namespace, ranks: Ranks) -> None:
        self.args, self.ranks = args, ranks
        self.inputs: list[Path] = getattr(args, "inputs", [])
        self.also_read: list[Path] = [args.weights] if getattr(args, "weights", None) else []
        self.dtype = torch.float64 if args.precision == "double" else torch.float32
        self._built: dict[Hashable, LinearOperator] = {}

    def load(self) -> None:
        """Read what all inputs share."""

    def prepare_together(self) -> None:
        """Work after ``load`` that needs collectives."""

    def task(self, source: Path, output: Path) -> Task | Unchanged:
        raise NotImplementedError

    def wanted(self, count: int | None = None) -> Wanted:
        args = self.args
        return Wanted(
            args.data_var, decimal=args.decimal, count=count, allow_nan=bool(args.weights)
        )

    def tensor(self, array: np.ndarray) -> Tensor:
        dtype = self.dtype.to_complex() if array.dtype.kind == "c" else self.dtype
        try:
            with np.errstate(over="raise"):
                copy = np.array(array, torch.empty(0, dtype=dtype).numpy().dtype, order="C")
        except FloatingPointError:
            raise ValueError("values exceed single precision; pass --precision double") from None
        return torch.from_numpy(copy).to(self.ranks.device)

    def weights(self, shape: tuple[int, ...]) -> np.ndarray | None:
        """The weights file, broadcast to data of this shape."""
        if self.args.weights is None:
            return None
        values = np.squeeze(
            read_values(
                self.args.weights, Wanted(None, "w", "a file of its own", self.args.decimal)
            )
        )
        full = tuple(n for n in shape if n > 1)
        if values.shape != full[len(full) - values.ndim :]:
            raise FileError(f"{self.args.weights}: has shape {values.shape}, but the data {shape}")
        # Only ratios matter, and so a mask that is stored as 0 and 255 leaves λ as it is.
        scale = values.max() if values.dtype.kind in "iu" and values.max() > 0 else 1
        return np.broadcast_to(values / scale, full).reshape(shape)

    def own_data(
        self, data: np.ndarray, weights: np.ndarray | None
    ) -> tuple[Tensor, dict[str, Any]]:
        """This rank's part of the flattened data, and of its weights as solver options."""
        own = self.ranks.own(data.size)
        options = {} if weights is None else {"weights": self.tensor(weights.ravel()[own])}
        return self.tensor(data.ravel()[own]), options

    def built(self, key: Hashable, build: Callable[[], LinearOperator]) -> LinearOperator:
        """An operator, built once for all inputs in a row that share its key."""
        if key not in self._built:
            self._built.clear()
            self._built[key] = build().to(self.ranks.device)
        return self._built[key]

    def traced(self, grid: tuple[int, int], rays: Rays) -> LinearOperator:
        """The operator of this rank's rays."""
        own = self.ranks.own(len(rays.starts))
        starts, ends = rays.starts[own], rays.ends[own]

        def build() -> LinearOperator:
            pieces = np.minimum(np.abs(ends - starts).sum(1), max(grid)).sum() + grid[0] * grid[1]
            what = f"tracing {len(starts)} rays through {grid[0]} × {grid[1]} pixels"
            remedy = "lower --size, bin the data, or spread the rays over machines with torchrun"
            require_room(_BYTES_PER_RAY_PIECE * pieces, torch.device("cpu"), what, remedy)
            return RayTracing(grid, starts, ends, dtype=self.dtype)

        return self.built((grid, starts.tobytes(), ends.tobytes()), build)


def bare_picture(x: np.ndarray) -> Picture:
    """A result that follows no input image."""
    return Picture(x, "ZYX"[-x.ndim :] if x.ndim > 1 else "")
