"""Synthetic images and noise for the demos, examples and benchmarks."""

import torch
from torch import Tensor

from ..core.random import generator_for


def _grid(size: int) -> tuple[Tensor, Tensor]:
    """x to the right and y up, both within (−1, 1)."""
    centres = (torch.arange(size) + 0.5) * 2 / size - 1
    return centres.expand(size, size), -centres[:, None].expand(size, size)


def layered_earth(size: int) -> Tensor:
    """Slowness of two folded layers that a fault has shifted, with a round body below."""
    x, y = _grid(size)
    height = y - 0.1 * torch.sin(3 * x) + 0.22 * (x + 0.35 * y > 0.25)
    image = 0.75 * ((height > 0.3) & (height < 0.58)) + 1.0 * ((height > 0.02) & (height <= 0.3))
    return image + 0.6 * (((x - 0.45) / 0.28) ** 2 + ((y + 0.55) / 0.17) ** 2 < 1)


def resolution_chart(size: int) -> Tensor:
    """Spokes, bars and dots of shrinking size on a gentle ramp, within [0, 1]."""
    x, y = _grid(size)
    image = 0.25 + 0.1 * x
    wheel = torch.hypot(x + 0.4, y - 0.35)
    spokes = torch.sin(16 * torch.atan2(y - 0.35, x + 0.4)) > 0
    image = torch.where(wheel < 0.5, 0.1 + 0.75 * spokes, image)
    bars = torch.sin(14 * (x + 1.6) ** 2) > 0
    image = torch.where((x.abs() < 0.9) & ((y + 0.6).abs() < 0.22), 0.1 + 0.75 * bars, image)
    for row in range(5):
        for column in range(3):
            dot = torch.hypot(x - 0.3 - 0.25 * column, y - 0.75 + 0.22 * row) < 0.1 * 0.65**row
            image = torch.where(dot, 0.9 - 0.15 * column, image)
    return image


def star_field(size: int, seed: int = 0) -> Tensor:
    """Points of very uneven brightness, in one pixel out of 200, on black."""
    generator = generator_for(seed)
    lit = torch.rand(size, size, generator=generator) < 0.005
    return lit * (0.05 + 0.95 * torch.rand(size, size, generator=generator) ** 3)


def add_noise(clean: Tensor, level: float, seed: int = 0) -> tuple[Tensor, float]:
    """Add white noise of norm ``level`` · ‖clean‖; return the data and that norm."""
    noise = torch.randn(clean.shape, generator=generator_for(seed), dtype=clean.dtype).to(clean)
    norm = level * float(clean.norm())
    return clean + noise * (norm / noise.norm()), norm


def relative_error(x: Tensor, truth: Tensor) -> float:
    wide = truth.cpu().to(torch.promote_types(truth.dtype, torch.float64))
    return float((x.detach().cpu() - wide).norm() / wide.norm())


def psnr(x: Tensor, truth: Tensor, peak: float = 1.0) -> float:
    return float(10 * torch.log10(peak**2 / (x.detach() - truth).square().mean()))
