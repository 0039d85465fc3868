"""Two ways to work out Σₚ x[p] exp(−i k·p) / √pixels and its adjoint. Neither has a gradient.

Both interpolate on a grid twice as fine, with the "exponential of semicircle" kernel of Barnett,
Magland and af Klinteberg (2019).
"""

import functools
import importlib.util
import math
import threading
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

import scipy.fft
import torch
import torch.nn.functional as F
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from ...core.modes import is_free_to_read
from ...core.tensors import Shape, widened

# The kernel's β over its width, for a grid twice as fine.
_STEEPNESS = 2.3
# Weights that are held at once. With more, they are worked out anew in each product.
_MOST_WEIGHTS = 1 << 25
# For 1, 2 and 3 dimensions. Measured: with fewer weights, kept ones are as fast as FINUFFT.
_FINUFFT_FROM = 1 << 23, 1 << 23, 1 << 20
# In epsilons, and for each pixel of the longest side: the least tolerance that FINUFFT takes.
_FINUFFT_LEAST, _FINUFFT_LEAST_PER_PIXEL = 4, 0.6
# With a rough tolerance and few samples for each pixel, FINUFFT is quickest on a grid that is only
# this much finer. It then beats kept weights from so many pixels on.
_COARSE, _ROUGH, _FEW, _COARSE_FROM = 1.25, 5e-4, 4, 1 << 14
# Pixels: of an image whose samples need no sorting, and of all images of a plan that is kept.
_IN_CACHE, _KEPT_UP_TO = 1 << 18, 1 << 20


def _suits_coarse_grid(k: Tensor, shape: Shape, tolerance: float) -> bool:
    pixels = math.prod(shape)
    return tolerance >= _ROUGH and len(shape) == 2 and max(len(k) / _FEW, _COARSE_FROM) <= pixels


def _width(tolerance: float) -> int:
    return min(max(math.ceil(1.4 - 1.05 * math.log10(tolerance)), 3), 16)


class FourierPlan(ABC):
    def __init__(self, k: Tensor, shape: Shape, tolerance: float) -> None:
        self.k, self.shape, self.tolerance = k, shape, tolerance
        # For users of the plan: whatever else depends on nothing but the trajectory.
        self.memo: dict[str, Tensor] = {}

    @abstractmethod
    def forward(self, images: Tensor) -> Tensor:
        """From ``(count, *shape)`` to ``(count, N)``."""

    @abstractmethod
    def adjoint(self, data: Tensor) -> Tensor: ...


class _Weights:
    """Some samples' rows of the interpolation matrix."""

    def __init__(self, indices: Tensor, weights: Tensor, points: int) -> None:
        self.indices, self.weights, self.points = indices, weights, points

    def interpolate(self, grid: Tensor) -> Tensor:
        return F.embedding_bag(self.indices, grid, mode="sum", per_sample_weights=self.weights)

    def spread(self, values: Tensor) -> Tensor:
        samples, starts, weights = self._transposed
        return F.embedding_bag(samples, values, starts, mode="sum", per_sample_weights=weights)

    @functools.cached_property
    def _transposed(self) -> tuple[Tensor, Tensor, Tensor]:
        """Sums over sorted entries are many times as fast as ``index_add``, and repeatable."""
        points, order = self.indices.flatten().sort(stable=True)
        every = torch.arange(self.points, dtype=points.dtype, device=points.device)
        starts = torch.searchsorted(points, every).to(points.dtype)
        samples = order.to(points.dtype) // self.indices.shape[1]
        return samples, starts, self.weights.flatten()[order]


