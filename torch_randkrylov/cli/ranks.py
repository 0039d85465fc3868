"""The device, and under torchrun the other ranks, as the commands see them."""

import contextlib
import datetime
import os
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from .. import distributed
from ..distributed.collectives import all_or_none, gathered
from ..distributed.sharding import even_lengths
from ..operators.base import LinearOperator
from ..solver.result import Result
from ..solver.solve import solve


class Ranks:
    """With one process every method is the plain, unsharded thing."""

    def __init__(self, device: str, timeout: float) -> None:
        if device == "cuda" and not torch.cuda.is_available():
            raise ValueError("--device cuda: PyTorch finds no CUDA device here; use --device cpu")
        self.device = torch.device("cpu")
        if device != "cpu" and torch.cuda.is_available():
            self.device = torch.device("cuda", int(os.environ.get("LOCAL_RANK", 0)))
            torch.cuda.set_device(self.device)
        self.are_several = "RANK" in os.environ and int(os.environ.get("WORLD_SIZE", 1)) > 1
        if self.are_several:
            backend = "nccl" if self.device.type == "cuda" else "gloo"
            dist.init_process_group(backend, timeout=datetime.timedelta(seconds=timeout))
        self.is_first = not self.are_several or dist.get_rank() == 0

    def own(self, rows: int) -> slice:
        return distributed.own_rows(rows) if self.are_several else slice(0, rows)

    def whole(self, part: Tensor, rows: int) -> Tensor:
        if not self.are_several:
            return part
        return gathered(part, even_lengths(rows, dist.get_world_size()), None)

    def together(self) -> contextlib.AbstractContextManager[None]:
        """Work that fails on every rank if it fails on one."""
        return all_or_none() if self.are_several else contextlib.nullcontext()

    def solve(self, A: LinearOperator, b: Tensor, **options: Any) -> Result:
        return distributed.solve(A, b, **options) if self.are_several else solve(A, b, **options)

    def close(self) -> None:
        if self.are_several:
            dist.destroy_process_group()
