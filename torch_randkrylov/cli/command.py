"""What the commands have in common: each turns an input file into a task."""

import argparse
import hashlib
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..core.memory import require_room
from ..imaging.files.arrays import Wanted
from ..imaging.files.checks import FileError
from ..imaging.files.images import has_depth_last, read_values
from ..imaging.files.picture import Picture
from ..imaging.files.units import PixelSize
from ..operators.base import LinearOperator
from ..operators.geometry import Rays
from ..solver.result import Result
from .choices import is_plain, step_limit
from .ranks import Ranks
from .tracing import quicker_kind

# Images that a solve holds at the least, with its scratch space.
IMAGES_PER_SOLVE = 22
# On the host, of an image that is solved on a GPU: as read, converted, solved and rounded.
_COPIES_ON_HOST = 4
# Pairs of products in a typical solve, and in one with a penalty or a constraint.
_PAIRS, _PAIRS_WITH_PENALTY = 60, 200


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
    # So many leading dimensions count the frames of a series, which are solved one by one.
    frame_dims: int = 0
    # The PSF as --psf would take it, and the error that is assumed of the operator by default.
    psf: str | None = None
    operator_error: float = 0.0
    # Under torchrun: does each rank have some rows, or the whole problem?
    is_sharded: bool = True
    # What the summary is to say beside the solve's own figures.
    facts: dict[str, Any] = field(default_factory=dict)
    # Makes the λ to use out of the rule's solve.
    tune: Callable[[Result], float] | None = None
    # A test of the result beside the common ones.
    doubt: Callable[[Result], str | None] | None = None

    def weighted(self, data: Tensor) -> Tensor:
        return data * self.options["weights"] if "weights" in self.options else data


@dataclass(frozen=True)
class Volume:
    """Slices that are solved apart. ``task`` poses some of them as a batch."""

    shape: tuple[int, int, int]
    dtype: np.dtype
    pixel_size: PixelSize | None
    task: Callable[[Sequence[int]], Task]
    # The slices on which a rule chooses the λ for all; none if λ is given.
    pilots: list[int]
    bytes_per_slice: int


@dataclass(frozen=True)
class Unchanged:
    """An input that is written out as it is, with what ``--psf auto`` found in it."""

    picture: Picture
    psf: str


class Command:
    """``inputs`` each give one output; ``also_read`` must not be overwritten either."""

    default_suffix: str | None = None
    advice_on_one_output = ""
    reads_preconditioner = False

    def __init__(self, args: argparse.Namespace, ranks: Ranks) -> None:
        self.args, self.ranks = args, ranks
        self.inputs: list[Path] = getattr(args, "inputs", [])
        self.also_read: list[Path] = [args.weights] if getattr(args, "weights", None) else []
        if isinstance(args.precondition, Path):
            if not self.reads_preconditioner or ranks.are_several:
                raise ValueError("--precondition takes a file only with solve, in one process")
            self.also_read.append(args.precondition)
        self.dtype = torch.float64 if args.precision == "double" else torch.float32
        self._built: dict[Hashable, LinearOperator] = {}

    @property
    def host_bytes_per_value(self) -> int:
        is_here = self.ranks.device.type == "cpu"
        return (IMAGES_PER_SOLVE if is_here else _COPIES_ON_HOST) * self.dtype.itemsize

    def load(self) -> None:
        """Read what all inputs share."""

    def prepare_together(self) -> None:
        """Work after ``load`` that needs collectives."""

    def task(self, source: Path, output: Path) -> Any:
        """A ``Task``, a ``Volume``, ``Unchanged``, or ``Blurred`` if that is to be tiled."""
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

    def weights(self, shape: tuple[int, ...], is_image: bool = False) -> np.ndarray | None:
        """The weights file, broadcast to data of this shape."""
        if self.args.weights is None:
            return None
        values = np.squeeze(
            read_values(
                self.args.weights, Wanted(None, "w", "a file of its own", self.args.decimal)
            )
        )
        if is_image and values.ndim == 3 and has_depth_last(self.args.weights):
            values = np.moveaxis(values, 2, 0)
        full = tuple(n for n in shape if n > 1)
        if values.shape != full[len(full) - values.ndim :]:
            raise FileError(f"{self.args.weights}: has shape {values.shape}, but the data {shape}")
        # Only ratios matter, and so a mask that is stored as 0 and 255 leaves λ as it is.
        scale = values.max() if values.dtype.kind in "iu" and values.max() > 0 else 1
        return np.broadcast_to(values / scale, full).reshape(shape)

    def own_data(
        self, data: np.ndarray, weights: np.ndarray | None, is_sharded: bool = True
    ) -> tuple[Tensor, dict[str, Any]]:
        """This rank's part of the flattened data, and of its weights as solver options."""
        own = self.ranks.own(data.size) if is_sharded else slice(None)
        options = {} if weights is None else {"weights": self.tensor(weights.ravel()[own])}
        return self.tensor(data.ravel()[own]), options

    def require_room(self, values: int, what: str, remedy: str) -> None:
        require_room(values * self.dtype.itemsize, self.ranks.device, what, remedy)

    def built(self, key: Hashable, build: Callable[[], LinearOperator]) -> LinearOperator:
        """An operator, built once for all inputs in a row that share its key."""
        if key not in self._built:
            self._built.clear()
            self._built[key] = build().to(self.ranks.device)
        return self._built[key]

    def traced(
        self, grid: tuple[int, int], rays: Rays, slices: int = 1, is_sharded: bool = True
    ) -> LinearOperator:
        """The operator of the rays, or of this rank's part of their first dimension."""
        args, own = self.args, self.ranks.own(rays.shape[0]) if is_sharded else slice(None)
        starts, ends = (each.reshape(*rays.shape, 2)[own] for each in rays[:2])

        def build() -> LinearOperator:
            pairs = min(_PAIRS if is_plain(args) else _PAIRS_WITH_PENALTY, 3 * step_limit(args))
            work = pairs * len(self.inputs), slices, self.ranks.device, args.max_memory * 1e9
            return quicker_kind(grid, starts, ends, *work)(grid, starts, ends, dtype=self.dtype)

        digests = (
            hashlib.sha256(np.ascontiguousarray(each).data).digest() for each in (starts, ends)
        )
        return self.built((grid, starts.shape, *digests), build)


def bare_picture(x: np.ndarray) -> Picture:
    """A result that follows no input image."""
    return Picture(x, "ZYX"[-x.ndim :] if x.ndim > 1 else "")
