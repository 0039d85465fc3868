"""What the command says of each result."""

import argparse
import json
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..imaging.problems import relative_error
from ..objective.rules.automatic.data import spectral_noise
from ..solver.result import Result
from .command import Task
from .destinations import Destination
from .doubts import doubts, more_steps_would_help
from .messages import printable, say

_SOLVE_KEYS = (
    "lam",
    "iterations",
    "sketched_steps",
    "stop_reason",
    "residual",
    "noise_level",
    "relative_error",
)
_SCAN_KEYS = ("slices", "offset", "pixel_size", "unit")


def _noise_level(task: Task, result: Result) -> Tensor | None:
    """The rule's estimate, or without one that of a blurred image's spectrum."""
    if result.noise_level is not None or task.frame is None:
        return result.noise_level
    blur, batch = task.operator.as_convolution(), tuple(result.lam.shape)
    blur = blur and blur._replace(weights=task.options.get("weights"))
    found = spectral_noise(blur, batch, task.weighted(task.b.nan_to_num(0, 0, 0)))
    return torch.tensor([each.level for each in found if each]).view(batch) if all(found) else None


def _listed(values: Any, digits: int) -> str:
    return "/".join(f"{value:.{digits}g}" for value in np.ravel(values))


def stop_reasons(result: Result) -> list[str]:
    return np.array(result.stop_reason, dtype=object).astype(str).ravel().tolist()


class Summary:
    def __init__(self, args: argparse.Namespace, target: Destination, psf: str | None) -> None:
        self.args, self.doubts, self.advice, self.told = args, list[str](), "", 0
        penalty = f"lp:{args.penalty:g}" if isinstance(args.penalty, float) else args.penalty
        self.record: dict[str, Any] = {
            "input": str(target.source),
            "output": str(target.output),
            "plot": None,
            "psf": psf,
            "method": args.method,
            "penalty": penalty or "identity",
            **dict.fromkeys(_SOLVE_KEYS + _SCAN_KEYS),
            "preconditioner": None,
            "tiles": None,
            "seconds": 0.0,
            "device": None,
        }

    def add(self, task: Task, result: Result, has_all_data: bool) -> None:
        args, noise = self.args, _noise_level(task, result)
        reasons = np.reshape(stop_reasons(result), result.lam.shape)
        error = None if task.truth is None else relative_error(result.x, task.truth)
        self.doubts = doubts(args, task, result, noise) if has_all_data else []
        values = (
            result.lam,
            result.iterations,
            result.sketched_steps,
            reasons,
            result.residual,
            noise,
        )
        listed = [None if each is None else each.tolist() for each in values]
        self.record |= dict(zip(_SOLVE_KEYS, [*listed, error], strict=True)) | task.facts
        self.record["device"] = str(result.x.device)
        self.record["preconditioner"] = result.plan and result.plan.preconditioner
        is_worth_it = not self.doubts and more_steps_would_help(args, result)
        self.advice = " (raise --max-iter to go further)" * is_worth_it

    def _line(self) -> str:
        args, it = self.args, SimpleNamespace(**self.record)
        if it.lam is None:
            return f"{it.psf}, left unchanged"
        sketched = np.max(it.sketched_steps)
        parts = [
            args.command == "deblur" and args.psf == "auto" and f"--psf {it.psf}",
            it.slices and f"{it.slices} slices",
            it.tiles and f"{it.tiles} tiles",
            it.pixel_size and f"pixels of {it.pixel_size:.6g} {it.unit or ''}".strip(),
            it.offset is not None and f"--offset {it.offset:.2f}",
            args.penalty is None and it.penalty != "identity" and f"--penalty {it.penalty}",
            it.relative_error is not None and f"error {it.relative_error:.4f}",
            f"λ {_listed(it.lam, 4)}",
            it.noise_level is not None and f"noise {_listed(it.noise_level, 3)}",
            f"{np.max(it.iterations)} steps" + f" ({sketched} sketched)" * bool(sketched),
            f"stop: {'/'.join(dict.fromkeys(np.ravel(it.stop_reason)))}{self.advice}",
            f"{it.seconds:.2f} s on {it.device}",
        ]
        return ", ".join(part for part in parts if part)

    def tell(self, notes: list[str]) -> None:
        """Print those of the notes so far that are new."""
        notes = list(dict.fromkeys(notes))
        for message in notes[self.told :]:
            say("note", message)
        self.told = len(notes)

    def show(self, notes: list[str]) -> None:
        notes = list(dict.fromkeys(notes))
        notes += [f"{self.record['input']}: doubtful: {each}" for each in self.doubts]
        self.tell(notes)
        line = f"{printable(self.record['output'])}: {self._line()}"
        print(json.dumps(self.record | {"notes": notes}) if self.args.json else line, flush=True)
