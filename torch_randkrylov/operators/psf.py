"""Common point spread functions, each with sum 1 and an odd size."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from ..core.checks import as_constant, as_count
from ..core.tensors import as_tensor

_SUBPIXELS = 8


def _positive(value: float | Tensor, name: str) -> float:
    values = as_tensor(value, name).detach()
    if not (values.isfinite() & (values > 0)).all():
        raise ValueError(f"{name} must be positive and finite, not {value}")
    return float(values.max())


def gaussian_psf(sigma: float | Tensor, *, size: int | None = None, ndim: int = 2) -> Tensor:
    """A Gaussian exp(−r² / 2σ²), scaled to a sum of 1.

    Args:
        sigma: σ in pixels. A tensor gets a gradient, and a batch of widths gives a batch of PSFs.
        size: the side; by default it reaches to 4σ.
        ndim: the number of dimensions.

    Returns:
        ``(*sigma.shape, size, size)``, or as many sizes as ``ndim`` asks for.

    >>> gaussian_psf(2.0).shape
    torch.Size([17, 17])
    """
    widest = _positive(sigma, "sigma")
    size = 2 * math.ceil(4 * widest) + 1 if size is None else as_count(size, "size")
    width = as_tensor(sigma, "sigma") if isinstance(sigma, Tensor) else torch.tensor(widest)
    offsets = torch.arange(size, dtype=width.dtype, device=width.device) - size // 2
    grids = torch.meshgrid(*[offsets] * as_count(ndim, "ndim"), indexing="ij")
    squared_distance = torch.stack(grids).square().sum(0)
    psf = torch.exp(-squared_distance / (2 * width.reshape(width.shape + (1,) * ndim) ** 2))
    return psf / psf.sum(tuple(range(-ndim, 0)), keepdim=True)


def defocus_psf(radius: float) -> Tensor:
    """A uniform disc with a sum of 1. A pixel on its rim gets the part of it that is covered.

    Args:
        radius: in pixels.

    Returns:
        The smallest square of an odd side that holds it.

    >>> defocus_psf(3).shape
    torch.Size([7, 7])
    """
    radius = _positive(as_constant(radius, "radius"), "radius")
    size = 2 * math.ceil(radius - 0.5) + 1
    fine = (torch.arange(size * _SUBPIXELS) + 0.5) / _SUBPIXELS - size / 2
    covered = torch.hypot(fine[:, None], fine) <= max(radius, 1 / _SUBPIXELS)
    psf = covered.view(size, _SUBPIXELS, size, _SUBPIXELS).sum((1, 3))
    return psf / psf.sum()


def motion_psf(length: float, angle_deg: float = 0.0) -> Tensor:
    """A straight streak with a sum of 1.

    Args:
        length: in pixels.
        angle_deg: anticlockwise from the horizontal.

    Returns:
        The smallest square of an odd side that holds it at any angle.

    >>> motion_psf(3)[1]
    tensor([0.3333, 0.3333, 0.3333])
    """
    length = _positive(as_constant(length, "length"), "length")
    angle_deg = as_constant(angle_deg, "angle_deg")
    if not math.isfinite(angle_deg):
        raise ValueError(f"angle_deg must be finite, not {angle_deg}")
    half = math.ceil((length - 1) / 2)
    offsets = torch.arange(-half, half + 1, dtype=torch.get_default_dtype())
    x, y = offsets, -offsets[:, None]
    cos, sin = math.cos(math.radians(angle_deg)), math.sin(math.radians(angle_deg))
    along = ((length + 1) / 2 - (x * cos + y * sin).abs()).clamp(0, 1)
    across = (1 - (y * cos - x * sin).abs()).clamp(min=0)
    psf = along * across
    return psf / psf.sum()


MODELS: dict[str, Callable[..., Tensor]] = {
    "gaussian": gaussian_psf,
    "defocus": defocus_psf,
    "motion": motion_psf,
}


def written(kind: str, parameters: Sequence[float]) -> str:
    """The form in which the command takes a PSF, such as ``motion:17,30``."""
    return f"{kind}:{','.join(f'{value:g}' for value in parameters)}"


def covariance(light: np.ndarray) -> np.ndarray:
    """Of the pixels' positions, weighted by their light where that is positive."""
    points = np.nonzero(light > 0)
    return np.cov(points, aweights=light[points], ddof=0)
