"""What the tasks have in common: each poses an input as a problem, solves it and writes it."""

import contextlib
import functools
import hashlib
import time
from collections.abc import Callable, Hashable, Iterator, Sequence
from pathlib import Path
from typing import Any, ClassVar, Generic, Self, TypeVar

import numpy as np
import torch
from torch import Tensor

from ..core.memory import require_room
from ..core.warnings import AccuracyWarning, Note, OptionWarning, emit, recording
from ..operators.base import LinearOperator
from ..operators.geometry import Rays
from ..operators.scanners import Scanners
from .files.arrays import Wanted
from .files.atomic import require_writable
from .files.checks import FileError, for_work_of
from .files.images import has_depth_last, read_values
from .files.output import format_of, write_result
from .files.picture import Picture
from .files.sources import InMemory, Source
from .files.units import PixelSize
from .keywords import File
from .problem import InverseProblem
from .ranks import Ranks
from .result import TaskResult, require_matplotlib
from .run import Run
from .settings import Settings
from .tracing import quicker_kind

S = TypeVar("S", bound=Settings)
Op = TypeVar("Op", bound=LinearOperator)
# A problem, or a function that solves in its own way. If that has written the output itself, it
# returns only the pixel size.
Posed = InverseProblem | Callable[[Run], Picture | PixelSize | None]

# Images that a solve holds at the least, with its scratch space.
IMAGES_PER_SOLVE = 22
# On the host, of an image that is solved on a GPU: as read, converted, solved and rounded.
_COPIES_ON_HOST = 4
# Pairs of products in a typical solve, and in one with a penalty or a constraint.
_PAIRS, _PAIRS_WITH_PENALTY = 60, 200
# With more data than this, notes on the input are worth reading before the solve has ended.
_LARGE = 1 << 17


