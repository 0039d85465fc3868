"""Starts the command, and turns every failure into one line."""

import os
import re
import signal
import sys
import threading
from collections.abc import Sequence

from .messages import describe, say
from .parser import build_parser


def _joined(arguments: Sequence[str]) -> list[str]:
    """Let ``--angles -60:60`` through, which argparse would take for an option."""
    joined: list[str] = []
    for argument in arguments:
        if joined[-1:] == ["--angles"] and re.match(r"-[\d.]", argument):
            joined[-1] += f"={argument}"
        else:
            joined.append(argument)
    return joined


def main(arguments: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    args = build_parser().parse_args(_joined(sys.argv[1:] if arguments is None else arguments))
    if arguments is None and threading.current_thread() is threading.main_thread():
        # torchrun ends the other ranks with SIGTERM; they clean up as after Ctrl-C.
        signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        from .runner import run

        return run(args)
    except KeyboardInterrupt:
        say("error", "interrupted; no partial output was left")
        return 130
    except Exception as error:
        if os.environ.get("RANDKRYLOV_TRACEBACK"):
            raise
        say("error", describe(error))
        return 1
