"""Hands the flags to a task, runs it on each input, and prints what it says."""

import argparse
import json
import os
import warnings
from typing import Any

import torch

from ..core.registry import Registry
from ..imaging.files.checks import FileError
from ..imaging.ranks import Ranks
from ..imaging.result import require_matplotlib
from ..imaging.task import Task
from . import devices
from .destinations import destinations, prepare
from .messages import describe, in_flags, printable, say, with_flags

# Each is imported only for its own command, which shortens the start.
_TASKS = Registry[type[Task[Any]]](
    "command",
    "torch_randkrylov.imaging",
    {
        "deblur": "deblurring.task.DeblurTask",
        "solve": "matrix.MatrixTask",
        "tomo": "tomo.task.TomoTask",
        "demo": "demo.DemoTask",
    },
)
_OF_THE_COMMAND = "command", "inputs", "output", "format", "json", "plot", "timeout"


def _run_all(task: Task[Any], args: argparse.Namespace) -> int:
    ranks, failures = task.ranks, 0
    with ranks.together():
        if args.plot is not None:
            require_matplotlib()
        targets = destinations(task, args)
        if ranks.is_first:
            prepare(task, args, targets)
    task.prepare()
    for target in targets:
        try:
            result = task.run(*target)
            record = result.summary() | {"notes": list(map(in_flags, result.notes))}
            line = f"{printable(str(target.output))}: {with_flags(str(result))}"
            # Its picture makes room for the next input.
            del result
        except Exception as error:
            # Ranks cannot go on together after one of them has left a solve.
            is_apart = ranks.are_several and not getattr(error, "reached_all_ranks", False)
            if is_apart or os.environ.get("RANDKRYLOV_TRACEBACK"):
                raise
            is_named = isinstance(error, FileError) or args.command == "demo"
            message = describe(error) if is_named else f"{target.source}: {describe(error)}"
            failures, line, record = 1, "", {"input": str(target.source), "error": message}
            if ranks.is_first:
                say("error", message)
        if ranks.is_first and (line or args.json):
            print(json.dumps(record) if args.json else line, flush=True)
    return failures


def run(args: argparse.Namespace) -> int:
    kind = _TASKS[args.command]
    if args.command == "demo":
        args.output = args.output or f"demo-{args.problem}.png"
        args.tracks_error = "logdir" in args or args.plot is not None
    settings = kind.settings_type(
        **{k: v for k, v in vars(args).items() if k not in _OF_THE_COMMAND}
    )
    if (device := devices.chosen_device(str(settings.device))).type == "cuda":
        torch.cuda.set_device(device)
    ranks = Ranks(device, args.timeout)
    try:
        with warnings.catch_warnings(action="ignore"):
            task = kind(settings, ranks, args.inputs)
            task.say = lambda what, message: say(what, in_flags(message))
            return _run_all(task, args)
    finally:
        ranks.close()
