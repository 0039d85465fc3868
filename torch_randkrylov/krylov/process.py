"""Runs a recurrence a block of steps at a time, and has the host check each block."""

import collections
import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ..core.spaces import Space
from ..core.stops import StopReason, Stops
from ..operators.products import Products
from ..operators.sketches.selection import SketchSource, sketch_sources
from . import finish, inspection
from .factors import Factors
from .golub_kahan import GolubKahan
from .orthogonalize.base import Block, Orthogonalizer
from .orthogonalize.classical import ShortRecurrence
from .readings import Checksum, Lengths, Reading, read_back
from .recurrence import Recurrence
from .side import Side

DEFAULT_SKETCHES = sketch_sources("auto", None, 0)


@dataclass(frozen=True, kw_only=True)
class ProcessSettings:
    max_steps: int
    recurrence: type[Recurrence] = GolubKahan
    policy: type[Orthogonalizer] = ShortRecurrence
    # Take norms through the sketches, as the paper does, in place of the exact finish.
    in_sketched_metric: bool = False
    sketches: tuple[SketchSource, SketchSource] = DEFAULT_SKETCHES
    stores_image_basis: bool = True


class Stage(NamedTuple):
    """An orthogonalizer, its steps that stand, and those that had to be repeated."""

    name: str
    steps: int
    repeated: int


