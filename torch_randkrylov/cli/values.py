"""The kinds of value that flags take. Nothing here may import torch."""

import argparse
import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ..imaging.files.units import UNITS, Length, unit_named
from ..objective.penalties import PENALTIES
from ..objective.rules import RULES


def number(kind: type, least: float, what: str) -> Callable[[str], Any]:
    def parse(text: str) -> Any:
        try:
            if math.isfinite(value := kind(text)) and value >= least:
                return value
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"{text!r} is not {what}")

    return parse


count = number(int, 1, "a whole number above 0")
positive = number(float, 1e-300, "a number above 0")
nonnegative = number(float, 0, "a number of at least 0")
finite = number(float, -math.inf, "a number")


def share(text: str) -> float:
    if (value := nonnegative(text)) >= 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a share below 1, such as 0.05")
    return value


def lam(text: str) -> str | float | tuple[float]:
    """A rule's name, a number, or for the discrepancy principle ``(noise norm,)``."""
    if text in RULES:
        return text
    if text.startswith("discrepancy:"):
        return (positive(text.partition(":")[2]),)
    return number(float, 0, f"{', '.join(RULES)}, discrepancy:NOISE_NORM or a number ≥ 0")(text)


def penalty(text: str) -> str | float:
    """A penalty's name, or the p of ``lp:P``."""
    if text.startswith("lp:") and (p := positive(text[3:])) <= 1:
        return p
    if text not in PENALTIES:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not {', '.join(PENALTIES)} or lp:P with P ≤ 1"
        )
    return text


def sketch_size(text: str) -> str | int | float:
    if text in ("heuristic", "theory"):
        return text
    if text.isdecimal():
        return count(text)
    what = "a number of rows, a fraction up to 1.0, heuristic or theory"
    if (fraction := number(float, 1e-300, what)(text)) > 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not {what}")
    return fraction


def or_auto(parse: Callable[[str], Any]) -> Callable[[str], Any]:
    return lambda text: text if text == "auto" else parse(text)


def name_or_file(*names: str) -> Callable[[str], str | Path]:
    def parse(text: str) -> str | Path:
        if text not in names and not Path(text).suffix:
            raise argparse.ArgumentTypeError(f"{text!r} is none of {', '.join(names)} or a file")
        return text if text in names else Path(text)

    return parse


def length(size: Callable[[str], float]) -> Callable[[str], Length]:
    def parse(text: str) -> Length:
        digits = re.sub(r"[^\d.]+$", "", text) or text
        unit = text[len(digits) :]
        if unit and unit_named(unit) is None:
            raise argparse.ArgumentTypeError(f"the unit of {text!r} is none of {', '.join(UNITS)}")
        return Length(size(digits), unit_named(unit))

    return parse


def file_or_number(text: str) -> Path | float:
    return (
        finite(text)
        if re.fullmatch(r"[\d.]+(e\d+)?", text) and not Path(text).exists()
        else Path(text)
    )


def rows(text: str) -> slice:
    if re.fullmatch(r"\d+", text):
        return slice(int(text), int(text) + 1)
    if not re.fullmatch(r"\d*:\d*(:([1-9]\d*)?)?", text):
        raise argparse.ArgumentTypeError(f"{text!r} is not N or START:STOP[:STEP]")
    return slice(*(int(part) if part else None for part in text.split(":")))
