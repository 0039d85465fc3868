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

import numpy as np
import torch
from tqdm import tqdm

from ..files.checks import FileError, Note
from ..files.output import write_result
from ..problems import relative_error
from ..regularization.penalties import Sparsity
from ..regularization.rules import Discrepancy
from ..solver.result import AccuracyWarning, Progress, Result, StopReason
from ..tensorboard import TensorBoardLogger
from .command import Command, Task
from .destinations import Destination, destinations, prepare
from .main import describe, printable, say
from .ranks import Ranks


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


def _solver_options(args: argparse.Namespace) -> dict[str, Any]:
    options = {
        name: getattr(args, name) for name in ("method", "max_iter", "tol", "nonnegative", "seed")
    }
    options["lam"] = Discrepancy(*args.lam) if isinstance(args.lam, tuple) else args.lam
    options["penalty"] = args.penalty if isinstance(args.penalty, str) else Sparsity(args.penalty)
    return options | {"max_memory": args.max_memory * 1e9}


def _report(
    args: argparse.Namespace,
    task: Task,
    target: Destination,
    result: Result,
    seconds: float,
    notes: list[str],
) -> None:
    reasons = np.array(result.stop_reason, dtype=object)
    error = None if task.truth is None else relative_error(result.x, task.truth)
    summary = {
        "input": str(target.source),
        "output": str(target.output),
        "plot": target.plot and str(target.plot),
        "method": args.method,
        "lam": result.lam.tolist(),
        "iterations": result.iterations.tolist(),
        "stop_reason": reasons.astype(str).tolist(),
        "residual": result.residual.tolist(),
        "relative_error": error,
        "seconds": round(seconds, 3),
        "device": str(result.x.device),
        "notes": notes,
    }
    if args.json:
        print(json.dumps(summary), flush=True)
        return
    name = printable(str(target.output))
    accuracy = "" if error is None else f"error {error:.4f}, "
    lam = "/".join(f"{value:.4g}" for value in result.lam.flatten().tolist())
    advice = " (raise --max-iter to go further)" * (StopReason.MAX_ITER in reasons)
    stops = "/".join(dict.fromkeys(map(str, reasons.flat)))
    print(
        f"{name}: {accuracy}λ {lam}, {int(result.iterations.max())} steps, stop: {stops}{advice}, "
        f"{seconds:.2f} s on {result.x.device}",
        flush=True,
    )


def _solve(command: Command, task: Task, target: Destination) -> tuple[Result, float]:
    args, ranks = command.args, command.ranks
    is_watched = ranks.is_first and (args.logdir or sys.stderr.isatty())
    watcher = _Watcher(args, target, len(command.inputs) > 1) if is_watched else None
    start = time.perf_counter()
    try:
        options = _solver_options(args) | task.options
        return ranks.solve(
            task.operator, task.b, callback=watcher, **options
        ), time.perf_counter() - start
    finally:
        if watcher:
            watcher.close()


def _process(command: Command, target: Destination, caught: list[warnings.WarningMessage]) -> None:
    args, ranks = command.args, command.ranks
    with ranks.together():
        task = command.task(target.source, target.output)
    result, seconds = _solve(command, task, target)
    with ranks.together():
        if ranks.is_first:
            x = result.x.cpu().numpy()
            picture = task.picture(x)
            write_result(target.output, picture, getattr(args, "range", None))
            if target.plot:
                from .plot import write_plot

                after = x if args.command == "demo" else picture.values
                same_units = args.command == "deblur" or getattr(args, "problem", None) == "blur"
                write_plot(target.plot, task.before, after, result.history, same_units)
    if ranks.is_first:
        ours = (each for each in caught if issubclass(each.category, Note | AccuracyWarning))
        notes = [str(each.message) for each in ours]
        for message in notes:
            say("note", message)
        _report(args, task, target, result, seconds, notes)


def _run_all(command: Command, caught: list[warnings.WarningMessage]) -> int:
    args, ranks = command.args, command.ranks
    with ranks.together():
        if args.plot is not None and importlib.util.find_spec("matplotlib") is None:
            raise ValueError("--plot needs matplotlib: pip install matplotlib")
        if (span := getattr(args, "range", None)) and span[0] >= span[1]:
            raise ValueError("--range needs LOW below HIGH")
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