class KrylovProcess:
    """The steps of a block run on the device without a read-back, and the host then checks them.

    Steps that have degraded the basis are repeated with a stronger orthogonalizer, so a bad
    sketch costs time and not accuracy.
    """

    def __init__(self, products: Products, b: Tensor, settings: ProcessSettings) -> None:
        self.products, self.settings = products, settings
        self.eps, self.stops = torch.finfo(b.dtype).eps, Stops(len(b))

        def side(space: Space, source: SketchSource, is_stored: bool) -> Side:
            draw = functools.partial(source.build, space, settings.max_steps, b.device)
            return Side(space, b, settings.max_steps + 1 if is_stored else None, draw, self.stops)

        U = V = side(products.domain, settings.sketches[1], settings.stores_image_basis)
        if not settings.recurrence.has_one_basis:
            U = side(products.codomain, settings.sketches[0], settings.policy.stores_bases)
        self.recurrence = settings.recurrence(products, U, V, b)
        self.U, self.V, self.sides = U, V, self.recurrence.sides
        for each in self.sides if settings.in_sketched_metric else ():
            each.track_sketched_gram()
        self.stage = settings.policy().begin(self.sides)
        # In the sketched metric: the most that the sketch has changed a new direction's length.
        self.worst_stretch = np.ones(len(b))
        self._stages_taken: list[type[Orthogonalizer]] = []
        # For each stage, in the order in which they ran.
        self._repeated: collections.Counter[str] = collections.Counter()
        self._factors: Factors | None = None
        self._checked = 0

    @property
    def steps(self) -> int:
        return self.V.count - 1

    def step(self, rows: Tensor | None = None) -> None:
        self.recurrence.step(self.stage, rows)
        self._stages_taken.append(type(self.stage))

    def advance(self, steps: int, companion: "KrylovProcess | None" = None) -> None:
        """Go on until ``steps`` checked steps stand, or no sample is running.

        A ``companion`` on the same operator comes along in the same products, while it is level.
        """
        while self.steps < steps and (running := self.stops.running).any():
            start, left, rows = self.V.count, steps - self.steps, None
            if not running.all():
                rows = torch.from_numpy(np.flatnonzero(running)).to(self.V.last.device)
            self._repeated.setdefault(self.stage.name, 0)
            # Equal blocks, as few as the limit allows.
            for _ in range(math.ceil(left / math.ceil(left / self.stage.longest_block))):
                if companion and companion.V.count == self.V.count and companion.stops.running[0]:
                    self._step_with(companion, rows)
                else:
                    self.step(rows)
            self._check_block(start)
            if companion and companion._checked < companion.V.count:
                companion._check_block(companion._checked)

    def factors(self) -> Factors:
        self._factors = self._factors or finish.factors_of(self.sides, self._scale)
        return self._factors

    def measure_true_norms(self, sides: list[Side] | None = None) -> None:
        """Make ``factors`` lead to the true metric too, which sketched steps may have put off."""
        waiting = [side for side in sides or self.sides if isinstance(side.watch, Lengths)]
        for side in waiting:
            side.track_gram()
        if waiting:
            self._read_back(waiting)

    def orthonormalize(self) -> tuple[Tensor, Tensor]:
        """Make the stored bases orthonormal, and return their ``finish.stored_recurrence``."""
        self.measure_true_norms()
        # The steps bear a basis that is a thousand epsilons from orthonormal. In single precision
        # the prior's gradient does not, since it is a difference that can cancel to a thousandth.
        is_single = self.eps > torch.finfo(torch.float64).eps
        if is_single and self.stage.amplifies_rounding and isinstance(self.V.watch, Checksum):
            for side in self.sides:
                side.track_gram()
            self._read_back(self.sides)
        finish.orthonormalize(self.sides)
        self._factors = None
        return finish.stored_recurrence(self.sides, self._scale)

    def distortion(self, steps: int) -> Tensor | None:
        """The sketches' distortion of the first ``steps`` vectors, if they have been sketched."""
        if not self.V.sketches.count:
            return None
        self.measure_true_norms()
        found = (inspection.stretches(side, steps) for side in self.sides)
        return torch.stack([most.maximum(1 / least) for least, most in found]).amax(0)

    def condition(self, steps: int) -> Tensor | None:
        """Of the first vectors of V; where the pass is deferred, of the paper's V = WR⁻¹."""
        self.measure_true_norms([self.V])
        if steps and self._defers(type(self.stage)):
            least, most = inspection.stretches(self.V, steps)
            return most / least
        return self.factors().condition(steps) if self.stage.stores_bases else None

    def sketched_steps(self) -> np.ndarray:
        are_sketched = (
            stage.is_sketched or self._defers(stage) for stage in self._stages_taken[1:]
        )
        counts = np.cumsum([0, *are_sketched])
        return counts[self.stops.steps_at(len(counts) - 1)]

    def stages(self) -> tuple[Stage, ...]:
        last = self.stops.steps_at(self.steps).max()
        kept = collections.Counter(stage.name for stage in self._stages_taken[1 : last + 1])
        found = (Stage(name, kept[name], repeated) for name, repeated in self._repeated.items())
        return tuple(stage for stage in found if stage.steps or stage.repeated)

    def _defers(self, stage: type[Orthogonalizer]) -> bool:
        """Are this stage's vectors sketched after each block, in place of one by one?"""
        return self.settings.policy.is_sketched and stage.may_sketch and not stage.is_sketched

    def _step_with(self, other: "KrylovProcess", rows: Tensor | None) -> None:
        """``other`` has one row, which joins this batch as its last."""
        own, joined, A = self.recurrence, other.recurrence, self.products
        assert isinstance(own, GolubKahan) and isinstance(joined, GolubKahan)
        rows = None if rows is None else F.pad(rows, (0, 1), value=len(self.V.last))
        u = A.forward(torch.cat([self.V.last, other.V.last]), rows).contiguous()
        own.extend_U(self.stage, u[:-1])
        joined.extend_U(other.stage, u[-1:])
        v = A.adjoint(torch.cat([self.U.last, other.U.last]), rows).contiguous()
        own.extend_V(self.stage, v[:-1])
        joined.extend_V(other.stage, v[-1:])
        for process in (self, other):
            process._stages_taken.append(type(process.stage))

    def _read_back(self, sides: list[Side]) -> None:
        def keep_scale(scale: Tensor) -> None:
            self._scale = scale[:, 0].real

        readings = [reading for side in sides for reading in side.readings()]
        readings.append(Reading(self.recurrence.scale[:, None], keep_scale))
        read_back(readings, self.V.space, self.V.coefficients.dtype)
        self._factors = None

    def _check_block(self, start: int) -> None:
        sides, running, count = self.sides, self.stops.running, self.V.count
        for side in sides if self._defers(type(self.stage)) else ():
            side.sketches.catch_up()
        self._read_back(sides)
        found = inspection.vectors_before_breakdown(
            sides, start, self.eps, self.stage.is_orthogonal_to_rounding
        )
        valid = np.where(running, found, np.minimum([side.usable for side in sides], count))
        deviation = inspection.worst_deviation(sides, valid, running)
        if self.stage.needs_gram(deviation, self.eps):
            for side in sides:
                side.track_gram()
            self._read_back(sides)
        good, loss = inspection.vectors_before_degrading(sides, valid, running, start)
        if good < count:
            self._repeat_from(good)
        self._end_samples(np.minimum(valid, self.V.count))
        if good == count:
            self.stage = self.stage.after(Block(sides, count - start, self.eps, deviation, loss))
        for side in sides if self.stage.stores_bases else ():
            side.erase_unusable(start)
        self._checked = self.V.count

    def _repeat_from(self, count: int) -> None:
        self.measure_true_norms()
        if (stronger := self.stage.fallback()) is None:
            raise FloatingPointError(
                f"the operator returned NaN or infinity at step {count}; check its values, "
                "or scale it if they are near the limits of the dtype"
            )
        self._repeated.update(stage.name for stage in self._stages_taken[max(count, 1) :])
        del self._stages_taken[count:]
        self.recurrence.truncate(count)
        self.stage = stronger.begin(self.sides)

    def _end_samples(self, valid: np.ndarray) -> None:
        """``valid`` counts, for each side and sample, the vectors before a breakdown."""
        count, stops = self.V.count, self.stops
        if self.settings.in_sketched_metric and count:
            resolved, stretch = inspection.vectors_resolved(self.sides, valid)
            np.maximum(self.worst_stretch, stretch, out=self.worst_stretch, where=stops.running)
            failed = np.flatnonzero(stops.running & (resolved < count))
            for side in self.sides:
                side.unbroken[failed] = resolved[failed]
            stops.stop(failed, np.maximum(resolved[failed] - 1, 0), StopReason.SKETCH_FAILED)
        broken = np.flatnonzero(stops.running & (valid[-1] < count))
        for side, counts in zip(self.sides, valid, strict=True):
            side.unbroken[broken] = counts[broken]
        stops.stop(broken, valid[-1, broken], StopReason.EXACT)
        stops.stop(broken[valid[-1, broken] == 0], 0, StopReason.ZERO_DATA)
