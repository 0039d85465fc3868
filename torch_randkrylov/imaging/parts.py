"""Work that is too large for one solve, as tiles or slices that share one λ."""

import math
import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
from tqdm import tqdm

from ..solver.result import Result
from .problem import InverseProblem
from .run import QUIET, Run, stop_reasons

T = TypeVar("T")


class _Figures(NamedTuple):
    """Of one part's solve."""

    steps: int
    sketched: int
    reasons: list[str]
    residual: float
    outliers: int | None


def _solved(run: Run, problem: InverseProblem, may_report: bool) -> tuple[Result, np.ndarray]:
    reports = may_report and run.ranks.is_first and not run.has_reported
    result = run.solve(problem, logs=reports)
    picture = problem.picture(result.x.cpu().numpy())
    if reports:
        run.report(problem, result, picture)
    return result, picture.values


def pilot_lam(run: Run, pilots: Iterable[InverseProblem], may_report: bool) -> tuple[float, float]:
    """The medians of λ and of the noise level, which is 0 if the rule estimates none."""
    lams, levels = list[float](), list[float]()
    with run.ranks.together(patiently=True):
        for problem in pilots if run.ranks.is_first else ():
            result = _solved(run, problem, may_report)[0]
            # A part that is blank or masked has no say.
            counts = result.iterations > 0
            lams += result.lam[counts].tolist()
            levels += [] if result.noise_level is None else result.noise_level[counts].tolist()
    lam, level = (float(np.median(each or [0])) for each in (lams, levels))
    return run.ranks.from_first(lam), level


def solve_in_parts(
    run: Run,
    parts: Sequence[T],
    pose: Callable[[T], InverseProblem],
    put: Callable[[T, np.ndarray], object],
    unit: str,
    size: Callable[[T], int] = lambda _: 1,
    reported: int = 0,
) -> dict[str, Any]:
    """The ranks take turns, and the first hands each part's picture to ``put``, in order.

    A part counts ``size`` times ``unit``. Unless a pilot has, the part of the number ``reported``
    stands for all in the plot and the diagnostics. Returns the figures of the whole.
    """
    ranks, total, done = run.ranks, sum(map(size, parts)), 0
    figures = list[_Figures]()

    def finished(number: int) -> tuple[T, np.ndarray, _Figures | None]:
        if (problem := pose(parts[number])).invert:
            return parts[number], run.image_of(problem).values, None
        if not problem.own_penalty:
            problem = problem.with_options(**run.settings.without_bases())
        result, values = _solved(run, problem, number == reported)
        assert result.sketched_steps is not None
        counts = int(result.iterations.max()), int(result.sketched_steps.max())
        residual = (
            float(result.residual.norm())
            * (problem.b[problem.own].numel() / problem.b.numel()) ** 0.5
        )
        reasons = stop_reasons(result).ravel().tolist()
        outliers = None if result.outliers is None else int(result.outliers[problem.own].sum())
        return parts[number], values, _Figures(*counts, reasons, residual, outliers)

    began = last_said = time.monotonic()
    with run.bar(total, unit) as bar:
        for number in range(ranks.rank, len(parts) + ranks.rank, ranks.count):
            with ranks.together(patiently=True):
                own = finished(number) if number < len(parts) else None
            everyones = ranks.to_first(own)
            with ranks.together(patiently=True):
                for part, values, found in filter(None, everyones):
                    put(part, values)
                    figures += [found] if found else []
                    bar.update(size(part))
                    done += size(part)
            # The pictures make room for the next part.
            own, everyones, values = None, [], np.empty(0)
            is_due = 0 < done < total and time.monotonic() - last_said >= QUIET
            if is_due and run.say and not run.shows_bars:
                last_said = time.monotonic()
                left = tqdm.format_interval((last_said - began) * (total / done - 1))
                run.say(f"{run.name}: {done} of {total} {unit}s, {left} left")
    if not figures:
        return {}
    return {
        "iterations": max(each.steps for each in figures),
        "sketched_steps": max(each.sketched for each in figures),
        "stop_reason": "/".join(dict.fromkeys(r for each in figures for r in each.reasons)),
        "outliers": None
        if figures[0].outliers is None
        else sum(each.outliers or 0 for each in figures),
        "residual": math.hypot(*(each.residual for each in figures)),
    }
