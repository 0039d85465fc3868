"""The few collectives that a sharded solve uses, with errors that say what happened."""

import contextlib
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch import Tensor

_MESSAGE_BYTES = 1024
# How Gloo and NCCL tell of a peer that is gone or late. Gloo has no error class for it.
_LOST_RANK = re.compile(
    r"connection (closed|reset|refused)|socket (unexpectedly )?closed|broken pipe|timed out|"
    r"timeout|remote process exited|communicator was aborted",
    re.I,
)


class RankError(RuntimeError):
    """Another rank met an error, died or did not answer in time."""


def rank_and_size(group: Any = None) -> tuple[int, int]:
    if not (dist.is_available() and dist.is_initialized()):
        raise RuntimeError(
            "torch.distributed is not initialized; start with torchrun and call init_process_group"
        )
    return dist.get_rank(group), dist.get_world_size(group)


def _run(collective: Callable[..., Any], *args: Any, group: Any) -> None:
    try:
        collective(*args, group=group)
    except RuntimeError as error:
        if not (isinstance(error, dist.DistNetworkError) or _LOST_RANK.search(str(error))):
            raise
        cause = re.sub(r"\[[^\]]*\] ?", "", str(error).splitlines()[0]).split(". ")[0]
        raise RankError(f"another rank has died or did not answer in time ({cause})") from error


def _real(tensor: Tensor) -> Tensor:
    return torch.view_as_real(tensor) if tensor.is_complex() else tensor


def reduced(partial: Tensor, group: Any, largest: bool = False) -> Tensor:
    total = partial.resolve_conj().clone(memory_format=torch.contiguous_format)
    _run(
        dist.all_reduce,
        _real(total),
        dist.ReduceOp.MAX if largest else dist.ReduceOp.SUM,
        group=group,
    )
    return total


def gathered(part: Tensor, lengths: Sequence[int], group: Any) -> Tensor:
    """Join the ranks' parts along the last dimension."""
    # Gloo wants equal sizes.
    padded = F.pad(part, (0, max(lengths) - part.shape[-1])).resolve_conj().contiguous()
    parts = [torch.empty_like(padded) for _ in lengths]
    _run(dist.all_gather, [_real(each) for each in parts], _real(padded), group=group)
    return torch.cat([each[..., :n] for each, n in zip(parts, lengths, strict=True)], -1)


def collected(thing: Any, group: Any) -> list[Any]:
    """Every rank's object on rank 0, and an empty list on the others."""
    rank, size = rank_and_size(group)
    things = [None] * size if rank == 0 else None
    _run(dist.gather_object, thing, things, 0, group=group)
    return things or []


def message_device(group: Any, data_device: torch.device | None) -> torch.device:
    """Where small control messages must lie: on the host if the group can, else with the data."""
    # get_backend says "undefined" after a bare init_process_group(); this lists what it set up.
    kinds = [pair.partition(":")[0] for pair in dist.get_backend_config(group).split(",")]
    if "cpu" in kinds:
        return torch.device("cpu")
    if data_device is not None and data_device.type in kinds:
        return data_device
    return torch.device(kinds[0])


def exchanged(text: str, group: Any = None, device: torch.device | None = None) -> list[str]:
    """Every rank's short text. ``device`` is that of this rank's data."""
    size = rank_and_size(group)[1]
    encoded = text.encode(errors="replace")[:_MESSAGE_BYTES].ljust(_MESSAGE_BYTES, b"\0")
    message = torch.tensor(list(encoded), dtype=torch.uint8, device=message_device(group, device))
    rows = gathered(message, [_MESSAGE_BYTES] * size, group).view(size, -1).tolist()
    return [bytes(row).rstrip(b"\0").decode(errors="ignore") for row in rows]


@contextlib.contextmanager
def all_or_none(group: Any = None, device: torch.device | None = None) -> Iterator[None]:
    """Run work that has no collective in it; if it fails on one rank, it raises on all.

    Such an error is marked ``reached_all_ranks``: the ranks are still in step after it.
    """
    try:
        yield
    except Exception as error:
        exchanged(str(error) or type(error).__name__, group, device)
        vars(error)["reached_all_ranks"] = True
        raise
    for rank, message in enumerate(exchanged("", group, device)):
        if message:
            failure = RankError(f"rank {rank}: {message}")
            vars(failure)["reached_all_ranks"] = True
            raise failure
