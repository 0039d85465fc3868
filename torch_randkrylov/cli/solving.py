"""One solve of a task, with its progress bar and its log."""

import argparse
import dataclasses
import re
import sys
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from ..solver.engines.observer import Progress
from ..solver.result import Result
from ..solver.solve import solve
from ..tensorboard import TensorBoardLogger
from .choices import is_plain, solver_options, step_limit
from .command import Command, Task
from .destinations import Destination

# At a λ that a rule chose earlier, a solve is to stop about where the rule's own would have.
_SETTLED_PLAIN, _SETTLED = 5e-3, 1e-3


class _Watcher:
    """The progress bar, and the logger if there is one."""

    def __init__(self, command: Command, target: Destination, logs: bool) -> None:
        args = command.args
        name = re.sub(r"[^\w.-]", "_", target.output.name.encode(errors="replace").decode())
        self.bar = tqdm(total=step_limit(args), desc=name, unit="step", leave=False, disable=None)
        self.logger = None
        if logs:
            is_one_of_many = len(command.inputs) > 1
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


def at_chosen_lam(args: argparse.Namespace, task: Task, lam: float) -> Task:
    settled = _SETTLED_PLAIN if is_plain(args, task.options) else _SETTLED
    tol = settled if args.tol is None else args.tol
    return dataclasses.replace(task, options=task.options | {"lam": lam, "tol": tol})


def solved(command: Command, task: Task, target: Destination, logs: bool = True) -> Result:
    args, ranks = command.args, command.ranks
    logs = logs and args.logdir is not None
    is_watched = ranks.is_first and (logs or sys.stderr.isatty())
    watcher = _Watcher(command, target, logs) if is_watched else None
    options = solver_options(args, task.operator_error) | task.options
    try:
        run = ranks.solve if task.is_sharded else solve
        return run(task.operator, task.b, callback=watcher, **options)
    finally:
        if watcher:
            watcher.close()


def _frame_by_frame(command: Command, task: Task, target: Destination) -> Result:
    """As the result of a batch, with the first frame's history."""
    shape, results = task.b.shape[: task.frame_dims], list[Result]()
    for index in tqdm(
        np.ndindex(shape), total=shape.numel(), unit="frame", leave=False, disable=None
    ):
        options = {k: v[index] if isinstance(v, Tensor) else v for k, v in task.options.items()}
        frame = dataclasses.replace(task, b=task.b[index], options=options)
        results.append(solved(command, frame, target, logs=not results))
    joined: dict[str, Any] = {
        name: torch.stack([getattr(each, name) for each in results]).unflatten(0, shape)
        for name, value in vars(results[0]).items()
        if isinstance(value, Tensor)
    }
    reasons = np.array([each.stop_reason for each in results], object).reshape(joined["lam"].shape)
    return dataclasses.replace(results[0], stop_reason=reasons.tolist(), **joined)


def tuned(command: Command, task: Task, target: Destination) -> Result:
    """The task's solve, at the λ that it makes of the rule's if it has a say."""
    if task.frame_dims:
        return _frame_by_frame(command, task, target)
    first = solved(command, task, target, logs=task.tune is None)
    if task.tune is None:
        return first
    result = solved(command, at_chosen_lam(command.args, task, task.tune(first)), target)
    return dataclasses.replace(result, noise_level=first.noise_level)
