"""The library's warnings."""

import inspect
import warnings

_NOT_THE_CALLER = ("torch_randkrylov", "torch")


class AccuracyWarning(UserWarning):
    """A solution or a gradient was returned, but is not as accurate as it looks."""


def warn(warning: Warning) -> None:
    """Warn at the user's own line, however deep in the library the cause was found."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _NOT_THE_CALLER:
        frame, level = frame.f_back, level + 1
    warnings.warn(warning, stacklevel=level)
