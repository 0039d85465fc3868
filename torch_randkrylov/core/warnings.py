"""The library's warnings."""

import contextlib
import contextvars
import inspect
import warnings
from collections.abc import Iterator

_NOT_THE_CALLER = ("torch_randkrylov", "torch")
_caught = contextvars.ContextVar[list[Warning] | None]("warnings that are held back", default=None)


class AccuracyWarning(UserWarning):
    """A solution or a gradient was returned, but is not as accurate as it looks.

    The message names the remedy. To stop a training run at the first one:

    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", AccuracyWarning)
    """


class OptionWarning(UserWarning):
    """An option has no effect on this solve, or had to give way to another.

    Attributes:
        option, complaint: its name, and the rest of the message.

    >>> print(OptionWarning("sketch", "has no effect"))
    sketch has no effect
    """

    def __init__(self, option: str, complaint: str) -> None:
        super().__init__(option, complaint)
        self.option, self.complaint = option, complaint

    def __str__(self) -> str:
        return f"{self.option} {self.complaint}"


class Note(UserWarning):
    """A task has changed its input or doubts its result, and says how.

    The messages are also in the result's ``notes``, so the warnings can be switched off:

    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", Note)
    """


@contextlib.contextmanager
def recording(caught: list[Warning]) -> Iterator[None]:
    """Hold back this thread's warnings. ``warnings.catch_warnings`` would affect all threads."""
    token = _caught.set(caught)
    try:
        yield
    finally:
        _caught.reset(token)


def warn(warning: Warning) -> None:
    if (caught := _caught.get()) is None:
        emit(warning)
    else:
        caught.append(warning)


def emit(warning: Warning) -> None:
    """Warn at the user's own line, however deep in the library the cause was found."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _NOT_THE_CALLER:
        frame, level = frame.f_back, level + 1
    warnings.warn(warning, stacklevel=level)
