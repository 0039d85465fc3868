"""The one loop behind all four hybrid methods."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..core.stops import StopReason
from ..core.warnings import AccuracyWarning
from ..krylov.arnoldi import Arnoldi
from ..krylov.golub_kahan import GolubKahan
from ..krylov.orthogonalize import POLICIES
from ..krylov.process import KrylovProcess, ProcessSettings
from ..krylov.window import Window
from ..operators.products import Products
from ..regularization.choosers import Chooser, ClosestToTruth, Fixed, MatchResidual
from .iterates import Iterate, Iterates
from .memory import streaming_window, window_size
from .observer import Observer
from .restart import directions_to_keep
from .result import Outcome
from .settings import Settings
from .stopping import ConvergenceTest, checkpoints

# A sketch that changes some length in the Krylov space by this factor earns a warning.
_DISTORTION = 2.0


class Records:
    """What the history needs of a finished solve: only small matrices."""

    def __init__(self, iterates: Iterates, stacked_lam: Tensor | None) -> None:
        self.iterates, self.stacked_lam = iterates, stacked_lam
        self.steps = np.zeros(0, int)
        self.errors: Tensor | None = None

    def reported(self, iterate: Iterate) -> tuple[Tensor, Tensor]:
        """λ and the residual norm as the user is told them."""
        lam = iterate.lam if self.stacked_lam is None else self.stacked_lam
        return lam, self.iterates.true_residual(iterate)

    def table(self) -> dict[str, Tensor | None]:
        lam, residual = torch.zeros(2, len(self.steps), self.steps.max(), dtype=torch.float64)
        for step in range(1, self.steps.max() + 1):
            iterate = self.iterates.at(np.minimum(self.steps, step))
            lam[:, step - 1], residual[:, step - 1] = self.reported(iterate)
        return {"lam": lam, "residual": residual, "error": self.errors}


class HybridSolve:
    """Advances a Krylov process from checkpoint to checkpoint until every sample has stopped."""

    def __init__(
        self,
        settings: Settings,
        products: Products,
        b: Tensor,
        chooser: Chooser,
        observer: Observer,
        stop_residual: Tensor | None = None,
        stacked_lam: Tensor | None = None,
    ) -> None:
        self.settings, self.observer, self.stop_residual = settings, observer, stop_residual
        self.lam_is_fixed = isinstance(chooser, Fixed)
        self.last_step = settings.max_iter
        if settings.orthogonalize != "none":
            dimensions = products.domain.dimension, products.codomain.dimension
            self.last_step = min(self.last_step, *dimensions)
        self.cap = window_size(settings, products, b, self.last_step, chooser)
        if self.cap and isinstance(chooser, ClosestToTruth):
            raise MemoryError("Optimal needs the whole basis; lower max_iter or raise max_memory")
        policy = "none" if self.cap else settings.orthogonalize
        self.is_streaming = policy == "none" and self.lam_is_fixed
        self.process = KrylovProcess(
            products,
            b,
            ProcessSettings(
                max_steps=self.last_step,
                recurrence=Arnoldi if settings.arnoldi else GolubKahan,
                policy=POLICIES[policy],
                in_sketched_metric=settings.sketched_metric,
                sketches=settings.sketches,
            ),
        )
        self.window = Window(self.process.V.basis, self.process.V.coefficients)
        self.iterates = Iterates(settings.form, chooser, self.process.eps)
        self.records = Records(self.iterates, stacked_lam)
        minimizes = settings.form in ("residual", "damped normal") and not settings.arnoldi
        self.test = ConvergenceTest(settings.tol, self.lam_is_fixed, minimizes)

    def run(self) -> Outcome:
        process = self.process
        for checkpoint in checkpoints(self.last_step):
            while process.stops.running.any() and process.steps < checkpoint:
                start = max(process.steps, 0)
                process.advance(min(checkpoint, start + self._make_room()))
                self.iterates.factors = process.factors()
                self.iterates.chooser.observe(process)
                self._walk(start)
            if self.settings.tol != 0 and process.stops.running.any():
                samples = np.flatnonzero(process.stops.running)
                problem = self.iterates.problem(checkpoint, samples)
                passed = self.test.passed(problem, samples, self.iterates.lam(problem, samples))
                self._stop(samples[passed], checkpoint, StopReason.CONVERGED)
            if not process.stops.running.any():
                break
        self._stop(np.flatnonzero(process.stops.running), process.steps, StopReason.MAX_ITER)
        self.iterates.chooser.close()
        return self._outcome()

    def _stop(self, samples: np.ndarray, step: int, reason: StopReason) -> None:
        self.process.stops.stop(samples, step, reason)

    def _steps_at(self, step: int) -> np.ndarray:
        return np.minimum(self.process.stops.ends, step)

    def _make_room(self) -> int:
        """Restart if the window is full, and return how many more vectors it takes."""
        capacity = self.cap or self.last_step + 2
        if self.is_streaming:
            capacity = min(capacity, streaming_window(self.process.steps))
        basis = self.process.V.basis
        basis.capacity = min(capacity, self.last_step + 1)
        if basis.count >= capacity:
            steps = self._steps_at(self.process.steps)
            directions = directions_to_keep(self.iterates, steps, self.lam_is_fixed)
            self.window.restart(directions, 3 if self.lam_is_fixed else max(3, capacity * 2 // 3))
        return capacity - max(basis.count, 1)

    def _walk(self, start: int) -> None:
        """Go through the block's steps one by one, for those who need to see each."""
        ends = self.process.stops.ends
        for step in range(start, self.process.steps + 1):
            if step > start and step <= ends.max() and self.observer.is_watching:  # noqa: SIM102
                if self.observer.see(step, self._reader(self._steps_at(step))):
                    self._stop(np.flatnonzero(ends > step), step, StopReason.CALLBACK)
            if self.stop_residual is not None and (ends > step).any():
                reached = self.iterates.at(self._steps_at(step)).residual <= self.stop_residual
                samples = np.flatnonzero(reached.numpy() & (ends > step))
                self._stop(samples, step, StopReason.DISCREPANCY)

    def _reader(self, steps: np.ndarray) -> Callable[[str], Any]:
        restarts = self.window.first_whole_step

        def read(name: str) -> Tensor | None:
            if name == "condition":
                is_measured = self.process.way.stores_bases
                return self.iterates.factors.condition(int(steps.max())) if is_measured else None
            iterate = self.iterates.at(steps)
            if name != "x":
                return self.records.reported(iterate)[name == "residual"]
            if restarts != self.window.first_whole_step:
                raise RuntimeError("this iterate is no longer stored; read x inside the callback")
            return self._image(iterate)

        return read

    def _image(self, iterate: Iterate) -> Tensor:
        return self.window.combine(self.iterates.factors.stored_weights(iterate.z))

    def _outcome(self) -> Outcome:
        process = self.process
        steps = self.records.steps = process.stops.ends.copy()
        self.records.errors = self.observer.error_table(int(steps.max()), len(steps))
        reasons = list(process.stops.reasons)
        if StopReason.SKETCH_FAILED in reasons or process.worst_stretch.max() > _DISTORTION:
            warnings.warn(
                "the sketch is too small for these steps or blind to this data, so the sketched "
                "iterate may be far from the solution; raise sketch_size or use exact=True",
                AccuracyWarning,
                stacklevel=2,
            )
        self.final = self.iterates.at(steps)
        chooser = self.iterates.chooser
        is_settled = np.array([r in (StopReason.CONVERGED, StopReason.EXACT) for r in reasons])
        if isinstance(chooser, MatchResidual):
            attainable = self.final.residual - 100 * process.eps * self.iterates.factors.beta
            if (is_settled & (attainable > 1.001 * chooser.residual_norm).numpy()).any():
                warnings.warn(
                    "no λ brings the residual down to noise_norm, so the solution is not "
                    'regularized; raise noise_norm or use lam="auto"',
                    AccuracyWarning,
                    stacklevel=2,
                )
        lam, residual = self.records.reported(self.final)
        change = np.array([self.test.last_change.get(i, np.nan) for i in range(len(steps))])
        x, noise_level = self._image(self.final), chooser.noise_level(steps)
        return Outcome(x, lam, residual, steps, reasons, self.records, change, noise_level)

    def image_at(self, lam: Tensor) -> Tensor:
        """The finished solve's image for another λ."""
        return self._image(self.iterates.at(self.records.steps, lam))
