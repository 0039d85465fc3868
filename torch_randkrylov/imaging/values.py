"""The values that each option takes, as text or from Python. Nothing here may import torch."""

import contextlib
import functools
import math
import numbers
import operator
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ..core.registry import require_choice
from ..objective.penalties import PENALTIES
from ..objective.rules import RULES
from .files.units import UNITS, Length, unit_named

Parse = Callable[[Any], Any]

LAYOUTS = {
    "angle-rows": "angles,rows,detectors",
    "angle-columns": "rows,detectors,angles",
    "skimage": "rows,detectors,angles",
    "projections": "angles,rows,detectors",
    "sinograms": "rows,angles,detectors",
}
_AXES = {
    "angles": ("angle", "projection", "theta"),
    "rows": ("row", "slice", "y"),
    "detectors": ("detector", "column", "x"),
}


def number(kind: type, least: float, what: str, below: float = math.inf) -> Parse:
    def parse(given: Any) -> Any:
        with contextlib.suppress(ValueError, TypeError):
            value = kind(given) if kind is float or type(given) is str else operator.index(given)
            if math.isfinite(value) and least <= value < below and not isinstance(given, bool):
                return value
        raise ValueError(f"{given!r} is not {what}")

    return parse


count = number(int, 1, "a whole number above 0")
whole = number(int, 0, "a whole number")
positive = number(float, 1e-300, "a number above 0")
nonnegative = number(float, 0, "a number of at least 0")
finite = number(float, -math.inf, "a number")


def _lam(given: Any) -> Any:
    if isinstance(given, str) and given.startswith("discrepancy:"):
        return f"discrepancy:{positive(given.partition(':')[2])}"
    if (isinstance(given, str) and given in RULES) or hasattr(given, "chooser"):
        return given
    return number(float, 0, f"{', '.join(RULES)}, discrepancy:NOISE_NORM or a number ≥ 0")(given)


def _penalty(given: Any) -> Any:
    is_named = isinstance(given, str) and (
        positive(given[3:]) <= 1 if given.startswith("lp:") else given in PENALTIES
    )
    if not (is_named or hasattr(given, "on_images_of")):
        raise ValueError(f"{given!r} is not {', '.join(PENALTIES)} or lp:P with P ≤ 1")
    return given


def _sketch_size(given: Any) -> str | int | float:
    if given in ("heuristic", "theory"):
        return given
    what = "a number of rows, a fraction up to 1.0, heuristic or theory"
    return (count if str(given).isdecimal() else number(float, 1e-300, what, 1 + 1e-15))(given)


def _precondition(given: Any) -> str | Path:
    given = ("auto" if given else "off") if isinstance(given, bool) else given
    if given not in ("auto", "off", "ramp") and not Path(str(given)).suffix:
        raise ValueError(f"{given!r} is none of auto, off, ramp or a file")
    return given if given in ("auto", "off", "ramp") else Path(given)


def _or_auto(parse: Parse) -> Parse:
    return lambda given: given if given == "auto" else parse(given)


def _length(size: Parse, given: Any) -> Length:
    if not isinstance(given, str):
        return given if isinstance(given, Length) else Length(size(given))
    digits = re.sub(r"[^\d.]+$", "", given) or given
    if (unit := given[len(digits) :]) and unit_named(unit) is None:
        raise ValueError(f"the unit of {given!r} is none of {', '.join(UNITS)}")
    return Length(size(digits), unit_named(unit))


def _frames_or_number(given: Any) -> Any:
    if isinstance(given, str):
        is_number = re.fullmatch(r"[\d.]+(e\d+)?", given) and not os.path.exists(given)
        return finite(given) if is_number else Path(given)
    return finite(given) if isinstance(given, numbers.Real) else given


def _rows(given: Any) -> slice:
    if isinstance(given, slice) and (given.step or 1) > 0:
        return given
    if str(given).isdecimal():
        return slice(int(given), int(given) + 1)
    if not re.fullmatch(r"\d*:\d*(:([1-9]\d*)?)?", str(given)):
        raise ValueError(f"{given!r} is not N or START:STOP[:STEP]")
    return slice(*(int(part) if part else None for part in given.split(":")))


def _layout(given: Any) -> str:
    """One of the names, or the axes in the order of the file."""
    if given in LAYOUTS:
        return given
    words = [word.removesuffix("s") for word in re.split(r"[\s,:×-]+", str(given).strip().lower())]
    axes = [next((a for a, names in _AXES.items() if word in names), "") for word in words]
    if sorted(axes) not in (sorted(_AXES), ["angles", "detectors"]):
        raise ValueError(
            f"{given!r} is not {', '.join(LAYOUTS)} or an order of axes such as "
            "detectors,rows,angles"
        )
    return ",".join(axes)


CHOICES = {
    "precision": ("single", "double"),
    "decimal": ("point", "comma"),
    "noise": ("gaussian", "poisson"),
    "boundary": ("unknown", "symmetric", "reflect", "replicate", "circular", "zero"),
    "order": ("row", "column"),
    "filter": ("ramp", "shepp-logan", "cosine", "hamming", "hann"),
    "geometry": ("parallel", "fan", "cone", "rays"),
}
PARSERS: dict[str, Parse] = {
    **dict.fromkeys(("max_iter", "bin", "size", "shape"), count),
    **dict.fromkeys(("max_memory", "timeout", "gain"), positive),
    **dict.fromkeys(("tol", "background"), nonnegative),
    **dict.fromkeys(("range", "extent"), finite),
    **dict.fromkeys(("flat", "dark"), _frames_or_number),
    **dict.fromkeys(("logdir", "matrix"), Path),
    **dict.fromkeys(
        ("pixel_size", "spacing", "source_distance"), functools.partial(_length, positive)
    ),
    "detector_distance": functools.partial(_length, nonnegative),
    "operator_error": number(float, 0, "a share below 1, such as 0.05", 1),
    "lam": _lam,
    "penalty": _penalty,
    "sketch_size": _sketch_size,
    "precondition": _precondition,
    "seed": whole,
    "offset": _or_auto(finite),
    "pad": _or_auto(whole),
    "slices": _rows,
    "layout": _layout,
}
# These take several numbers: so many, or with None any number of them.
LENGTHS = {"range": 2, "extent": 4, "shape": None}


def parsed(name: str, given: Any) -> Any:
    """An option's value in its one form. A value in that form is left as it is."""
    if name in CHOICES:
        require_choice(given, name, CHOICES[name])
    try:
        if name not in LENGTHS:
            return PARSERS[name](given) if name in PARSERS else given
        if len(given) != (LENGTHS[name] or len(given)):
            raise ValueError(f"{given!r} is not {LENGTHS[name]} numbers")
        return tuple(map(PARSERS[name], given))
    except (ValueError, TypeError) as error:
        raise ValueError(f"{name}: {error}") from None
