"""Scans with a file for each frame: which files are projections, and in which order."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from .arrays import Wanted
from .checks import FileError, note
from .images import IMAGE_SUFFIXES, read_grey
from .stacks import Stack, of_frames

_FRAME_SUFFIXES = (*IMAGE_SUFFIXES, ".npy", ".fits", ".fit", ".mrc")
_NAMES = {
    "flat": r"flat|white|bright|gain|(?<![a-z])(ff|ob|io|ref|refs|openbeam)(?![a-z])",
    "dark": r"dark|(?<![a-z])(df|di|dc)(?![a-z])",
}
_WHOLE = r"(?:(?<![^\W_])[-+])?\d+"
_DECIMAL = _WHOLE + r"(?:\.\d+)?"
# In degrees: the least span of numbers that may be angles, and the greatest of them.
_LEAST_SPAN, _LARGEST_ANGLE = 60, 720


def series_name(path: Path) -> str:
    return re.sub(_DECIMAL, "#", path.stem) + path.suffix


def _varying(paths: Sequence[Path], pattern: str) -> list[np.ndarray]:
    """Each number of the names that is not the same in all."""
    columns = zip(*(map(float, re.findall(pattern, path.stem)) for path in paths), strict=False)
    # A dash in front of all is no sign.
    return [np.abs(each) if max(each) <= 0 else np.array(each) for each in columns if np.ptp(each)]


def _is_counter(numbers: np.ndarray) -> bool:
    steps = np.diff(np.sort(numbers))
    return bool(steps.min() == np.median(steps) == 1)


def in_order(paths: Sequence[Path]) -> tuple[list[Path], np.ndarray | None]:
    """By the numbers of the frames, and with another number of the names that may be the angle."""
    if len(set(map(series_name, paths))) > 1 or not (whole := _varying(paths, _WHOLE)):
        return list(paths), None
    numbers = whole if len(whole) == 1 and _is_counter(whole[0]) else _varying(paths, _DECIMAL)
    counters = [each for each in numbers if _is_counter(each)][-1:]
    is_distinct = len(set(zip(*numbers, strict=True))) == len(paths)
    order = np.lexsort((counters or (numbers if is_distinct else whole))[::-1])
    for counter in counters:
        if len(gaps := np.flatnonzero(np.diff(counter[order]) > 1)):
            first = paths[order[gaps[0]]]
            note(f"{first}: the next number is missing; check that the angles allow for it")
    angles = (
        each[order]
        for each in numbers
        # Whole numbers alone may count every tenth frame.
        if len(numbers) > 1 or (each % 1).any() or each.min() < 0
        if not _is_counter(each) and len(set(each)) > 0.9 * len(paths)
        if np.ptp(each) >= _LEAST_SPAN and np.abs(each).max() <= _LARGEST_ANGLE
    )
    return [paths[i] for i in order], next(angles, None)


def stack_of(paths: Sequence[Path]) -> Stack:
    """One frame from each file."""
    wanted = Wanted(allow_nan=True)
    if len(shape := read_grey(paths[0], wanted).shape) != 2:
        raise FileError(f"{paths[0]}: has shape {shape}, but a projection is 2-D")

    def frame(path: Path) -> np.ndarray:
        if (values := read_grey(path, wanted)).shape != shape:
            raise FileError(f"{path}: has shape {values.shape}, but {paths[0].name} has {shape}")
        return values

    return of_frames((len(paths), *shape), lambda numbers: (frame(paths[i]) for i in numbers))


def _visible(folder: Path) -> list[Path]:
    try:
        return [path for path in sorted(folder.iterdir()) if not path.name.startswith(".")]
    except OSError as error:
        raise FileError(f"{folder}: {error.strerror}") from None


def frames_in(folder: Path) -> list[Path]:
    return [path for path in _visible(folder) if path.suffix.lower() in _FRAME_SUFFIXES]


def _kind(name: str) -> str | None:
    return next((kind for kind, words in _NAMES.items() if re.search(words, name.lower())), None)


def frames_of_scan(folder: Path) -> list[Path]:
    """With those of its subfolders, if it has none but flats and darks itself."""
    own = frames_in(folder)
    if not all(_kind(path.stem) for path in own):
        return own
    return own + [path for each in _visible(folder) if each.is_dir() for path in frames_in(each)]


def sorted_by_kind(paths: Sequence[Path], source: Path) -> dict[str, list[Path]]:
    """The ``projections``, and the ``flat`` and ``dark`` fields that their names give away."""
    kinds: dict[str, list[Path]] = {"projections": [], "flat": [], "dark": []}
    is_mixed, is_folder = len(set(map(series_name, paths))) > 1, source.is_dir()
    for path in paths:
        of_folder = is_folder and path.parent != source and _kind(path.parent.name)
        kinds[of_folder or (is_mixed and _kind(path.stem)) or "projections"].append(path)
    if not (projections := kinds["projections"]):
        raise FileError(f"{source}: holds no projections ({', '.join(_FRAME_SUFFIXES)})")
    if is_folder:
        if len(homes := sorted({path.parent for path in projections})) > 1:
            names = ", ".join(each.name for each in homes[:5])
            raise FileError(f"{source}: has images in several subfolders ({names}); name one")
        if len(series := sorted(set(map(series_name, projections)))) > 1:
            raise FileError(
                f"{source}: holds several series ({', '.join(series[:5])}); name the files of "
                "one, and add `stack=True`"
            )
        if homes != [source]:
            note(f"{source}: took the projections from its subfolder {homes[0].name}")
    for kind in _NAMES:
        if found := kinds[kind]:
            note(f"{source}: took {len(found)} file(s) such as {found[0].name} as {kind} fields")
    return kinds
