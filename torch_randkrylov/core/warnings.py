"""The library's warnings."""

import inspect
import warnings

_NOT_THE_CALLER = ("torch_randkrylov", "torch")


class AccuracyWarning(UserWarning):
    """A solution or a gradient was returned, but is not as accurate as it looks."""


class OptionWarning(UserWarning):
    """An option has no effect on this solve, or had to give way to another."""

    def __init__(self, option: str, complaint: str) -> None:
        super().__init__(option, complaint)
        self.option, self.complaint = option, complaint

    def __str__(self) -> str:
        return f"{self.option} {self.complaint}"


def warn(warning: Warning) -> None:
    """Warn at the user's own line, however deep in the library the cause was found."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _NOT_THE_CALLER:
        frame, level = frame.f_back, level + 1
    warnings.warn(warning, stacklevel=level)
