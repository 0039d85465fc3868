"""randkrylov demo."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from torchvision.transforms.v2.functional import resize
from torchvision.utils import make_grid

from ..imaging.files.output import require_format_fits
from ..imaging.files.picture import Picture
from ..imaging.problems import add_noise, layered_earth, resolution_chart
from ..operators.blur import Blur
from ..operators.geometry import seismic_rays
from ..operators.psf import gaussian_psf
from . import command


class Command(command.Command):
    default_suffix = ".png"

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        if self.ranks.are_several and self.args.problem == "blur":
            raise ValueError("demo blur runs in one process; under torchrun use demo seismic")
        self.inputs = [Path(f"demo-{self.args.problem}")]
        self.args.output = self.args.output or f"demo-{self.args.problem}.png"

    def load(self) -> None:
        if self.args.problem == "blur":
            size = self.args.size or 384
            self.truth, self.noise = self.tensor(resolution_chart(size).numpy()), 0.01
            self.operator = self.built("blur", lambda: Blur(gaussian_psf(2.5), (size, size)))
        else:
            size = self.args.size or 256
            self.truth, self.noise = self.tensor(layered_earth(size).numpy()), 0.04
            rays = seismic_rays(size, size, 2 * size)._replace(shape=(2 * size**2,))
            self.operator = self.traced((size, size), rays)

    def prepare_together(self) -> None:
        clean, size = self.operator(self.truth), len(self.truth)
        if self.args.problem == "seismic":
            clean = self.ranks.whole(clean, 2 * size**2).view(size, -1)
        self.data = add_noise(clean, self.noise, self.args.seed)[0]

    def task(self, source: Path, output: Path) -> command.Task:
        require_format_fits(output, (2, 2))
        is_blur, data = self.args.problem == "blur", self.data
        b = data if is_blur else data.flatten()[self.ranks.own(data.numel())]
        shown = data if is_blur else resize(data[None] / data.max(), list(self.truth.shape))[0]

        def side_by_side(x: np.ndarray) -> Picture:
            panels = torch.stack([self.truth.cpu(), shown.cpu(), torch.from_numpy(x)])
            sheet = make_grid(panels[:, None].clamp(0, 1), padding=6, pad_value=1)[0]
            return Picture(255 * sheet.numpy(), "YX", np.dtype(np.uint8))

        # The error at every step costs more than the solve, so it is tracked only to be drawn.
        options = {"x_true": self.truth} if self.args.logdir or self.args.plot is not None else {}
        return command.Task(self.operator, b, data.cpu().numpy(), side_by_side, options, self.truth)
