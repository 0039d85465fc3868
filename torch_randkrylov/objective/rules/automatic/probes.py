"""The measure of white noise, from a second Krylov process that starts on random signs."""

import weakref
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import torch.nn.functional as F
from torch import Tensor, nn

from ....core.random import generator_for, random_signs
from ....krylov.orthogonalize.adaptive import Watched
from ....krylov.orthogonalize.classical import ShortRecurrence
from ....krylov.process import KrylovProcess, ProcessSettings
from ..base import Context
from .quadrature import Measure, measures_of

# A batched product rounds otherwise than a single one, so a solve that shares it is not bitwise
# that with a kept probe. Below this many unknowns the time saved is not worth that.
_SHARING_FROM = 128**2
_KEPT_PROBES, _KEPT_STEPS, _KEPT_BLOCKS = 4, 128, 64
# So many sums tell an operator; they may differ by the second many epsilons.
_FINGERPRINT, _ROUNDING = 64, 32

# After blocks that ended at these steps: the projected matrix, and where the process has ended.
Record = dict[tuple[int, ...], tuple[Tensor, np.ndarray]]


class _Kept(NamedTuple):
    settings: Hashable
    # Sums of Aᴴ of random signs, which tell of any change in the operator, the weights or the seed.
    sums: Tensor
    record: Record


_kept = weakref.WeakKeyDictionary[nn.Module, list[_Kept]]()
forget_probes = _kept.clear


def _record_of(operator: nn.Module, process: KrylovProcess) -> Record:
    v = process.V.last.flatten()
    settings = process.settings.policy, process.U.space.shape, len(v), v.dtype, v.device
    sums = F.pad(v, (0, -len(v) % _FINGERPRINT)).view(-1, _FINGERPRINT).sum(0).cpu()
    sums = sums.to(process.V.coefficients) * process.V.coefficients[0, 0, 0]
    # Not bit for bit, since a GPU adds in another order each time.
    rounding = _ROUNDING * process.eps * sums.norm()
    # The wrappers for weights are new in each solve, but what they wrap lives on.
    *_, innermost = operator.modules()
    earlier = _kept.get(innermost, [])
    alike = (e for e in earlier if e.settings == settings and (e.sums - sums).norm() <= rounding)
    found = next(alike, _Kept(settings, sums, {}))
    _kept[innermost] = [*(each for each in earlier if each is not found), found][-_KEPT_PROBES:]
    return found.record


class NoiseProbe:
    """It keeps its bases if the solve does: lost orthogonality would let rounding move λ.

    One row of ``support`` serves all samples. What it finds is kept for later solves.
    """

    def __init__(self, context: Context, support: Tensor | None) -> None:
        products, like, space = context.products, context.problem.b, context.products.codomain
        self.operator: nn.Module | None = context.problem.operator
        # Drawn whole, so that the probe does not depend on how the data is sharded.
        signs = random_signs((1, space.dimension), generator_for(context.seed))
        signs = signs[:, space.offset : space.offset + space.length].to(like)
        if support is not None:
            signs = signs * support
        self.start = signs if products.shared else signs.expand(len(like), -1)
        self.rows = len(self.start)
        self.process: KrylovProcess | None = None
        self.blocks: tuple[int, ...] = ()
        self.record: Record | None = None

    def companion(self, solve: KrylovProcess, steps: int) -> KrylovProcess | None:
        process, A = self._begun(solve), solve.products
        is_worth_it = A.shared and A.domain.dimension >= _SHARING_FROM
        if self.record is None or not is_worth_it or (*self.blocks, steps) in self.record:
            return None
        self._catch_up(process)
        return process

    def follow(self, solve: KrylovProcess) -> None:
        process, record = self._begun(solve), self.record
        self.blocks += (solve.steps,)
        if record is not None and (kept := record.get(self.blocks)):
            self.M, self.ends = kept
            return
        self._catch_up(process)
        self.M, self.ends = process.factors().M, process.stops.ends
        if record is not None and solve.steps <= _KEPT_STEPS and len(record) < _KEPT_BLOCKS:
            record[self.blocks] = self.M.clone(), self.ends.copy()

    def measures(self, steps: int, samples: np.ndarray) -> list[Measure]:
        rows = samples if len(self.M) > 1 else np.zeros_like(samples)
        found = {}
        for row in set(rows):
            k = min(steps, self.ends[row])
            (found[row],) = measures_of(self.M[row : row + 1, : k + 1, :k])
        return [found[row] for row in rows]

    def close(self) -> None:
        self.process = self.record = self.operator = None
        self.start = self.start.new_empty(0)

    def _begun(self, solve: KrylovProcess) -> KrylovProcess:
        if self.process is None:
            assert self.operator is not None
            stores_bases, recurrence = solve.settings.policy.stores_bases, solve.settings.recurrence
            settings = ProcessSettings(
                max_steps=solve.settings.max_steps,
                recurrence=recurrence,
                policy=Watched if stores_bases else ShortRecurrence,
                stores_image_basis=stores_bases,
            )
            self.process = KrylovProcess(solve.products, self.start, settings)
            # Arnoldi's first step does not see the operator, and ranks might not agree on a find.
            if self.rows == 1 and not (recurrence.has_one_basis or solve.V.space.is_sharded):
                self.process.advance(0)
                self.record = _record_of(self.operator, self.process)
        return self.process

    def _catch_up(self, process: KrylovProcess) -> None:
        """In the solve's own blocks, so that it does not matter which of them were kept."""
        for steps in self.blocks:
            process.advance(steps)
