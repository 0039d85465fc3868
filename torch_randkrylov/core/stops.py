"""Which samples of a batch have stopped, when and why."""

import enum

import numpy as np

UNLIMITED = 2**62
DEFAULT_STEPS = 100


class StopReason(enum.Enum):
    """Why a sample's solve ended; ``advice`` says what to do about it.

    >>> import torch, torch_randkrylov as rk
    >>> print(rk.solve(torch.eye(3), torch.zeros(3)).stop_reason.advice)
    the data holds nothing beyond the prior, which is the answer
    """

    CONVERGED = "converged"
    EXACT = "exact"
    ZERO_DATA = "zero_data"
    DISCREPANCY = "discrepancy"
    MAX_ITER = "max_iter"
    CALLBACK = "callback"
    SKETCH_FAILED = "sketch_failed"
    STALLED = "stalled"

    @property
    def advice(self) -> str:
        return _ADVICE[self]

    def __str__(self) -> str:
        return self.value


_ADVICE = {
    StopReason.CONVERGED: "the image has stopped changing; lower tol to go further",
    StopReason.EXACT: "the Krylov space is exhausted, so no further step can change the image",
    StopReason.ZERO_DATA: "the data holds nothing beyond the prior, which is the answer",
    StopReason.DISCREPANCY: "the residual has reached the noise level",
    StopReason.MAX_ITER: "the step limit came first; raise max_iter to go further",
    StopReason.CALLBACK: "the callback asked to stop",
    StopReason.SKETCH_FAILED: "the sketch cannot resolve more steps; raise sketch_size",
    StopReason.STALLED: (
        "GMRES has stalled far from the minimizer, since the operator is far from symmetric; use "
        'method="lsqr" or "rlsqr"'
    ),
}


class Stops:
    def __init__(self, batch: int) -> None:
        # Each sample's last step.
        self.ends = np.full(batch, UNLIMITED)
        self.reasons = np.full(batch, StopReason.MAX_ITER)

    @property
    def running(self) -> np.ndarray:
        return self.ends == UNLIMITED

    @property
    def is_settled(self) -> np.ndarray:
        """Would further steps leave the image as it is?"""
        settled = StopReason.CONVERGED, StopReason.EXACT, StopReason.STALLED
        return np.array([reason in settled for reason in self.reasons])

    def stop(self, samples: np.ndarray, step: int | np.ndarray, reason: StopReason) -> None:
        self.ends[samples], self.reasons[samples] = step, reason

    def steps_at(self, step: int) -> np.ndarray:
        """Where each sample stands when the batch has come to ``step``."""
        return np.minimum(self.ends, step)
