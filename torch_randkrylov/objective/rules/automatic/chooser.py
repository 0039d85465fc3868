"""The automatic rule, bound to one solve."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from ....krylov.methods.projected import Projected
from ....krylov.process import KrylovProcess
from ...objective import Objective
from ...preconditioners.model import BlurModel
from ..base import Chooser, Pilot, ResidualTarget
from ..cross_validation import gcv_lam
from ..discrepancy import discrepancy_lam
from ..fixed import Estimated
from .border import RESOLVED_LAM, may_ring, misfits_at_border, without_margins
from .choice import ParameterChoice, find
from .data import Sample
from .equivalent import above_the_noise, least_lam
from .probes import NoiseProbe
from .quadrature import KnownSpectrum, Measure, measures_of


class _AfterPilot(Chooser):
    """The λ that leaves the pilot's noise in the residual, but no less than ``least``."""

    def __init__(self, found: ParameterChoice, least: Tensor) -> None:
        self.found, self.least = found, least

    @property
    def residual_target(self) -> ResidualTarget:
        return ResidualTarget(self.found.residual, self.least)

    def choose(self, projected: Projected, samples: np.ndarray) -> Tensor:
        return discrepancy_lam(projected, self.found.residual[samples]).maximum(self.least[samples])

    def noise_level(self, steps: np.ndarray) -> Tensor:
        return self.found.noise_level


class Found(Estimated):
    """A choice that came before any step."""

    def __init__(self, found: ParameterChoice, blur: BlurModel) -> None:
        super().__init__(found.lam)
        self.found, self.blur = found, blur

    def revised(
        self, misfit: Callable[[], Tensor], hybrid: Callable[[], tuple[Chooser, np.ndarray]]
    ) -> Chooser | None:
        if not (rings := may_ring(self.blur, self.lam)).any():
            return None
        if not (rings := rings & misfits_at_border(self.blur, misfit())).any():
            return None
        chooser, steps = hybrid()
        assert isinstance(chooser, Automatic)
        wary = chooser.choice(steps)
        wary = wary._replace(lam=wary.lam.maximum(RESOLVED_LAM * self.blur.gain).maximum(self.lam))
        pairs = zip(wary, self.found, strict=True)
        return Found(
            ParameterChoice(*(torch.where(torch.from_numpy(rings), *each) for each in pairs)),
            self.blur,
        )

    def noise_level(self, steps: np.ndarray) -> Tensor:
        return self.found.noise_level

    def after_pilot(self, pilot: Pilot, objective: Objective) -> Chooser:
        framed = Pilot(
            without_margins(self.blur, pilot.x),
            pilot.steps,
            lambda lam: without_margins(self.blur, pilot.at_lam(lam)),
        )
        least = least_lam(self.found, framed, objective)
        if objective.penalty.favours_points:
            least = least.maximum(
                above_the_noise(self.found, pilot, self.blur.norm, objective.penalty.p)
            )
        return _AfterPilot(self.found, least)


class FromDetail(Estimated):
    """A choice that came from the data's finest detail, before any step."""

    def __init__(self, found: ParameterChoice) -> None:
        super().__init__(found.lam)
        self.found = found

    def noise_level(self, steps: np.ndarray) -> Tensor:
        return self.found.noise_level

    def after_pilot(self, pilot: Pilot, objective: Objective) -> Chooser:
        return _AfterPilot(self.found, torch.zeros_like(self.lam))


class Automatic(Chooser):
    """Reads both measures off Krylov spaces, anew at each step."""

    is_estimate = True

    def __init__(
        self, white: NoiseProbe | KnownSpectrum, operator_error: float, samples: Sequence[Sample]
    ) -> None:
        self.white, self.probe_rows = white, white.rows
        self.operator_error, self.samples = operator_error, samples
        self._found: dict[tuple[int, int], ParameterChoice] = {}

    def companion(self, process: KrylovProcess, steps: int) -> KrylovProcess | None:
        return self.white.companion(process, steps)

    def observe(self, process: KrylovProcess) -> None:
        self.white.follow(process)

    def choose(self, projected: Projected, samples: np.ndarray) -> Tensor:
        whites = self.white.measures(projected.steps, samples)
        for row, data in enumerate(measures_of(projected.M)):
            choice = self._find(projected, row, self.samples[samples[row]], data, whites[row])
            self._found[samples[row], projected.steps] = choice
        lam = torch.from_numpy(np.array([self._found[i, projected.steps].lam for i in samples]))
        return projected.own_lam(lam)

    def choice(self, steps: np.ndarray) -> ParameterChoice:
        """What ``choose`` found at each sample's step."""
        found = np.array([self._found.get(key, ParameterChoice()) for key in enumerate(steps)])
        return ParameterChoice(*torch.from_numpy(found).T)

    def noise_level(self, steps: np.ndarray) -> Tensor:
        return self.choice(steps).noise_level

    def after_pilot(self, pilot: Pilot, objective: Objective) -> Chooser:
        found = self.choice(pilot.steps)
        return _AfterPilot(found, least_lam(found, pilot, objective))

    def _find(
        self, projected: Projected, row: int, sample: Sample, data: Measure, white: Measure
    ) -> ParameterChoice:
        def gcv() -> float:
            own = slice(row, row + 1)
            return gcv_lam(
                Projected(projected.M[own], None, projected.data[own], projected.eps)
            ).tolist()[0]

        norm = abs(projected.data.numpy()[row, 0])
        return find(data, white, norm, gcv, sample, self.operator_error)

    def close(self) -> None:
        self.white.close()
