"""One-line messages on standard error. Nothing here may import torch."""

import re
import sys

_EXPECTED = (ValueError, TypeError, OSError, MemoryError, FloatingPointError, NotImplementedError)
_SPELLINGS = {
    "exact=False": "--no-exact",
    "exact=True": "--exact",
    "sketch_size": "--sketch-size",
    "max_memory": "--max-memory",
    "precondition=False": "--precondition off",
    'noise="poisson"': "--noise poisson",
    "max_iter": "--max-iter",
}


def printable(text: str) -> str:
    """Text that stays on one line, whatever characters a file name has."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def say(kind: str, message: str) -> None:
    sys.stderr.write(f"randkrylov: {kind}: {printable(message)}\n")


def in_flags(message: object) -> str:
    """The solver's message, with its options named as on the command line."""
    text = str(message)
    if (option := getattr(message, "option", None)) in (
        "method",
        "sketch",
        "exact",
        "precondition",
    ):
        text = ("--no-exact" if option == "exact" else f"--{option}") + text.removeprefix(option)
    for name, flag in _SPELLINGS.items():
        text = re.sub(rf"(?<![\w/.-]){name}(?![\w/]|\.\w)", flag, text)
    return text


def describe(error: Exception) -> str:
    is_known = isinstance(error, _EXPECTED) or type(error).__name__ == "RankError"
    return in_flags(error) if is_known and str(error) else f"{type(error).__name__}: {error}"
