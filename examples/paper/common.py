"""The paper's two test problems, and the drawing that its figures share."""

import functools
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import skimage.data
import torch
from matplotlib.figure import Figure
from torch import Tensor
from torchvision.transforms.v2.functional import resize

import torch_randkrylov as rk

# With method="lsqr", this is method="rlsqr" with exact=False, and so for the others.
PAPER = {"orthogonalize": "sketched", "exact": False}
CLASSICAL = {"orthogonalize": "full"}
FINISHED = {"orthogonalize": "sketched", "exact": True}


@dataclass(frozen=True)
class Experiment:
    A: rk.LinearOperator
    truth: Tensor
    noise_level: float
    steps: int

    @functools.cached_property
    def noisy(self) -> tuple[Tensor, float]:
        """The data, and the norm of its white noise."""
        clean, generator = self.A(self.truth), torch.Generator().manual_seed(0)
        noise = torch.randn(clean.shape, generator=generator, dtype=clean.dtype)
        norm = self.noise_level * float(clean.norm())
        return clean + noise * (norm / noise.norm()), norm

    @property
    def optimal(self) -> rk.Optimal:
        return rk.Optimal(self.truth)

    @property
    def discrepancy(self) -> rk.Discrepancy:
        return rk.Discrepancy(self.noisy[1])

    def run(self, lam: Any, variant: dict[str, Any] = PAPER, **options: Any) -> rk.Result:
        """All steps, with the error at each. A list of λ runs as one batch."""
        b = self.noisy[0]
        b = b.expand(len(lam), *b.shape) if isinstance(lam, list) else b
        options |= {"max_iter": self.steps, "tol": 0, "x_true": self.truth}
        return rk.solve(self.A, b, lam=lam, **variant, **options)


@dataclass(frozen=True)
class Setup:
    quick: bool
    phantom: Path | None

    def earth(self, size: int) -> Tensor:
        image = (
            np.load(self.phantom)["x_true"] if self.phantom else skimage.data.shepp_logan_phantom()
        )
        return resize(torch.from_numpy(image).float()[None], [size])[0]

    @functools.cached_property
    def blur(self) -> Experiment:
        size = 64 if self.quick else 512
        truth = resize(torch.from_numpy(skimage.data.camera())[None] / 255, [size])[0]
        return Experiment(
            rk.Blur(rk.gaussian_psf(2), truth.shape), truth, 0.01, 12 if self.quick else 50
        )

    @functools.cached_property
    def seismic(self) -> Experiment:
        size = 32 if self.quick else 256
        A = rk.RayTracing.seismic(size, size, 2 * size)
        return Experiment(A, self.earth(size), 0.04, 12 if self.quick else 100)


def panels(rows: int, columns: int) -> tuple[Figure, Any]:
    figure = Figure(figsize=(4.4 * columns, 3.7 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns)


def show(axes: Any, image: Tensor, title: str, unit_range: bool = True) -> None:
    axes.imshow(image, cmap="gray", **({"vmin": 0, "vmax": 1} if unit_range else {}))
    axes.set(title=title, xticks=[], yticks=[])


def curve(axes: Any, errors: Any, label: str, style: str = "-", top: float = 0.6) -> None:
    """Draw an error history, and print its least and last value."""
    axes.plot(range(1, len(errors) + 1), errors, style, label=label)
    axes.set(xlabel="step", ylabel="relative error", ylim=(top / 5, top))
    axes.legend(fontsize=8)
    print(
        f"  {axes.get_title()}, {label}: least {errors.min():.4f}, "
        f"at step {len(errors)} {errors[-1]:.4f}"
    )
