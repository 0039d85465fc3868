"""Randomized Golub-Kahan and Arnoldi, advanced a block of steps at a time."""

import functools
import math

import numpy as np
import torch
from torch import Tensor

from ..core.spaces import Space
from ..core.tensors import nonzero
from ..operators.products import Products
from ..sketches.selection import SketchSource
from .factors import (
    Factors,
    cholesky_of,
    identity,
    in_new_bases,
    triangular_inverse,
)
from .inspection import sound_vectors, vectors_before_breakdown, vectors_resolved, worst_drift
from .side import PARTIAL_READINGS, Side

POLICIES = ("adaptive", "sketched", "full", "none")

# In units of epsilon: a basis this close to orthonormal needs no Gram matrix.
_DRIFT = 1000
# Once it drifts, each block opens with one exact pass, and is kept so short that its last vector
# leans about this far into the earlier ones. Where blocks get too short, the sketch takes over.
_LEAN = 0.01
_SHORTEST_BLOCK = 4

_UNLIMITED = 2**62


class KrylovProcess:
    """Builds A V = U M and AᴴU = V T from ``b``, or with ``arnoldi`` A V = V M.

    The steps of a block run on the device without a read-back. The host then checks them, and
    if the basis has degraded, repeats them with the next stronger way to orthogonalize:
    short recurrence, sketched pass, full pass. So a bad sketch costs time and not accuracy.
    """

    def __init__(
        self,
        products: Products,
        b: Tensor,
        *,
        max_steps: int,
        policy: str = "none",
        arnoldi: bool = False,
        exact: bool = True,
        sketches: tuple[SketchSource, SketchSource] | None = None,
        store_image_basis: bool = True,
    ) -> None:
        self.products, self.policy, self.arnoldi = products, policy, arnoldi
        self.max_steps = max_steps
        self.eps = torch.finfo(b.dtype).eps
        self.method = {"adaptive": "sketched" if arnoldi else "short", "none": "short"}.get(
            policy, policy
        )
        self.in_sketched_metric = not exact and policy in ("adaptive", "sketched")
        self._b = b
        # Scaled, so that sums of squares neither overflow nor vanish.
        largest = torch.view_as_real(b).flatten(1) if b.is_complex() else b
        largest = torch.maximum(largest.amax(1), -largest.amin(1))
        self._scale = nonzero(products.codomain.largest(largest))
        sources = sketches or (SketchSource("auto", None, 0),) * 2

        def side(space: Space, source: SketchSource, stored: bool) -> Side:
            draw = functools.partial(source.build, space, max_steps, b.device)
            return Side(space, b, max_steps + 1 if stored else None, draw)

        self.v = side(products.domain, sources[1], store_image_basis)
        self.u = self.v if arnoldi else side(products.codomain, sources[0], policy != "none")
        self.sides = [self.v] if arnoldi else [self.u, self.v]
        for each in self.sides:
            if self.method == "sketched":
                each.track_gram()
            elif policy == "adaptive":
                each.watch_drift()
            if self.in_sketched_metric:
                each.track_sketched_gram()

        self.running = np.ones(len(b), bool)
        # The step at which each sample ended, by breakdown, by its sketch or by ``stop``.
        self.ends = np.full(len(b), _UNLIMITED)
        self.sketch_failed = np.zeros(len(b), bool)
        self.distortion = np.ones(len(b))
        self._valid = np.full((len(self.sides), len(b)), _UNLIMITED)
        self.is_renewing = False
        self._longest_block, self._last_drift = _UNLIMITED, _DRIFT / 100
        self._rows: Tensor | None = None
        self._alpha: Tensor | None = None
        self._factors: Factors | None = None

    @property
    def steps(self) -> int:
        return self.v.count - 1

    def step(self) -> None:
        """Add one vector to each basis, on the device."""
        if self.v.count == 0:
            image = self._b / self._scale[:, None]
        else:
            image = self.products.forward(self.v.last, self._rows)
        beta = self.u.push(image, self.method, self._alpha)
        if not self.arnoldi:
            image = self.products.adjoint(self.u.last, self._rows)
            self._alpha = self.v.push(image, self.method, beta if self.v.count else None)

    def advance(self, steps: int) -> None:
        """Go on until ``steps`` checked steps stand, or no sample is running."""
        while self.steps < steps and self.running.any():
            start = self.v.count
            left = steps - self.steps
            # Equal blocks, as few as the limit allows.
            for _ in range(math.ceil(left / math.ceil(left / self._longest_block))):
                self.step()
            self._check_block(start)

    def stop(self, samples: np.ndarray, steps: int | np.ndarray) -> None:
        """End these samples; their operator products are skipped from here on."""
        if len(samples):
            self.running[samples] = False
            self.ends[samples] = steps
            self._valid[:, samples] = np.minimum(self._valid[:, samples], self.ends[samples] + 1)
            self._rows = torch.from_numpy(np.flatnonzero(self.running)).to(self._b.device)

    def _read_back(self) -> None:
        found = {(side, k): v for side in self.sides for k, v in side.readings().items()}
        keys = sorted(found, key=lambda key: key[1] not in PARTIAL_READINGS)
        parts = [found[key].flatten(1) for key in keys]
        if partial := sum(name in PARTIAL_READINGS for _, name in keys):
            parts[:partial] = [self.v.space.total(torch.cat(parts[:partial], 1))]
        joined = torch.cat([*parts, self._scale[:, None]], 1).cpu().to(self.v.coefficients)
        self._host_scale = joined[:, -1].real
        pieces = joined[:, :-1].split([found[key][0].numel() for key in keys], 1)
        host = {
            key: piece.reshape(found[key].shape) for key, piece in zip(keys, pieces, strict=True)
        }
        for side in self.sides:
            side.absorb({name: value for (owner, name), value in host.items() if owner is side})
        self._factors = None

    def _check_block(self, start: int) -> None:
        self._read_back()
        found = vectors_before_breakdown(self.sides, start, self.eps, self.method == "full")
        valid = np.where(self.running, found, np.minimum(self._valid, self.v.count))
        if (drift := worst_drift(self.sides, valid, self.running) / self.eps) > _DRIFT:
            for side in self.sides:
                side.track_gram()
            self._read_back()
        sound, lean = sound_vectors(self.sides, valid, self.running, start)
        if sound < self.v.count:
            self._repeat_from(sound)
        self._end_samples(valid)
        if self.v.space.length < self.v.space.dimension:
            # Across ranks an exact pass costs a second reduction, and a sketched one does not.
            if self.method == "short" and lean > _LEAN:
                self.method = "sketched"
        elif self.method == "short" and self.v.gram is not None:
            self._plan_next_block(lean, self.v.count - start)
        elif self.v.checksum is not None:
            # A pass in time is far cheaper than the Gram matrix that further drift would need.
            expected = drift * (drift / self._last_drift) ** 2
            self.is_renewing = self.is_renewing or max(expected, drift) > _DRIFT / 2
            self._last_drift = max(drift, _DRIFT / 100)
            for side in self.sides:
                side.renew = self.is_renewing
        for side, counts in zip(self.sides, self._valid, strict=True):
            # What follows a breakdown is normalized rounding error, which may overflow.
            for sample in np.flatnonzero(counts < side.count) if self.policy != "none" else ():
                side.basis.erase(sample, max(start, int(counts[sample])))

    def _plan_next_block(self, lean: float, length: int) -> None:
        """Lean grows geometrically from rounding level, so one block sizes the next."""
        growth = math.log(max(lean / self.eps, 2)) / max(length, 1)
        self._longest_block = min(
            int(math.log(_LEAN / self.eps) / growth), 2 * max(length, _SHORTEST_BLOCK)
        )
        if self._longest_block < _SHORTEST_BLOCK:
            self.method, self._longest_block = "sketched", _UNLIMITED
            return
        for side in self.sides:
            triangle = self._triangle(side, "gram")
            assert triangle is not None
            side.renew = True
            side.inverse_gram = torch.cholesky_inverse(triangle, upper=True).to(side.last)

    def _repeat_from(self, count: int) -> None:
        if self.method == "full" or self.policy == "none":
            raise FloatingPointError(
                f"the operator returned NaN or infinity at step {count}; check its values, "
                "or scale it if they are near the limits of the dtype"
            )
        for side in self.sides:
            side.truncate(count)
        self._alpha, self._longest_block = None, _UNLIMITED
        if self.method == "short":
            self.method = "sketched"
        else:
            self.orthonormalize()
            self.method = "full"

    def _end_samples(self, valid: np.ndarray) -> None:
        count = self.v.count
        valid = np.minimum(valid, count)
        if self.in_sketched_metric and count:
            resolved, distortion = vectors_resolved(self.sides, valid)
            self.distortion[self.running] = np.maximum(self.distortion, distortion)[self.running]
            failed = np.flatnonzero(self.running & (resolved < count))
            self.sketch_failed[failed] = True
            self._valid[:, failed] = resolved[failed]
            self.stop(failed, np.maximum(resolved[failed] - 1, 0))
        broken = np.flatnonzero(self.running & (valid[-1] < count))
        self._valid[:, broken] = valid[:, broken]
        self.stop(broken, valid[-1, broken])

    def _triangle(self, side: Side, name: str) -> Tensor | None:
        gram, counts = getattr(side, name), self._valid[self.sides.index(side)]
        return None if gram is None else cholesky_of(gram, torch.from_numpy(counts))[0]

    def _coefficients(self, side: Side) -> Tensor:
        """A side's triangular matrix without what lies beyond each sample's end."""
        counts = self._valid[self.sides.index(side)]
        if (counts >= side.count).all():
            return side.coefficients
        index = torch.arange(side.count, device="cpu")
        limit = torch.from_numpy(counts)[:, None, None]
        return torch.where(
            (index[:, None] < limit) & (index <= limit), side.coefficients, 0
        ).nan_to_num()

    def _in_bases(self, u: Tensor | None, v: Tensor | None) -> tuple[Tensor, Tensor, Tensor | None]:
        """The first column [β, 0, …], M and T after the bases are multiplied by u⁻¹ and v⁻¹."""
        joined = in_new_bases(self._coefficients(self.u), u, None)
        T = None if self.arnoldi else in_new_bases(self._coefficients(self.v), v, u)
        return joined[..., :1], in_new_bases(joined[..., 1:], None, v), T

    def factors(self) -> Factors:
        """The exact finish: the factorization in orthonormal bases, from the Gram matrices."""
        if self._factors is None:
            true_u, true_v = (self._triangle(side, "gram") for side in (self.u, self.v))
            u, v, conversions = true_u, true_v, []
            if self.in_sketched_metric:
                u, v = (self._triangle(side, "sketched_gram") for side in (self.u, self.v))
                unit = identity(self.v.count, self.v.coefficients).expand_as(self.v.coefficients)
                conversions = [in_new_bases(unit, true_u, u), in_new_bases(unit, true_v, v)]
            first, M, T = self._in_bases(u, v)
            beta = first[:, 0, 0].real * self._host_scale
            self._factors = Factors(M, T, beta, v, u, true_v, *conversions)
        return self._factors

    def orthonormalize(self) -> None:
        """Make the stored bases orthonormal, in place. ``factors`` describes the same spaces."""
        if self.v.gram is not None and self.v.count:
            triangles = {side: self._triangle(side, "gram") for side in self.sides}
            first, M, T = self._in_bases(triangles[self.u], triangles[self.v])
            self.u.coefficients = torch.cat([first, M], 2)
            if T is not None:
                self.v.coefficients = T
            for side, triangle in triangles.items():
                assert triangle is not None
                counts = self._valid[self.sides.index(side)]
                for sample in np.flatnonzero(counts < side.count):
                    side.basis.erase(sample, int(counts[sample]))
                inverse = triangular_inverse(triangle)
                side.basis.transform(inverse)
                if (metric := self._triangle(side, "sketched_gram")) is not None:
                    assert side.sketches is not None
                    side.sketched_gram = (metric @ inverse).mH @ (metric @ inverse)
                    side.sketches = inverse.mT.to(side.sketches) @ side.sketches[:, : side.count]
        for side in self.sides:
            side.gram = side.checksum = side.drift = None
        self._factors = None

    def recurrence(self) -> tuple[Tensor, Tensor]:
        """H and γ with K V = V H and γ v₁ = the start, where K is AᴴA, or A for Arnoldi.

        They refer to the vectors as stored.
        """
        first, M, T = self._in_bases(None, None)
        start = first[:, 0, 0] * self._host_scale
        return (M, start) if T is None else (T @ M, start * T[:, 0, 0])
