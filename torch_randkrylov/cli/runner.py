"""Runs a command over its inputs: solve, write, report."""

import argparse
import functools
import importlib.util
import json
import os
import time
import warnings

import torch

from ..core.warnings import AccuracyWarning, OptionWarning
from ..imaging.files.checks import FileError, Note, for_work_of
from ..imaging.files.output import write_result
from ..solver.result import Result
from .blurred import Blurred
from .choices import counts_photons
from .command import Command, Task, Unchanged, Volume
from .destinations import Destination, destinations, prepare
from .messages import describe, in_flags, say
from .ranks import Ranks
from .solving import tuned
from .summary import Summary
from .tiled import TiledSolve
from .volumes import VolumeSolve


def _notes(caught: list[warnings.WarningMessage]) -> list[str]:
    kinds = Note | AccuracyWarning | OptionWarning
    return [in_flags(each.message) for each in caught if issubclass(each.category, kinds)]


def _report(
    command: Command, target: Destination, summary: Summary, task: Task, result: Result
) -> None:
    args = command.args
    if target.plot:
        from .plot import middle_slice, write_plot

        x = result.x.cpu().numpy()
        before, after = task.before, x
        if args.command != "demo":
            picture = task.picture(x)
            after = picture.values
            if picture.is_stack and args.command != "solve":
                # Three slices are no colours.
                before, after = (middle_slice(each, task.frame_dims) for each in (before, after))
        same_units = args.command == "deblur" or getattr(args, "problem", None) == "blur"
        write_plot(target.plot, before, after, result.history, same_units)
        summary.record["plot"] = str(target.plot)
    summary.add(task, result, has_all_data=not (task.is_sharded and command.ranks.are_several))


def _process(command: Command, target: Destination, caught: list[warnings.WarningMessage]) -> None:
    args, ranks = command.args, command.ranks
    with ranks.together(patiently=args.command == "tomo"):
        task = command.task(target.source, target.output)
    psf = task.name if isinstance(task, Blurred) else getattr(task, "psf", None)
    summary = Summary(args, target, psf)
    report = functools.partial(_report, command, target, summary)
    if ranks.is_first and (isinstance(task, Volume | Blurred) or _is_large(task)):
        summary.tell(_notes(caught))
    start = time.perf_counter()
    if isinstance(task, Unchanged):
        write_result(target.output, task.picture, args.range)
    elif isinstance(task, Volume):
        VolumeSolve(command, task, target, report).run(summary)
        summary.record["seconds"] = round(time.perf_counter() - start, 3)
    elif isinstance(task, Blurred):
        picture, record = TiledSolve(task, target, report).run()
        summary.record |= record | {"seconds": round(time.perf_counter() - start, 3)}
        # The input makes room for the rounded result.
        del task
        write_result(target.output, picture, args.range)
    else:
        result = tuned(command, task, target)
        summary.record["seconds"] = round(time.perf_counter() - start, 3)
        with ranks.together():
            if ranks.is_first:
                picture = task.picture(result.x.cpu().numpy())
                write_result(target.output, picture, getattr(args, "range", None))
                report(task, result)
    if ranks.is_first:
        summary.show(_notes(caught))


def _is_large(task: Task | Unchanged) -> bool:
    """Notes on the input are then worth reading before the solve has ended."""
    return isinstance(task, Task) and task.b.numel() > 1 << 17


def _run_all(command: Command, caught: list[warnings.WarningMessage]) -> int:
    args, ranks = command.args, command.ranks
    with ranks.together():
        if args.plot is not None and importlib.util.find_spec("matplotlib") is None:
            raise ValueError("--plot needs matplotlib: pip install matplotlib")
        if (span := getattr(args, "range", None)) and span[0] >= span[1]:
            raise ValueError("--range needs LOW below HIGH")
        if args.operator_error is not None and args.lam != "auto":
            raise ValueError("--operator-error applies to --lam auto only")
        if not counts_photons(args) and {args.gain, args.dark_level, args.background} != {None}:
            raise ValueError("--gain, --offset and --background apply to --noise poisson only")
        targets = destinations(command)
        if ranks.is_first:
            prepare(command, targets)
    with ranks.together():
        command.load()
    command.prepare_together()
    failures = 0
    for target in targets:
        try:
            _process(command, target, caught)
        except Exception as error:
            # Ranks cannot go on together after one of them has left a solve.
            if ranks.are_several and not getattr(error, "reached_all_ranks", False):
                raise
            if os.environ.get("RANDKRYLOV_TRACEBACK"):
                raise
            failures += 1
            is_named = isinstance(error, FileError) or args.command == "demo"
            message = describe(error) if is_named else f"{target.source}: {describe(error)}"
            if ranks.is_first:
                say("error", message)
                if args.json:
                    print(json.dumps({"input": str(target.source), "error": message}), flush=True)
        caught.clear()
    return 1 if failures else 0


def run(kind: type[Command], args: argparse.Namespace) -> int:
    ranks = Ranks(args.device, args.timeout)
    try:
        with torch.no_grad(), warnings.catch_warnings(record=True, action="always") as caught:
            assert caught is not None
            command = kind(args, ranks)
            # A single image or sinogram is solved whole, and a scan's stack in parts.
            with for_work_of(image=command.host_bytes_per_value // ranks.count):
                return _run_all(command, caught)
    finally:
        ranks.close()
