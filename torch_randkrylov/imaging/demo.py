"""Test problems, solved and drawn beside their truth."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torchvision.transforms.v2.functional import resize
from torchvision.utils import make_grid

from ..operators.base import LinearOperator
from ..operators.blur import Blur
from ..operators.geometry import seismic_rays
from ..operators.psf import gaussian_psf
from .files.output import require_format_fits
from .files.picture import Picture
from .files.sources import Source
from .problem import InverseProblem
from .problems import add_noise, layered_earth, resolution_chart
from .result import TaskResult
from .settings import Settings
from .task import Task


@dataclass(kw_only=True)
class DemoSettings(Settings):
    problem: str
    size: int | None = None
    # The error at every step costs more than the solve, so it is tracked only to be drawn.
    tracks_error: bool = False


class DemoTask(Task[DemoSettings]):
    settings_type, default_suffix = DemoSettings, ".png"

    def check(self) -> None:
        if self.ranks.are_several and self.settings.problem == "blur":
            raise ValueError("demo blur runs in one process; under torchrun use demo seismic")
        self.inputs = [Path(f"demo-{self.settings.problem}")]

    def load(self) -> None:
        self.operator: LinearOperator
        if self.settings.problem == "blur":
            size = self.settings.size or 384
            self.truth, self.noise = self.tensor(resolution_chart(size).numpy()), 0.01
            self.operator = self.built("blur", lambda: Blur(gaussian_psf(2.5), (size, size)))
        else:
            size = self.settings.size or 256
            self.truth, self.noise = self.tensor(layered_earth(size).numpy()), 0.04
            rays = seismic_rays(size, size, 2 * size)._replace(shape=(2 * size**2,))
            self.operator = self.traced((size, size), rays)

    def load_together(self) -> None:
        clean, size = self.operator(self.truth), len(self.truth)
        if self.settings.problem == "seismic":
            clean = self.ranks.whole(clean, 2 * size**2).view(size, -1)
        self.data = add_noise(clean, self.noise, self.settings.seed)[0]

    def pose(self, source: Source, output: Path | None, result: TaskResult) -> InverseProblem:
        require_format_fits(output, (2, 2))
        is_blur, data = self.settings.problem == "blur", self.data
        b = data if is_blur else data.flatten()[self.ranks.own(data.numel())]
        shown = data if is_blur else resize(data[None] / data.max(), list(self.truth.shape))[0]

        def side_by_side(x: np.ndarray) -> Picture:
            panels = torch.stack([self.truth.cpu(), shown.cpu(), torch.from_numpy(x)])
            sheet = make_grid(panels[:, None].clamp(0, 1), padding=6, pad_value=1)[0]
            return Picture(255 * sheet.numpy(), "YX", np.dtype(np.uint8))

        options = {"x_true": self.truth} if self.settings.tracks_error else {}
        return InverseProblem(
            self.operator, b, data.cpu().numpy(), side_by_side, options, self.truth
        )
