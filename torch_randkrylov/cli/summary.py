"""What the command says of each result."""

import argparse
import json
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..problems import relative_error
from ..solver.automatic import spectral_noise
from ..solver.problem import prepare_problem
from ..solver.result import Result
from .command import Task
from .destinations import Destination
from .doubts import doubts, more_steps_would_help
from .main import printable, say

_SOLVE_KEYS = ("lam", "iterations", "stop_reason", "residual", "noise_level", "relative_error")


def _noise_level(task: Task, result: Result) -> Tensor | None:
    """The rule's estimate, or without one that of a blurred image's spectrum."""
    if result.noise_level is not None or task.frame is None:
        return result.noise_level
    problem = prepare_problem(task.operator, task.b, None, task.options.get("weights"))
    levels = [each.level for each in spectral_noise(problem) if each]
    return torch.tensor(levels).view(result.lam.shape) if len(levels) == len(problem.b) else None


def _listed(values: Tensor, digits: int) -> str:
    return "/".join(f"{value:.{digits}g}" for value in values.flatten().tolist())


class Summary:
    def __init__(self, args: argparse.Namespace, target: Destination, psf: str | None) -> None:
        self.args, self.doubts = args, list[str]()
        self.line = f"{psf}, left unchanged"
        self.record: dict[str, Any] = {
            "input": str(target.source),
            "output": str(target.output),
            "plot": None,
            "psf": psf,
            "method": args.method,
            **dict.fromkeys(_SOLVE_KEYS),
            "seconds": 0.0,
            "device": None,
        }

    def add(self, task: Task, result: Result, seconds: float, has_all_data: bool) -> None:
        args, noise = self.args, _noise_level(task, result)
        reasons = np.array(result.stop_reason, dtype=object).astype(str)
        error = None if task.truth is None else relative_error(result.x, task.truth)
        self.doubts = doubts(args, task, result, noise) if has_all_data else []
        values = result.lam, result.iterations, reasons, result.residual, noise
        listed = [None if each is None else each.tolist() for each in values]
        self.record |= dict(zip(_SOLVE_KEYS, [*listed, error], strict=True))
        self.record |= {"seconds": round(seconds, 3), "device": str(result.x.device)}
        is_worth_it = not self.doubts and more_steps_would_help(args, result)
        advice = " (raise --max-iter to go further)" * is_worth_it
        parts = [
            args.command == "deblur" and args.psf == "auto" and f"--psf {task.psf}",
            error is not None and f"error {error:.4f}",
            f"λ {_listed(result.lam, 4)}",
            noise is not None and f"noise {_listed(noise, 3)}",
            f"{int(result.iterations.max())} steps",
            f"stop: {'/'.join(dict.fromkeys(reasons.flat))}{advice}",
            f"{seconds:.2f} s on {result.x.device}",
        ]
        self.line = ", ".join(part for part in parts if part)

    def show(self, notes: list[str]) -> None:
        notes = notes + [f"{self.record['input']}: doubtful: {each}" for each in self.doubts]
        for message in notes:
            say("note", message)
        line = f"{printable(self.record['output'])}: {self.line}"
        print(json.dumps(self.record | {"notes": notes}) if self.args.json else line, flush=True)
