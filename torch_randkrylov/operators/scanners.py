"""The scanners that ``RayTracing`` and ``Projector`` both offer."""

import warnings
from typing import Any, Self

import torch
from torch import Tensor

from ..core.checks import as_count, leading_shape
from ..core.modes import full_precision
from ..core.registry import require_choice
from ..core.tensors import Array, as_tensor, working_dtype
from .base import PreparedOperator
from .geometry import Rays, Scanner, as_coordinates, look_like_radians, seismic_rays
from .projection.filtered import WINDOWS, Filter, back_projected
from .projection.linear import on_both_parts


def warn_of_radians(angles_deg: Array) -> None:
    if look_like_radians(angles := as_coordinates(angles_deg, "angles_deg")):
        warnings.warn(
            f"angles_deg span only {angles.max() - angles.min():.3g} degrees; if they are radians, "
            "convert them with numpy.degrees",
            stacklevel=3,
        )


class Scanners(PreparedOperator):
    """Constructors for a class that takes ``(size, starts, ends, *, dtype)``, and their inverse."""

    # Unknown for rays that were given by their ends.
    scanner: Scanner | None = None

    def fbp(self, b: Array, *, filter: Filter = "ramp", extend: int = 0) -> Tensor:
        """Filtered back-projection, and for a cone beam its FDK form: about A⁻¹b, in one pass.

        The angles may be uneven and in any order. Lines that a fan's short scan or an off-centre
        detector measures twice count once. The result is linear in ``b``, and differentiable.

        Args:
            b: line integrals ``(*batch, *out_shape)``.
            filter: ``"ramp"``, or with ever less noise and detail ``"shepp-logan"``, ``"cosine"``,
                ``"hamming"`` or ``"hann"``.
            extend: beside the detector the data counts as zero, which gives an object that is
                wider than the detector a bright rim. Each row can instead fade out over this many
                more detectors at both ends. A quarter of the row is usual.

        Returns:
            Images ``(*batch, *in_shape)``.

        >>> from torch_randkrylov import Projector
        >>> A = Projector.parallel_beam(32, range(0, 180, 2), 48)
        >>> round(A.fbp(A(torch.ones(32, 32)))[16, 16].item(), 1)
        1.0
        """
        require_choice(filter, "filter", tuple(WINDOWS))
        extend = as_count(extend, "extend", least=0)
        if (scanner := self.scanner) is None:
            raise ValueError(
                "fbp needs the scanner's geometry, and this operator holds only its rays; build "
                "it with parallel_beam, fan_beam or cone_beam"
            )
        data = as_tensor(b, "b")
        leading_shape(data, self.out_shape, "b", "the operator's out_shape")
        self.require_device_of(data, "b")
        angles, *rows, detectors = self.out_shape

        def invert(values: Tensor) -> Tensor:
            shape = (*values.shape[: -len(self.out_shape)], *self.in_shape)
            views = values.reshape(-1, angles, *(rows or [1]), detectors)
            if len(views) == 0:
                return values.new_zeros(shape)
            return self._back_projected(scanner, views, filter, extend).reshape(shape)

        with full_precision(data.device):
            return on_both_parts(invert)(data.to(working_dtype(data.dtype)))

    def _back_projected(self, scanner: Scanner, views: Tensor, window: str, extend: int) -> Tensor:
        return back_projected(scanner, views, self.in_shape, window, extend)

    @classmethod
    def _from_rays(
        cls, size: int, rays: Rays, dtype: torch.dtype | None, scanner: Scanner | None = None
    ) -> Self:
        shape = (*rays.shape, 2)
        build: Any = cls
        built = build(size, rays.starts.reshape(shape), rays.ends.reshape(shape), dtype=dtype)
        built.scanner = scanner
        return built

    @classmethod
    def _of_scanner(
        cls, size: int, scanner: Scanner, detectors: int, dtype: torch.dtype | None = None
    ) -> Self:
        return cls._from_rays(size, scanner.rays(size, detectors), dtype, scanner)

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
        scanner = Scanner.of(angles_deg, spacing=spacing, offset=offset, axis=axis)
        return cls._of_scanner(size, scanner, detectors, dtype)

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
        distances = {"source_distance": source_distance, "detector_distance": detector_distance}
        scanner = Scanner.of(angles_deg, spacing=spacing, offset=offset, **distances)
        return cls._from_rays(size, scanner.fan(size, detectors), dtype, scanner)