class Gridding(FourierPlan):
    """In PyTorch's operations, on any device and with no read-back."""

    def __init__(self, k: Tensor, shape: Shape, tolerance: float) -> None:
        super().__init__(k, shape, tolerance)
        self.width, self.dims = _width(tolerance), tuple(range(-len(shape), 0))
        self.grid = tuple(scipy.fft.next_fast_len(2 * max(n, self.width), True) for n in shape)
        self.chunk = max(_MOST_WEIGHTS // self.width ** len(shape), 1)
        self.kept = self._weights_of(k) if len(k) <= self.chunk else None
        # The kernel's transform by the midpoint rule, which suits it since it fades to nothing.
        nodes = (self._range(4 * self.width).to(k.dtype) + 0.5) / 8
        self.correction = k.new_full((), math.prod(shape) ** -0.5)
        self.places = self._range(1)[0]
        for n, size in zip(shape, self.grid, strict=True):
            pixels = self._range(n) - n // 2
            waves = (pixels[:, None] * nodes * (2 * math.pi / size)).cos()
            self.correction = self.correction[..., None] * 4 / (waves @ self._kernel(nodes))
            self.places = self.places[..., None] * size + pixels % size

    def forward(self, images: Tensor) -> Tensor:
        grid = images.new_zeros(len(images), math.prod(self.grid))
        grid.index_copy_(1, self.places.flatten(), (images * self.correction).flatten(1))
        grid = _as_columns(torch.fft.fftn(grid.view(-1, *self.grid), dim=self.dims).flatten(1))
        return _as_rows(torch.cat([each.interpolate(grid) for each in self._all_weights()]))

    def adjoint(self, data: Tensor) -> Tensor:
        pairs = zip(self._all_weights(), _as_columns(data).split(self.chunk), strict=True)
        grid = _as_rows(functools.reduce(Tensor.add_, (w.spread(v) for w, v in pairs)))
        grid = torch.fft.ifftn(grid.view(-1, *self.grid), dim=self.dims, norm="forward")
        images = grid.flatten(1).index_select(1, self.places.flatten())
        return images.view(-1, *self.shape).mul_(self.correction)

    def _range(self, count: int) -> Tensor:
        return torch.arange(count, device=self.k.device)

    def _kernel(self, offsets: Tensor) -> Tensor:
        circle = (1 - (offsets * (2 / self.width)).square()).clamp(min=0).sqrt()
        return ((circle - 1) * (_STEEPNESS * self.width)).exp()

    def _all_weights(self) -> Iterator[_Weights]:
        return iter([self.kept]) if self.kept else map(self._weights_of, self.k.split(self.chunk))

    def _weights_of(self, k: Tensor) -> _Weights:
        points, taps = math.prod(self.grid), self._range(self.width)
        whole = torch.int32 if points < 2**31 else torch.int64
        indices, weights = k.new_zeros(len(k), 1, dtype=whole), k.new_ones(len(k), 1)
        for along, size in zip(widened(k, k.device).unbind(1), self.grid, strict=True):
            position = along[:, None] * (size / (2 * math.pi))
            first = (position - self.width / 2).ceil()
            near = ((first.long() + taps) % size).to(whole)
            kernel = self._kernel((first - position).to(k.dtype) + taps)
            indices = (indices[..., None] * size + near[:, None]).flatten(1)
            weights = (weights[..., None] * kernel[:, None]).flatten(1)
        return _Weights(indices, weights, points)


def _as_columns(rows: Tensor) -> Tensor:
    """Complex ``(count, length)`` as real ``(length, 2 count)``."""
    return torch.view_as_real(rows.T.resolve_conj().contiguous()).flatten(1)


def _as_rows(columns: Tensor) -> Tensor:
    return torch.view_as_complex(columns.unflatten(1, (-1, 2))).T.contiguous()


class Finufft(FourierPlan):
    """On the CPU. Each thread gets its own plans from FINUFFT, so threads can share this object."""

    def __init__(self, k: Tensor, shape: Shape, tolerance: float) -> None:
        super().__init__(k, shape, tolerance)
        least = max(_FINUFFT_LEAST, _FINUFFT_LEAST_PER_PIXEL * max(shape))
        # Its error can be a few times what it is asked for.
        self.accuracy = tolerance / 3
        if self.accuracy < least * torch.finfo(k.dtype).eps:
            k = k.double()
        self.accuracy = max(self.accuracy, least * torch.finfo(k.dtype).eps)
        self.finer = _COARSE if _suits_coarse_grid(k, shape, tolerance) else 2.0
        self.dtype, self.points = k.dtype.to_complex(), k.T.contiguous().numpy()
        self._own = threading.local()

    def forward(self, images: Tensor) -> Tensor:
        return self._run(2, images * math.prod(self.shape) ** -0.5).view(len(images), -1)

    def adjoint(self, data: Tensor) -> Tensor:
        return self._run(1, data).view(-1, *self.shape).mul_(math.prod(self.shape) ** -0.5)

    def _run(self, kind: int, values: Tensor) -> Tensor:
        array = values.to(self.dtype).resolve_conj().contiguous().numpy()
        return torch.from_numpy(self._plan(kind, len(array)).execute(array)).to(values.dtype)

    def _plan(self, kind: int, count: int) -> Any:
        import finufft

        kept, threads = vars(self._own), torch.get_num_threads()
        wanted, plan = kept.get(f"type {kind}", (None, None))
        if wanted != (count, threads):
            pixels, dtype = math.prod(self.shape), str(self.dtype).removeprefix("torch.")
            # Left to itself, it might pick another grid for the adjoint, which would not match.
            options = {"upsampfac": self.finer, "nthreads": threads, "dtype": dtype}
            if self.finer == _COARSE and pixels <= _IN_CACHE:
                options["spread_sort"] = 0
            plan = finufft.Plan(kind, self.shape, count, self.accuracy, **options)
            plan.setpts(*self.points)
            # A large one takes long to use anyway, and its memory is better given back.
            if count * pixels <= _KEPT_UP_TO:
                kept[f"type {kind}"] = (count, threads), plan
        return plan


@functools.cache
def has_finufft() -> bool:
    return importlib.util.find_spec("finufft") is not None


# The last plan for each trajectory that is still alive, by its storage.
_plans: Any = WeakIdKeyDictionary()


def plan_for(k: Tensor, shape: Shape, tolerance: float, dtype: torch.dtype) -> FourierPlan:
    """For complex values of ``dtype``. On the CPU, comparing trajectories costs next to nothing."""
    key, k = k, k.detach().to(dtype.to_real())
    if not is_free_to_read(k):
        return Gridding(k, shape, tolerance)
    plan = _plans.get(key.untyped_storage())
    wanted = shape, tolerance, k.dtype
    if plan and (plan.shape, plan.tolerance, plan.k.dtype) == wanted and torch.equal(plan.k, k):
        return plan
    if not k.isfinite().all():
        raise FloatingPointError("the trajectory k has NaN or infinity")
    is_large = len(k) * _width(tolerance) ** len(shape) >= _FINUFFT_FROM[len(shape) - 1]
    is_large = is_large or _suits_coarse_grid(k, shape, tolerance)
    # A later call may record gradients, which it could not with tensors of inference mode.
    with torch.inference_mode(False):
        plan = (Finufft if is_large and has_finufft() else Gridding)(k.clone(), shape, tolerance)
    _plans[key.untyped_storage()] = plan
    return plan
