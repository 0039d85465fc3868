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


def _as_flag(keyword: re.Match[str]) -> str:
    flag, value = keyword[1].replace("_", "-"), keyword[2]
    if value in (None, "True", "False"):
        return f"--no-{flag}" if value == "False" else f"--{flag}"
    words = value[1:-1] if value[0] == '"' else value.strip("(),").replace(",", "")
    return f"--{flag} {words}"


def with_flags(text: str) -> str:
    """In place of the keywords that the tasks put between backticks."""
    return re.sub(r"(?<![\w/])`([a-z_]+)(?:=([^`]+))?`(?!\w|\.\w)", _as_flag, text)


def in_flags(message: object) -> str:
    """The same for a message that may be the solver's, which marks no keywords."""
    text = with_flags(str(message))
    text = re.sub(r"^(method|sketch|precondition)(?= has no effect| takes no)", r"--\1", text)
    text = re.sub(r"^exact(?= has no effect)", "--no-exact", text)
    for name, flag in _SPELLINGS.items():
        text = re.sub(rf"(?<![\w/.-]){name}(?![\w/]|\.\w)", flag, text)
    return text


def describe(error: Exception) -> str:
    is_known = isinstance(error, _EXPECTED) or type(error).__name__ == "RankError"
    return in_flags(error) if is_known and str(error) else f"{type(error).__name__}: {error}"
