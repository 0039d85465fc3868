"""The solves of one input, with their progress bars, their log and what they report."""

import contextlib
import dataclasses
import functools
import re
import sys
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from ..core.warnings import Note, warn
from ..solver.engines.observer import Progress
from ..solver.outliers import without_outliers
from ..solver.result import Result
from ..solver.solve import solve
from ..tensorboard import TensorBoardLogger
from .diagnostics import diagnose, more_steps_would_help, noise_level
from .files.picture import Picture
from .preview import Preview
from .problem import InverseProblem
from .problems import relative_error
from .ranks import Ranks
from .result import TaskResult
from .settings import Settings

# At a λ that a rule chose earlier, a solve is to stop about where the rule's own would have.
_SETTLED_PLAIN, _SETTLED = 5e-3, 1e-3
# Seconds between lines of progress, where there is no bar.
QUIET = 30


def stop_reasons(result: Result) -> np.ndarray:
    return np.array(result.stop_reason, dtype=object).astype(str)


@dataclasses.dataclass
class Run:
    """It fills in ``result``. ``say`` gets lines of progress where there is no bar."""

    settings: Settings
    ranks: Ranks
    result: TaskResult
    has_own_log_folder: bool
    say: Callable[[str], None] | None
    has_reported: bool = False

    @property
    def name(self) -> str:
        return Path(self.result.output or self.result.input).name

    @property
    def shows_bars(self) -> bool:
        is_watched = sys.stderr.isatty() or "ipykernel" in sys.modules
        asked = self.settings.progress
        return self.ranks.is_first and (is_watched if asked is None else asked)

    def bar(self, total: int, unit: str) -> tqdm:
        options: dict[str, Any] = {"leave": False, "disable": not self.shows_bars, "smoothing": 0}
        return tqdm(total=total, desc=ascii(self.name)[1:-1], unit=unit, **options)

    def at_chosen_lam(self, problem: InverseProblem, lam: float) -> InverseProblem:
        is_plain, tol = self.settings.is_plain and not problem.own_penalty, self.settings.tol
        settled = _SETTLED_PLAIN if is_plain else _SETTLED
        return problem.with_options(lam=lam, tol=settled if tol is None else tol)

    def solve(self, problem: InverseProblem, logs: bool = True) -> Result:
        logger, folder = None, self.settings.logdir
        if logs and folder is not None and self.ranks.is_first:
            name = re.sub(r"[^\w.-]", "_", self.name.encode(errors="replace").decode())
            logger = TensorBoardLogger(folder / name if self.has_own_log_folder else folder)
            logger.log_text("input", self.result.input)

        def watch(progress: Progress) -> None:
            bar.update()
            steps[0] += 1
            if logger:
                logger(progress)

        def fit(outliers: Tensor | None) -> Result:
            own = problem.without(outliers)
            options = self.settings.solver_options(own.operator_error) | own.options
            # Steps with photons are slow, and wait for the host anyway.
            options["callback"] = (
                watch if logger or self.shows_bars or self.settings.photons else None
            )
            run: Any = self.ranks.solve if own.is_sharded else solve
            bar.reset()
            return run(own.operator, own.b, **options)

        steps = [0]
        with (
            self.bar(self.settings.step_limit, "step") as bar,
            logger or bar,
            self._signs_of_life(steps),
        ):
            if problem.rejection:
                given = (
                    problem.operator,
                    problem.b,
                    problem.options.get("weights"),
                    self.settings.photons,
                )
                known_bad = functools.partial(problem.rejection.known_bad, problem.b)
                result = without_outliers(
                    fit, *given, margin=problem.rejection.margin, known_bad=known_bad
                )
            else:
                result = fit(None)
            if logger:
                logger.finish(result)
        if result.plan and (lams := result.plan.penalty_lams):
            # A task reports the penalty that was chosen, so its λ is that penalty's.
            return dataclasses.replace(result, lam=result.lam.new_tensor(lams).view_as(result.lam))
        return result

    @contextlib.contextmanager
    def _signs_of_life(self, steps: list[int]) -> Iterator[None]:
        """Where there is no bar, a long solve gives a line now and then."""
        began, ended, say = time.monotonic(), threading.Event(), self.say

        def tell() -> None:
            while say and not ended.wait(QUIET):
                passed = tqdm.format_interval(time.monotonic() - began)
                say(f"{self.name}: solving for {passed}" + f", step {steps[0]}" * bool(steps[0]))

        if say and self.ranks.is_first and not self.shows_bars:
            threading.Thread(target=tell, daemon=True).start()
        try:
            yield
        finally:
            ended.set()

    def count_outliers(self, count: int) -> None:
        self.result.outliers = count
        if count:
            warn(
                Note(
                    f"{self.result.input}: {count} outlier(s) that the model cannot explain get no "
                    "weight; `reject_outliers=False` keeps them"
                )
            )

    def solve_whole(self, problem: InverseProblem) -> tuple[InverseProblem, Result]:
        """At the λ that the problem makes of the rule's, if it has a say."""
        if problem.frame_dims:
            return problem, self._frame_by_frame(problem)
        if problem.tune is not None:
            first = self.solve(problem, logs=False)
            problem = self.at_chosen_lam(
                problem, problem.tune(problem.without(first.outliers), first)
            )
            problem = dataclasses.replace(problem, noise_level=first.noise_level)
        return problem, self.solve(problem)

    def _frame_by_frame(self, problem: InverseProblem) -> Result:
        """As the result of a batch, with the first frame's history."""
        shape, results = problem.b.shape[: problem.frame_dims], list[Result]()
        with self.bar(shape.numel(), "frame") as bar:
            for index in np.ndindex(shape):
                own = {k: v[index] for k, v in problem.options.items() if isinstance(v, Tensor)}
                frame = dataclasses.replace(problem.with_options(**own), b=problem.b[index])
                results.append(self.solve(frame, logs=not results))
                bar.update()
        joined: dict[str, Any] = {
            name: torch.stack([getattr(each, name) for each in results]).unflatten(0, shape)
            for name, value in vars(results[0]).items()
            if isinstance(value, Tensor)
        }
        reasons = np.array([each.stop_reason for each in results], object)
        joined["stop_reason"] = reasons.reshape(joined["lam"].shape).tolist()
        plans = [each.plan for each in results if each.plan]
        penalties = tuple(name for plan in plans for name in plan.penalties)
        joined["plan"] = dataclasses.replace(plans[0], penalties=penalties)
        return dataclasses.replace(results[0], **joined)

    def image_of(self, problem: InverseProblem) -> Picture:
        """For a problem that has ``invert``. The first stands for the input."""
        assert problem.invert is not None
        picture = problem.picture(problem.invert().cpu().numpy())
        if not self.has_reported:
            vars(self.result).update(problem.facts, device=str(problem.b.device))
            self.result._preview = Preview.of(problem.before, picture, same_units=False)
            self.has_reported = True
        return picture

    def whole(self, problem: InverseProblem) -> Picture | None:
        """Solve and report it. The first rank gets the picture."""
        if problem.invert:
            return self.image_of(problem) if self.ranks.is_first else None
        problem, solved = self.solve_whole(problem)
        picture = None
        with self.ranks.together():
            if self.ranks.is_first:
                self.report(problem, solved, picture := problem.picture(solved.x.cpu().numpy()))
        if solved.outliers is not None:
            self.count_outliers(int(solved.outliers.sum()))
        return picture

    def report(self, problem: InverseProblem, solved: Result, picture: Picture) -> None:
        """Let this solve stand for the input: its figures, its picture and any doubts."""
        problem = problem.without(solved.outliers)
        result, noise, self.has_reported = self.result, noise_level(problem, solved), True
        for name in ("lam", "iterations", "sketched_steps", "residual"):
            setattr(result, name, getattr(solved, name).tolist())
        result.stop_reason, result.device = stop_reasons(solved).tolist(), str(solved.x.device)
        result.noise_level = None if noise is None else noise.tolist()
        result.preconditioner = solved.plan.preconditioner if solved.plan else None
        vars(result).update(problem.facts)
        chosen = "/".join(dict.fromkeys(solved.plan.penalties)) if solved.plan else ""
        if penalty := problem.own_penalty or chosen:
            result.penalty = result._chosen["penalty"] = penalty
        if problem.options.get("nonnegative"):
            result.nonnegative = result._chosen["nonnegative"] = True
        same_units = problem.frame is not None
        if problem.truth is not None:
            result.relative_error = relative_error(solved.x, problem.truth)
            picture = Picture(solved.x.cpu().numpy(), "YX")
            same_units = problem.before.shape == picture.values.shape
        result._preview = Preview.of(problem.before, picture, same_units, solved.history)
        has_all_data = not (problem.is_sharded and self.ranks.are_several)
        found = diagnose(self.settings, problem, solved, noise) if has_all_data else []
        for symptom in found:
            warn(Note(f"{result.input}: doubtful: {symptom}"))
        # Where the task has set the steps, asking for more would also change its other choices.
        may_advise = not found and "max_iter" not in problem.options
        result._needs_steps = may_advise and more_steps_would_help(self.settings, solved)
