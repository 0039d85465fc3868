"""What every reader checks, and how it reports."""

import contextlib
import contextvars
import math
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import torch

from ...core.memory import require_room
from ...core.warnings import Note, warn
from .sources import Source

# Twice a 200-megapixel colour photograph, or a 1000³ volume.
MOST_VALUES = 1_200_000_000
_MOST_NAMES = 30
# Bytes for each value: a copy in single precision, and what a time series keeps of each frame.
_PER_VALUE, _PER_VALUE_OF_SERIES = 4, 24
# A dimension this short holds colours, so an array with it is still a single image.
_MOST_COLOURS = 4
_work = contextvars.ContextVar(
    "bytes per value of an image and of a stack", default=(_PER_VALUE,) * 2
)


class FileError(ValueError):
    """A file cannot be used; the message names it and the cause."""


def note(message: str) -> None:
    """Something was done to the user's values that the user should know."""
    warn(Note(message))


@contextlib.contextmanager
def reading(path: Source) -> Iterator[None]:
    """Turn whatever a decoder raises on a bad file into one error that names the file."""
    if isinstance(path, Path) and not path.is_file():
        raise FileError(f"{path}: {'is not a file' if path.exists() else 'no such file'}")
    if isinstance(path, Path) and path.stat().st_size == 0:
        raise FileError(f"{path}: the file is empty")
    try:
        yield
    except FileError as error:
        named = str(error).startswith(f"{path}: ")
        raise FileError(str(error) if named else f"{path}: {error}") from None
    except MemoryError as error:
        raise FileError(f"{path}: {str(error) or 'it does not fit into memory'}") from None
    except PermissionError:
        raise FileError(f"{path}: no permission to read it") from None
    except Exception as error:
        cause = (str(error).splitlines() or [type(error).__name__])[0]
        raise FileError(f"{path}: truncated, damaged or of another format ({cause})") from None


@contextlib.contextmanager
def for_work_of(image: int = _PER_VALUE, stack: int = _PER_VALUE) -> Iterator[None]:
    """A file that is read inside is refused by its header unless these bytes per value fit."""
    token = _work.set((image, stack))
    try:
        yield
    finally:
        _work.reset(token)


def require_sane_size(shape: Sequence[int], frames: int = 1) -> None:
    """Called on a header's claim, before anything is allocated for it."""
    if (count := math.prod(map(int, shape))) > MOST_VALUES:
        raise FileError(
            f"its header claims {' × '.join(map(str, shape))} values; the limit is {MOST_VALUES:,}"
        )
    each = _work.get()[sum(n > _MOST_COLOURS for n in shape) > 2]
    size = max(count // frames * each, count * min(each, _PER_VALUE_OF_SERIES))
    what = f"the work on its {' × '.join(map(str, shape))} values"
    require_room(size, torch.device("cpu"), what, "crop, bin or split it")


def require_numbers(array: np.ndarray, allow_nan: bool = False) -> None:
    if array.dtype.kind not in "biufc":
        raise FileError(f"holds {array.dtype} and not numbers")
    if array.size == 0:
        raise FileError("holds no values")
    if array.dtype.kind in "fc" and not allow_nan and not (finite := np.isfinite(array)).all():
        first = tuple(int(i) for i in np.unravel_index(finite.argmin(), array.shape))
        raise FileError(
            f"has {array.size - finite.sum()} NaN or infinite value(s), first at {first}"
        )


def choose_variable(names: list[str], asked: str | None, usual: str, flag: str) -> str:
    """The variable asked for, else the one with the usual name, else the only one."""
    wanted = asked or usual
    if wanted in names:
        return wanted
    if asked is None and len(names) == 1 and names[0].rpartition(".")[2] not in {"A", "b"}:
        return names[0]
    listed = ", ".join(names[:_MOST_NAMES]) + ", …" * (len(names) > _MOST_NAMES)
    raise FileError(
        f"has no numeric variable {wanted!r}; it has {listed or 'none'}: choose with {flag}"
    )
