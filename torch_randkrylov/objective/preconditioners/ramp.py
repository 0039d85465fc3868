"""Rays from all directions: AᴴA is then about a convolution with c / r, whose spectrum is c / f."""

import math

import numpy as np
import torch
from torch import Tensor

from ...core.tensors import Map, times
from ...operators.differences import derivative_order
from ...operators.products import Products
from ...operators.spectra.transforms import Cosine, Fourier, fast_length
from ..objective import Objective
from .base import OnImages

# c is read off a ring about the centre, between these shares of the image's side.
_RING = (1 / 16, 1 / 8)
_SMALLEST_SIDE = 32
# With few angles, or some missing, the ring varies by more than this share, and the filter loses.
_UNEVEN = 0.5
# In cycles per image and per pixel. Above the second the rays are too far apart to follow c / f.
_LOWEST, _HIGHEST = 0.35, 0.15
# In cycles per pixel: c is read off the first band of a spectrum, and c / f holds up to the last.
_BAND, _LAST = (0.03, 0.15), 0.3
# Between the views, and where some are missing, the spectrum counts as this share of c / f.
_LEAST_SHARE = 0.4


def circulant_of_rays(A: Products, b: Tensor) -> tuple[Fourier, Tensor, Tensor]:
    """The transform, AᴴA's spectrum over c, and c: from the response to a point in the middle.

    Unlike ``Ramp`` it follows the directions that were measured, and serves a cone beam too.
    """
    shape = A.domain.shape
    transform = Fourier(tuple(map(fast_length, shape)), b)
    point = b.new_zeros(1 if A.shared else len(b), *shape)
    point.flatten(1)[:, int(np.ravel_multi_index([n // 2 for n in shape], shape))] = 1
    spread = A.normal(point).view(point.shape)
    for dim, n in zip(transform.dims, shape, strict=True):
        spread = spread * transform.along(np.cos(np.pi * (np.arange(n) - n // 2) / n) ** 2, dim)
    spectrum = transform.modes(spread).abs() * math.sqrt(math.prod(transform.shape))
    radii = np.hypot(transform.frequencies[-2][:, None], transform.frequencies[-1])
    band = (radii > _BAND[0]) & (radii < max(_BAND[1], 2 / min(shape[-2:])))
    density = (spectrum * transform.on_device(radii * band / max(band.sum(), 1))).sum((-2, -1))
    density = density.view(len(point), -1).mean(1)
    # No ray that counts may pass through the middle.
    density = torch.where(density > 0, density, 1)
    least = transform.on_device(_LEAST_SHARE / radii.clip(_LOWEST / max(shape[-2:]), _LAST))
    return transform, (spectrum / density.view(-1, *[1] * len(shape))).maximum(least), density


class Ramp(OnImages):
    name = "ramp"

    def __init__(self, objective: Objective) -> None:
        super().__init__(objective)
        b, self.shape = self.problem.b, self.problem.layout.in_shape
        self.transform, side = Cosine(self.shape[-2:], b), min(self.shape[-2:])
        point = b.new_zeros(1 if self.products.shared else len(b), *self.shape)
        point[..., self.shape[-2] // 2, self.shape[-1] // 2] = 1
        spread = self.products.normal(point).real.cpu().view(len(point), -1, *self.shape[-2:])
        y, x = (np.arange(n) - n // 2 for n in self.shape[-2:])
        radii = np.hypot(y[:, None], x)
        ring = (radii >= _RING[0] * side) & (radii < _RING[1] * side)
        densities = (spread.numpy()[..., ring] * radii[ring]).reshape(len(point), -1)
        self.density = torch.from_numpy(densities.mean(1))
        self.helps = bool((densities.std(1) < _UNEVEN * densities.mean(1)).all())

    @staticmethod
    def suits(objective: Objective) -> bool:
        A = objective.problem.operator
        is_plane = A.count_spatial_dims() == 2 and min(A.in_shape[-2:]) >= _SMALLEST_SIDE
        return is_plane and derivative_order(objective.penalty.operator, 2) is not None

    def inverse(self, lam: Tensor) -> Map:
        transform, density = self.transform, self.density.abs()
        unit = density + lam.square()
        fit, shift = (
            (each / unit).to(self.problem.b.real).view(-1, *[1] * len(self.shape))
            for each in (density, lam.square())
        )
        radii = np.hypot(transform.frequencies[0][:, None], transform.frequencies[1])
        ramp = transform.on_device(radii.clip(_LOWEST / max(self.shape[-2:]), _HIGHEST))
        order = derivative_order(self.objective.penalty.operator, 2) or 0
        spectrum = fit / ramp + shift * transform.roughness**order
        spectrum = spectrum.clamp_(min=torch.finfo(spectrum.dtype).eps).reciprocal_()

        def apply(rows: Tensor) -> Tensor:
            modes = transform.modes(rows.view(-1, *self.shape))
            return transform.values(times(modes, spectrum)).flatten(1)

        return apply
