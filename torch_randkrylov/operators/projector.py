"""Tomography operators that store no matrix."""

import ast
import copy
import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, Literal, Self

import numpy as np
import torch
from torch import Tensor, nn

from ..core.checks import as_constant, as_count, as_shape
from ..core.modes import is_intercepted
from ..core.modules import hold
from ..core.registry import require_choice
from ..core.specs import rebuilt, spec_of_state
from ..core.tensors import Array, Map, Shape, as_tensor
from .base import PreparedOperator
from .geometry import Scanner, as_grid, detector_positions, rays_between
from .projection import filtered, fourier, paths
from .projection.linear import LinearFunction, on_both_parts
from .projection.walks import Beam, beam_of_cone, walks_of
from .scanners import Scanners, warn_of_radians
from .unlisted import UnlistedTensorsOperator


@torch.library.custom_op("randkrylov::project", mutates_args=())
def _project(
    rows: Tensor, tables: list[Tensor], outline: str, adjoint: bool, length: int
) -> Tensor:
    """The same product for the compiler, which cannot see into the kernels.

    ``outline`` is the projector's spec. Exported programs hold the argument by that name.
    """
    return paths.product(rebuilt(ast.literal_eval(outline), iter(tables))._beam(), rows, adjoint)


def _keep_tables(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    rows, tables, ctx.spec, ctx.adjoint, _ = inputs
    ctx.length = rows.shape[1]
    ctx.save_for_backward(*tables)


def _back_project(ctx: Any, grad: Tensor) -> tuple[Any, ...]:
    tables = list(ctx.saved_tensors)
    rows = _project(grad.contiguous(), tables, ctx.spec, not ctx.adjoint, ctx.length)
    return rows, [None] * len(tables), None, None, None


_project.register_fake(lambda rows, tables, spec, adjoint, n: rows.new_empty(rows.shape[0], n))
_project.register_autograd(_back_project, setup_context=_keep_tables)


class Projector(Scanners, UnlistedTensorsOperator):
    """``RayTracing``'s line integrals, worked out in each product and not stored.

    It takes the same arguments, and 40 bytes for each ray. Its geometry is not in the
    ``state_dict``. It computes in the precision of its input, so ``dtype`` has no effect.

    Args:
        size: the image's side, or ``(H, W)``.
        starts, ends: the rays' ends ``(*out_shape, 2)`` as (x, y), in pixels from the centre,
            with y up. ``parallel_beam``, ``fan_beam`` and ``seismic`` work them out for you.

    >>> Projector.parallel_beam(4, [0, 90], 2)(torch.ones(4, 4))
    tensor([[4., 4.],
            [4., 4.]])
    """

    _unlisted: tuple[str, ...] = ("walks",)
    _defining: tuple[str, ...] = _unlisted

    def __init__(
        self,
        size: int | Sequence[int],
        starts: Array,
        ends: Array,
        *,
        dtype: torch.dtype | None = None,
    ) -> None:
        grid, rays = as_grid(size), rays_between(starts, ends)
        super().__init__(grid, rays.shape)
        with torch.device("cpu"):
            self.walks = walks_of(grid, rays)

    @classmethod
    def parallel_beam(
        cls,
        size: int,
        angles_deg: Array,
        detectors: int,
        *,
        spacing: float = 1.0,
        offset: float | Tensor = 0.0,
        axis: tuple[float, float] = (0.0, 0.0),
        dtype: torch.dtype | None = None,
        model: Literal["exact", "fourier"] = "exact",
    ) -> "Projector":
        """Parallel-beam CT, ``(size, size) -> (angles, detectors)``.

        At 0° the rays are vertical and numbered from left to right; they turn anticlockwise
        about the point ``axis``. Detectors are ``spacing`` pixels apart, and the axis is seen
        ``offset`` detectors past the middle of the row.

        ``model="fourier"`` projects by the slice theorem, which is many times as fast on large
        images and leaves out detail that is finer than the detectors. ``angles_deg`` and
        ``offset`` then get gradients, and are in the ``state_dict``.
        """
        require_choice(model, "model", ("exact", "fourier"))
        with torch.set_grad_enabled(model == "exact" and torch.is_grad_enabled()):
            warn_of_radians(angles_deg)
            scanner = Scanner.of(angles_deg, spacing=spacing, offset=offset, axis=axis)
        if model == "exact":
            return cls._of_scanner(size, scanner, detectors, dtype)
        return FourierProjector(size, scanner, detectors, angles_deg, offset)

    @staticmethod
    def cone_beam(
        size: int | Sequence[int],
        angles_deg: Array,
        detectors: int | Sequence[int],
        *,
        source_distance: float,
        detector_distance: float = 0.0,
        spacing: float | Sequence[float] = 1.0,
        offset: float = 0.0,
        row_offset: float = 0.0,
    ) -> "Projector":
        """Circular cone-beam CT with a flat detector, ``(D, H, W) -> (angles, rows, columns)``.

        Seen from above it is ``fan_beam``. ``size`` is a cube's side or ``(D, H, W)``;
        ``detectors`` and ``spacing`` are one number or ``(rows, columns)``. Slice 0 and row 0 are
        on top. The source circles the volume's middle, and its plane is seen ``row_offset`` rows
        below the middle of the detector.
        """
        warn_of_radians(angles_deg)
        volume, panel = _sizes(size, "size", 3), _sizes(detectors, "detectors", 2)
        spacing = as_constant(spacing, "spacing")
        if np.shape(spacing) not in ((), (2,)):
            raise ValueError(f"spacing must be one number or (rows, columns), not {spacing}")
        row_spacing, spacing = np.broadcast_to(spacing, 2).tolist()
        scanner = Scanner.of(
            angles_deg,
            spacing=spacing,
            offset=offset,
            source_distance=source_distance,
            detector_distance=detector_distance,
            row_spacing=row_spacing,
            row_offset=row_offset,
        )
        return ConeProjector(volume, scanner, panel)

    def offer_preconditioner(self) -> str | None:
        return "ramp" if len(self.in_shape) == 2 else None

    def of_angles(self, own: slice) -> Self:
        """The operator of a range of the output's first dimension."""
        part = copy.copy(self)
        part.walks = self.walks[own].clone()
        part.out_shape = (len(part.walks), *self.out_shape[1:])
        if self.scanner is not None:
            part.scanner = dataclasses.replace(self.scanner, degrees=self.scanner.degrees[own])
        return part

    def _as_one_node(self, rows: Tensor, adjoint: bool) -> Tensor:
        # Of the geometry alone: a subclass or a hook has no part in this product.
        kind = ConeProjector if isinstance(self, ConeProjector) else Projector
        tables: list[Tensor] = []
        state = {name: getattr(self, name) for name in ("in_shape", "out_shape", *kind._defining)}
        length = math.prod(self.in_shape if adjoint else self.out_shape)
        spec = str(spec_of_state(kind, state, tables))
        return _project(rows, tables, spec, adjoint, length)

    def _product(self, rows: Tensor, adjoint: bool) -> Tensor:
        if paths.has_kernels(rows) and is_intercepted():
            return self._as_one_node(rows, adjoint)
        return paths.product(self._beam(), rows, adjoint)

    def _beam(self) -> Beam:
        return Beam(self.in_shape, self.walks)

    def _prepare(self, dtype: torch.dtype) -> tuple[Map, Map]:
        def product(source: Shape, target: Shape, adjoint: bool) -> Map:
            def apply(x: Tensor) -> Tensor:
                shape, rows = (*x.shape[: -len(source)], *target), x.reshape(-1, math.prod(source))
                if rows.shape[0] == 0:
                    return x.new_zeros(shape)
                if torch.compiler.is_compiling() or rows.is_meta or torch.jit.is_tracing():
                    return self._as_one_node(rows, adjoint).view(shape)
                return LinearFunction.apply(rows, self._product, adjoint).view(shape)

            return on_both_parts(apply)

        shapes = self.in_shape, self.out_shape
        return product(*shapes, adjoint=False), product(*shapes[::-1], adjoint=True)


class ConeProjector(Projector):
    """A cone beam. ``Beam`` says what its tables hold."""

    _unlisted = ("walks", "heights", "tilts")
    _defining = (*_unlisted, "lift")
    lift = 0.0

    def __init__(self, volume: Shape, scanner: Scanner, panel: Shape) -> None:
        with torch.device("cpu"):
            _, walks, rows, lift = beam_of_cone(volume, scanner, panel)
        PreparedOperator.__init__(self, volume, (len(walks), *panel))
        self.walks, (self.heights, self.tilts) = walks, rows
        self.scanner, self.lift = scanner, lift

    def _beam(self) -> Beam:
        return Beam(self.in_shape, self.walks, (self.heights, self.tilts), self.lift)


class FourierProjector(Projector):
    """A parallel beam by the slice theorem. ``angles`` and ``offset`` overrule the scanner's."""

    angles: Tensor
    offset: Tensor
    scanner: Scanner
    _unlisted = ()
    _defining = ("angles", "offset", "spacing", "axis", "period")

    def __init__(
        self, size: int, scanner: Scanner, detectors: int, angles: Any = None, offset: Any = None
    ) -> None:
        row = detector_positions(detectors, scanner.spacing, scanner.offset)
        side = as_count(size, "size")
        PreparedOperator.__init__(self, (side, side), (len(scanner.degrees), len(row)))
        self.scanner, self.spacing, self.axis = scanner, scanner.spacing, scanner.axis
        self.period = fourier.period_of(scanner, side, len(row))
        pairs = ("angles", angles, scanner.degrees), ("offset", offset, scanner.offset)
        for name, given, plain in pairs:
            is_own = isinstance(given, Tensor) and given.shape == np.shape(plain)
            hold(self, name, as_tensor(given, name) if is_own else torch.tensor(plain))

    def of_angles(self, own: slice) -> Self:
        if isinstance(self.angles, nn.Parameter):
            raise ValueError(
                "angles that are learned cannot be split; build one projector for each"
            )
        scanner = dataclasses.replace(self.scanner, degrees=self.scanner.degrees[own])
        size, detectors = self.in_shape[0], self.out_shape[1]
        return type(self)(size, scanner, detectors, self.angles[own], self.offset)

    def _own_tensors(self) -> Any:
        return PreparedOperator._own_tensors(self)

    def _slices(self, dtype: torch.dtype, detectors: int, period: int) -> fourier.Slices:
        real = torch.float64 if dtype in (torch.float64, torch.complex128) else torch.float32
        geometry = self.angles, self.offset, self.spacing, self.axis
        return fourier.slices_for(*geometry, (self.in_shape[0], detectors, period), real)

    def _prepare(self, dtype: torch.dtype) -> tuple[Map, Map]:
        slices = self._slices(dtype, self.out_shape[1], self.period)
        return on_both_parts(slices.forward), on_both_parts(slices.adjoint)

    def _prepare_normal(self, dtype: torch.dtype, squares: Tensor | None) -> Map | None:
        varies_along_the_row = squares is not None and squares.shape[-1:] not in ((), (1,))
        if self.period != self.out_shape[1] or varies_along_the_row:
            return None

        @functools.cache
        def prepared() -> Map:
            return self._slices(dtype, self.period, self.period).normal(squares)

        return on_both_parts(lambda x: prepared()(x))

    def _back_projected(self, scanner: Scanner, views: Tensor, window: str, extend: int) -> Tensor:
        views = filtered.faded(filtered.weighted(scanner, views, self.angles, self.offset), extend)
        margin = max(fourier.unseen(scanner, self.in_shape[0], views.shape[-1])) + 2
        views = filtered.ramp_filtered(views[:, :, 0], window, margin) * self.spacing
        count = views.shape[-1]
        return self._slices(views.dtype, count, count).adjoint(views)


def _sizes(value: int | Sequence[int], name: str, count: int) -> Shape:
    sizes = as_shape(value, name)
    if len(sizes) not in (1, count):
        raise ValueError(f"{name} must be one number or {count} of them, not {sizes}")
    return sizes * (count // len(sizes))
