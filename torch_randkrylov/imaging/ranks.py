"""The device, and under torchrun the other ranks, as the tasks see them."""

import contextlib
import datetime
import os
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from .. import distributed
from ..distributed.collectives import all_or_none, collected, exchanged, gathered, rank_and_size
from ..distributed.sharding import even_lengths
from ..operators.base import LinearOperator
from ..solver.result import Result
from ..solver.solve import solve

T = TypeVar("T")

# Seconds to wait for a rank that works alone, on slices or on a scan's files. One that dies is
# noticed at once all the same.
_PATIENCE = 24 * 3600


class Ranks:
    """With one process every method is the plain, unsharded thing.

    Without a ``timeout`` it is one process, even under torchrun.
    """

    def __init__(self, device: torch.device, timeout: float = 0.0) -> None:
        self.device, world = device, int(os.environ.get("WORLD_SIZE", 1))
        self.are_several = timeout > 0 and "RANK" in os.environ and world > 1
        if self.are_several:
            backend = "nccl" if self.device.type == "cuda" else "gloo"
            dist.init_process_group(backend, timeout=datetime.timedelta(seconds=timeout))
        self.rank, self.count = rank_and_size() if self.are_several else (0, 1)
        self.is_first = self.rank == 0
        patience = datetime.timedelta(seconds=max(timeout, _PATIENCE))
        self._patient: Any = (
            dist.new_group(timeout=patience, backend="gloo") if self.are_several else None
        )

    def own(self, rows: int) -> slice:
        return distributed.own_rows(rows) if self.are_several else slice(0, rows)

    def whole(self, part: Tensor, rows: int) -> Tensor:
        if not self.are_several:
            return part
        return gathered(part, even_lengths(rows, self.count), None)

    def together(self, patiently: bool = False) -> contextlib.AbstractContextManager[None]:
        """Work that fails on every rank if it fails on one."""
        if not self.are_several:
            return contextlib.nullcontext()
        return all_or_none(self._patient if patiently else None, self.device)

    def from_first(self, number: float) -> float:
        return float(exchanged(repr(number), self._patient)[0]) if self.are_several else number

    def to_first(self, thing: T) -> list[T]:
        """On the first rank the things of all, in order, and on the others none."""
        return collected(thing, self._patient) if self.are_several else [thing]

    def solve(self, A: LinearOperator, b: Tensor, **options: Any) -> Result:
        return distributed.solve(A, b, **options) if self.are_several else solve(A, b, **options)

    def close(self) -> None:
        if self.are_several:
            dist.destroy_process_group()
