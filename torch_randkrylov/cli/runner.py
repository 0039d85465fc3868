"""Runs a command over its inputs: solve, write, report."""

import argparse
import importlib.util
import json
import os
import re
import sys
import time
import warnings
from typing import Any

import torch
from tqdm import tqdm

from ..files.checks import FileError, Note
from ..files.output import write_result
from ..regularization.penalties import Sparsity
from ..regularization.rules import Auto, Discrepancy
from ..solver.result import AccuracyWarning, Progress, Result
from ..tensorboard import TensorBoardLogger
from .command import Command, Task, Unchanged
from .destinations import Destination, destinations, prepare
from .main import describe, say
from .ranks import Ranks
from .summary import Summary


class _Watcher:
    """The progress bar, and the logger if there is one."""

    def __init__(self, args: argparse.Namespace, target: Destination, is_one_of_many: bool) -> None:
        name = re.sub(r"[^\w.-]", "_", target.output.name.encode(errors="replace").decode())
        self.bar = tqdm(total=args.max_iter, desc=name, unit="step", leave=False, disable=None)
        self.logger = None
        if args.logdir:
            self.logger = TensorBoardLogger(args.logdir / name if is_one_of_many else args.logdir)
            self.logger.log_text("input", str(target.source))

    def __call__(self, progress: Progress) -> None:
        self.bar.update()
        if self.logger:
            self.logger(progress)

    def finish(self, result: Result) -> None:
        if self.logger:
            self.logger.finish(result)

    def close(self) -> None:
        self.bar.close()
        if self.logger:
            self.logger.close()


def _solver_options(args: argparse.Namespace, task: Task) -> dict[str, Any]:
    options = {
        name: getattr(args, name) for name in ("method", "max_iter", "tol", "nonnegative", "seed")
    }
    options["lam"] = Discrepancy(*args.lam) if isinstance(args.lam, tuple) else args.lam
    if args.lam == "auto":
        error = task.operator_error if args.operator_error is None else args.operator_error
        options["lam"] = Auto(operator_error=error)
    options["penalty"] = args.penalty if isinstance(args.penalty, str) else Sparsity(args.penalty)
    return options | {"max_memory": args.max_memory * 1e9}


def _solve(command: Command, task: Task, target: Destination) -> tuple[Result, float]:
    args, ranks = command.args, command.ranks
    is_watched = ranks.is_first and (args.logdir or sys.stderr.isatty())
    watcher = _Watcher(args, target, len(command.inputs) > 1) if is_watched else None
    start = time.perf_counter()
    try:
        options = _solver_options(args, task) | task.options
        return ranks.solve(
            task.operator, task.b, callback=watcher, **options
        ), time.perf_counter() - start
    finally:
        if watcher:
            watcher.close()


def _write(command: Command, task: Task, target: Destination, result: Result) -> None:
    args, x = command.args, result.x.cpu().numpy()
    picture = task.picture(x)
    write_result(target.output, picture, getattr(args, "range", None))
    if target.plot:
        from .plot import write_plot

        after = x if args.command == "demo" else picture.values
        same_units = args.command == "deblur" or getattr(args, "problem", None) == "blur"
        write_plot(target.plot, task.before, after, result.history, same_units)


def _process(command: Command, target: Destination, caught: list[warnings.WarningMessage]) -> None:
    args, ranks = command.args, command.ranks
    with ranks.together():
        task = command.task(target.source, target.output)
    summary = Summary(args, target, task.psf)
    if isinstance(task, Unchanged):
        write_result(target.output, task.picture, args.range)
    else:
        result, seconds = _solve(command, task, target)
        with ranks.together():
            if ranks.is_first:
                _write(command, task, target, result)
                summary.record["plot"] = target.plot and str(target.plot)
                summary.add(task, result, seconds, has_all_data=not ranks.are_several)
    if ranks.is_first:
        ours = (each for each in caught if issubclass(each.category, Note | AccuracyWarning))
        summary.show([str(each.message) for each in ours])


def _run_all(command: Command, caught: list[warnings.WarningMessage]) -> int:
    args, ranks = command.args, command.ranks
    with ranks.together():
        if args.plot is not None and importlib.util.find_spec("matplotlib") is None:
            raise ValueError("--plot needs matplotlib: pip install matplotlib")
        if (span := getattr(args, "range", None)) and span[0] >= span[1]:
            raise ValueError("--range needs LOW below HIGH")
        if args.operator_error is not None and args.lam != "auto":
            raise ValueError("--operator-error applies to --lam auto only")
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
            return _run_all(kind(args, ranks), caught)
    finally:
        ranks.close()