class Task(Generic[S]):
    """``inputs`` each give one output; ``also_read`` must not be overwritten either."""

    settings_type: ClassVar[type[Settings]]
    default_suffix: ClassVar[str | None] = None
    advice_on_one_output: ClassVar[str] = ""
    reads_preconditioner: ClassVar[bool] = False
    # May one rank take so long over an input that the others must wait without a time-out?
    is_slow_to_pose: ClassVar[bool] = False

    def __init__(self, settings: S, ranks: Ranks, inputs: Sequence[Source]) -> None:
        self.settings, self.ranks, self.inputs = settings, ranks, list(inputs)
        self.also_read: list[Source] = [settings.weights] if settings.weights else []
        if isinstance(settings.precondition, Path):
            if not self.reads_preconditioner or ranks.are_several:
                raise ValueError("`precondition` takes a file only with solve, in one process")
            self.also_read.append(settings.precondition)
        self.dtype = torch.float64 if settings.precision == "double" else torch.float32
        # Takes notes and lines of progress, in place of warnings.
        self.say: Callable[[str, str], None] | None = None
        self._built: dict[Hashable, Any] = {}
        self._caught: list[Warning] = []
        self.check()

    @classmethod
    def in_one_process(cls, inputs: Sequence[Source], options: dict[str, Any]) -> Self:
        """By default a tensor is solved on its own device."""
        settings: Any = cls.settings_type(**options)
        like = inputs[0].like if isinstance(inputs[0], InMemory) else None
        usual = like.device if like is not None else "cuda" if torch.cuda.is_available() else "cpu"
        device = torch.device(usual if settings.device == "auto" else settings.device)
        if device.type == "cuda" and not torch.cuda.is_available():
            raise ValueError('PyTorch finds no CUDA device here; use `device="cpu"`')
        return cls(settings, Ranks(device), inputs)

    def check(self) -> None:
        """Settle what the options leave open, and refuse what they rule out."""

    def load(self) -> None:
        """Read what all inputs share."""

    def load_together(self) -> None:
        """Work after ``load`` that needs collectives."""

    def pose(self, source: Source, output: Path | None, result: TaskResult) -> Posed:
        raise NotImplementedError

    def prepare(self) -> None:
        with self._working():
            with self.ranks.together():
                self.load()
            self.load_together()

    def run_once(self, output: File | None, plot: File | None) -> TaskResult:
        """All of a call from Python. Paths are checked before anything is solved."""
        paths = [None if each is None else Path(each) for each in (output, plot)]
        for path in filter(None, paths):
            require_writable(path, self.inputs + self.also_read)
        if output is not None:
            format_of(Path(output))
        if plot is not None:
            require_matplotlib()
        self.prepare()
        return self.run(self.inputs[0], *paths)

    def run(self, source: Source, output: Path | None, plot: Path | None) -> TaskResult:
        settings = self.settings
        result = TaskResult(
            input=str(source), method=settings.method, penalty=settings.penalty_name
        )
        result.nonnegative = settings.nonnegative or bool(settings.photons)
        result.output, result._sources = str(output) if output else None, [source, *self.also_read]
        try:
            with self._working():
                self._solve(source, output, result)
                with self.ranks.together():
                    if output and isinstance(result._picture, Picture):
                        write_result(output, result._picture, settings.range)
                    if plot and result._preview:
                        result.save_plot(plot)
                        result.plot = str(plot)
            self._tell(result)
        finally:
            self._caught.clear()
        return result

    @contextlib.contextmanager
    def _working(self) -> Iterator[None]:
        # A single image or sinogram is solved whole, and a scan's stack in parts.
        room = for_work_of(image=self.host_bytes_per_value // self.ranks.count)
        with recording(self._caught), torch.no_grad(), room:
            yield

    def _solve(self, source: Source, output: Path | None, result: TaskResult) -> None:
        say = self.say and functools.partial(self.say, "progress")
        run = Run(self.settings, self.ranks, result, len(self.inputs) > 1, say)
        with self.ranks.together(patiently=self.is_slow_to_pose):
            posed = self.pose(source, output, result)
        if not isinstance(posed, InverseProblem) or posed.b.numel() > _LARGE:
            self._tell(result)
        start = time.perf_counter()
        result._picture = run.whole(posed) if isinstance(posed, InverseProblem) else posed(run)
        result.seconds = round(time.perf_counter() - start, 3)

    def _tell(self, result: TaskResult) -> None:
        """Pass on those of the notes so far that are new."""
        for each in self._caught if self.ranks.is_first else ():
            is_note = isinstance(each, Note | AccuracyWarning | OptionWarning)
            if is_note and str(each) not in result.notes:
                result.notes.append(str(each))
                self.say("note", str(each)) if self.say else emit(each)

    @property
    def host_bytes_per_value(self) -> int:
        is_here = self.ranks.device.type == "cpu"
        return (IMAGES_PER_SOLVE if is_here else _COPIES_ON_HOST) * self.dtype.itemsize

    def wanted(self, count: int | None = None) -> Wanted:
        it = self.settings
        return Wanted(it.data_var, decimal=it.decimal, count=count, allow_nan=bool(it.weights))

    def tensor(self, array: np.ndarray) -> Tensor:
        dtype = self.dtype.to_complex() if array.dtype.kind == "c" else self.dtype
        try:
            with np.errstate(over="raise"):
                copy = np.array(array, torch.empty(0, dtype=dtype).numpy().dtype, order="C")
        except FloatingPointError:
            raise ValueError('values exceed single precision; pass `precision="double"`') from None
        return torch.from_numpy(copy).to(self.ranks.device)

    def weights(self, shape: tuple[int, ...], is_image: bool = False) -> np.ndarray | None:
        """The user's weights, broadcast to data of this shape."""
        if (source := self.settings.weights) is None:
            return None
        wanted = Wanted(None, "w", "a file of its own", self.settings.decimal)
        values = np.squeeze(read_values(source, wanted))
        full = tuple(n for n in shape if n > 1)
        # An array of colour weights may be laid out as the photograph is.
        has_colours_last = values.shape == (*full[1:], 3) != full
        if is_image and values.ndim == 3 and (has_depth_last(source) or has_colours_last):
            values = np.moveaxis(values, 2, 0)
        if values.shape != full[len(full) - values.ndim :]:
            raise FileError(f"{source}: has shape {values.shape}, but the data {shape}")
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

    def built(self, key: Hashable, build: Callable[[], Op]) -> Op:
        """An operator, built once for all inputs in a row that share its key."""
        if key not in self._built:
            self._built.clear()
            self._built[key] = build().to(self.ranks.device)
        return self._built[key]

    def traced(
        self, grid: tuple[int, int], rays: Rays, slices: int = 1, is_sharded: bool = True
    ) -> Scanners:
        """The operator of the rays, or of this rank's part of their first dimension."""
        it, own = self.settings, self.ranks.own(rays.shape[0]) if is_sharded else slice(None)
        starts, ends = (each.reshape(*rays.shape, 2)[own] for each in rays[:2])

        def build() -> Scanners:
            pairs = min(_PAIRS if it.is_plain else _PAIRS_WITH_PENALTY, 3 * it.step_limit)
            work = pairs * len(self.inputs), slices, self.ranks.device, it.max_memory * 1e9
            return quicker_kind(grid, starts, ends, *work)(grid, starts, ends, dtype=self.dtype)

        digests = (hashlib.sha256(np.ascontiguousarray(e).data).digest() for e in (starts, ends))
        return self.built((grid, starts.shape, *digests), build)
