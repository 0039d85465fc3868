"""Test problems, solved and drawn beside their truth."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from PIL import Image, ImageDraw
from torch import Tensor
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
from .problems import add_noise, layered_earth, psnr, resolution_chart
from .result import TaskResult
from .settings import Settings
from .task import Task

_GAP = 6


def _labelled(panels: dict[str, Tensor]) -> np.ndarray:
    """Side by side, each under its label, from 0 to 255."""
    images = torch.stack([each.cpu() for each in panels.values()])
    row = 255 * make_grid(images[:, None].clamp(0, 1), padding=_GAP, pad_value=1)[0].numpy()
    side = images.shape[-1]
    height = max(side // 18, 6)
    strip = Image.new("L", (row.shape[1], height + _GAP), 255)
    for number, label in enumerate(panels):
        place = _GAP + number * (side + _GAP), _GAP // 2
        ImageDraw.Draw(strip).text(place, label, 0, font_size=height)
    return np.vstack([np.asarray(strip, row.dtype), row])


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
        # A sharded solve takes no other penalty than the identity.
        if self.settings.is_default and not self.ranks.are_several:
            self.settings.penalty, self.settings.nonnegative = "tv", True
        self.inputs = [Path(f"demo-{self.settings.problem}")]

    def load(self) -> None:
        self.operator: LinearOperator
        if self.settings.problem == "blur":
            size = self.settings.size or 384
            self.truth, self.noise = self.tensor(resolution_chart(size).numpy()), 0.01
            self.operator = self.built("blur", lambda: Blur(gaussian_psf(2.5), (size, size)))
        else:
            size = self.settings.size or 192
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
            image = torch.from_numpy(x)
            panels = {
                "Truth": self.truth,
                f"Blurred: {psnr(data, self.truth):.1f} dB" if is_blur else "Travel times": shown,
                f"Reconstruction: {psnr(image, self.truth.cpu()):.1f} dB": image,
            }
            return Picture(_labelled(panels), "YX", np.dtype(np.uint8))

        options = {"x_true": self.truth} if self.settings.tracks_error else {}
        if self.settings.is_default and self.settings.penalty:
            result._chosen |= {"penalty": self.settings.penalty, "nonnegative": True}
        return InverseProblem(
            self.operator, b, data.cpu().numpy(), side_by_side, options, self.truth
        )
