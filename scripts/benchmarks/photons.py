"""The Poisson solve with its automatic λ, beside Richardson-Lucy at its best step."""

import itertools
import statistics
from collections.abc import Iterator

import torch
from torch import Tensor

import torch_randkrylov as rk
from torch_randkrylov.core.random import generator_for
from torch_randkrylov.imaging.problems import relative_error, star_field

from .measure import Bench, photograph, table

PEAKS, _MOST_STEPS = (5, 100, 5000), 2000
# Of the peak.
_BACKGROUND = 0.01


def shells(side: int) -> Tensor:
    """Hollow cells with a bright nucleus."""
    shape, generator = (side // 2, side, side), generator_for(0)
    grid = torch.stack(torch.meshgrid(*(torch.arange(float(n)) for n in shape), indexing="ij"), -1)
    volume = torch.zeros(shape)
    for *place, size, light in torch.rand(7, 5, generator=generator):
        radius = side * (0.08 + 0.08 * size)
        distance = (grid - torch.tensor(place) * torch.tensor(shape)).norm(dim=-1) / radius
        volume += (0.4 + light) * ((distance < 0.4) + 0.6 * (-((distance - 1) * 5).square()).exp())
    return volume


def scenes(bench: Bench) -> Iterator[tuple[str, Tensor, Tensor]]:
    n = bench.size(128)
    yield "stars", star_field(n, 3), rk.gaussian_psf(1.5)
    yield "wide stars", star_field(n, 1), rk.gaussian_psf(2.0)
    yield "galaxies", photograph("hubble_deep_field", n), rk.gaussian_psf(1.5)
    yield "Shepp-Logan", photograph("shepp_logan_phantom", n), rk.gaussian_psf(1.5)
    cell = photograph("cell", n)
    yield "a cell", cell - cell.min(), rk.gaussian_psf(2.0)
    tissue = 1 - photograph("immunohistochemistry", 2 * n)[:n, :n]
    yield "tissue", (tissue - tissue.min()).square(), rk.defocus_psf(3)
    yield "3-D stack", shells(bench.size(40)), rk.gaussian_psf(1.3, size=7, ndim=3)


def photons(A: rk.Blur, scene: Tensor, peak: float) -> tuple[Tensor, Tensor, float]:
    """The truth, the counts and the background."""
    truth, background = scene * peak / A(scene).max(), _BACKGROUND * peak
    mean = (A(truth).clamp(min=0) + background).cpu()
    return truth, torch.poisson(mean, generator_for(int(peak))).to(scene), background


def best_richardson_lucy(
    A: rk.Blur, b: Tensor, background: float, truth: Tensor
) -> tuple[float, int]:
    """With the same operator and background; the truth picks the step."""
    forward, adjoint = A.prepared_maps(b.dtype)
    x, seen, best = torch.full_like(truth, float(b.mean())), adjoint(torch.ones_like(b)), (2.0, 0)
    for step in range(1, _MOST_STEPS + 1):
        x = x * adjoint(b / (forward(x).clamp(min=0) + background)).clamp(min=0) / seen
        best = min(best, (relative_error(x, truth), step))
        if step > 2 * best[1] + 10:
            break
    return best


def poisson(bench: Bench) -> None:
    rows, penalties = [], (None, "gradient", "tv")
    for name, scene, psf in itertools.islice(scenes(bench), 1 if bench.quick else None):
        A = rk.Blur(psf, scene.shape).to(bench.device)
        for peak in PEAKS[: 1 if bench.quick else None]:
            truth, b, background = photons(A, scene.to(bench.device), peak)
            error, step = best_richardson_lucy(A, b, background, truth)
            noise = rk.Poisson(background=background)
            found = [rk.solve(A, b, noise=noise, penalty=penalty) for penalty in penalties]
            ratios = (relative_error(each.x, truth) / error for each in found)
            rows.append((name, peak, f"{error:.3f} at {step}", found[0].plan.penalties[0], *ratios))
    medians = (statistics.median(row[column] for row in rows) for column in (4, 5, 6))
    header = [
        "scene",
        "peak",
        "Richardson-Lucy's error",
        "chosen",
        "default",
        '`"gradient"`',
        '`"tv"`',
    ]
    rows.append(("median", "", "", "", *medians))
    table("Error ÷ Richardson-Lucy's at its best step", header, rows)
