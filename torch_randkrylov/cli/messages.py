"""One-line messages on standard error. Nothing here may import torch."""

import sys

_EXPECTED = (ValueError, TypeError, OSError, MemoryError, FloatingPointError, NotImplementedError)


def printable(text: str) -> str:
    """Text that stays on one line, whatever characters a file name has."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def say(kind: str, message: str) -> None:
    sys.stderr.write(f"randkrylov: {kind}: {printable(message)}\n")


def describe(error: Exception) -> str:
    is_known = isinstance(error, _EXPECTED) or type(error).__name__ == "RankError"
    return str(error) if is_known and str(error) else f"{type(error).__name__}: {error}"
