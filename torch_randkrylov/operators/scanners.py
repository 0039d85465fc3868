"""The scanners that ``RayTracing`` and ``Projector`` both offer."""

import warnings
from typing import Any, Self

import torch

from ..core.tensors import Array
from .geometry import Rays, as_coordinates, fan_rays, look_like_radians, parallel_rays, seismic_rays


def warn_of_radians(angles_deg: Array) -> None:
    if look_like_radians(angles := as_coordinates(angles_deg, "angles_deg")):
        warnings.warn(
            f"angles_deg span only {angles.max() - angles.min():.3g} degrees; if they are radians, "
            "convert them with numpy.degrees",
            stacklevel=3,
        )


class Scanners:
    """Constructors for a class that takes ``(size, starts, ends, *, dtype)``."""

    @classmethod
    def _from_rays(cls, size: int, rays: Rays, dtype: torch.dtype | None) -> Self:
        shape = (*rays.shape, 2)
        build: Any = cls
        return build(size, rays.starts.reshape(shape), rays.ends.reshape(shape), dtype=dtype)

    @classmethod
    def seismic(
        cls, size: int, sources: int, receivers: int, *, dtype: torch.dtype | None = None
    ) -> Self:
        """Travel times, ``(size, size) -> (sources, receivers)``.

        Sources go up the right edge. Half of the receivers go up the left edge, the rest along
        the top from left to right.
        """
        return cls._from_rays(size, seismic_rays(size, sources, receivers), dtype)

    @classmethod
    def parallel_beam(
        cls,
        size: int,
        angles_deg: Array,
        detectors: int,
        *,
        spacing: float = 1.0,
        offset: float = 0.0,
        axis: tuple[float, float] = (0.0, 0.0),
        dtype: torch.dtype | None = None,
    ) -> Self:
        """Parallel-beam CT, ``(size, size) -> (angles, detectors)``.

        At 0° the rays are vertical and numbered from left to right; they turn anticlockwise
        about the point ``axis``. Detectors are ``spacing`` pixels apart, and the axis is seen
        ``offset`` detectors past the middle of the row.
        """
        warn_of_radians(angles_deg)
        rays = parallel_rays(size, angles_deg, detectors, spacing, offset, axis)
        return cls._from_rays(size, rays, dtype)

    @classmethod
    def fan_beam(
        cls,
        size: int,
        angles_deg: Array,
        detectors: int,
        *,
        source_distance: float,
        detector_distance: float = 0.0,
        spacing: float = 1.0,
        offset: float = 0.0,
        dtype: torch.dtype | None = None,
    ) -> Self:
        """Fan-beam CT with a flat detector, ``(size, size) -> (angles, detectors)``.

        At 0° the source is ``source_distance`` pixels below the centre and the detector row
        ``detector_distance`` above it. ``spacing`` and ``offset`` are as in ``parallel_beam``.
        """
        warn_of_radians(angles_deg)
        distances = source_distance, detector_distance
        rays = fan_rays(size, angles_deg, detectors, *distances, spacing, offset)
        return cls._from_rays(size, rays, dtype)
