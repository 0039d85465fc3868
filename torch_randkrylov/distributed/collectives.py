"""The few collectives that a sharded solve uses, with errors that say what happened."""

import contextlib
import re
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Optional

import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch import Tensor

# None is the default group. It is a text, since a torch without distributed has no such class.
Group = Optional["dist.ProcessGroup"]

# How Gloo and NCCL tell of a peer that is gone or late. Gloo has no error class for it.
_LOST_RANK = re.compile(
    r"connection (closed|reset|refused)|socket (unexpectedly )?closed|broken pipe|timed out|"
    r"timeout|remote process exited|communicator was aborted",
    re.I,
)
_for_cpu = weakref.WeakKeyDictionary[Any, Any]()


class RankError(RuntimeError):
    """Another rank met an error, died or did not answer in time.

    A sharded solve raises it on the ranks that have no error of their own.

    >>> issubclass(RankError, RuntimeError)
    True
    """


def rank_and_size(group: Group = None) -> tuple[int, int]:
    if not (dist.is_available() and dist.is_initialized()):
        raise RuntimeError(
            "torch.distributed is not initialized; start with torchrun and call init_process_group"
        )
    if (rank := dist.get_rank(group)) < 0:
        raise ValueError("this rank is not in the process group; call this on its members alone")
    return rank, dist.get_world_size(group)


def _run(collective: Callable[..., Any], *args: Any, **options: Any) -> None:
    try:
        collective(*args, **options)
    except RuntimeError as error:
        if not (isinstance(error, dist.DistNetworkError) or _LOST_RANK.search(str(error))):
            raise
        cause = re.sub(r"\[[^\]]*\] ?", "", str(error).splitlines()[0]).split(". ")[0]
        raise RankError(f"another rank has died or did not answer in time ({cause})") from error


def _real(tensor: Tensor) -> Tensor:
    return torch.view_as_real(tensor) if tensor.is_complex() else tensor


def reduced(partial: Tensor, group: Group, largest: bool = False) -> Tensor:
    total = partial.resolve_conj().clone(memory_format=torch.contiguous_format)
    _run(
        dist.all_reduce,
        _real(total),
        dist.ReduceOp.MAX if largest else dist.ReduceOp.SUM,
        group=group,
    )
    return total


def gathered(part: Tensor, lengths: Sequence[int], group: Group) -> Tensor:
    """Join the ranks' parts along the last dimension."""
    # Gloo wants equal sizes.
    padded = F.pad(part, (0, max(lengths) - part.shape[-1])).resolve_conj().contiguous()
    parts = [torch.empty_like(padded) for _ in lengths]
    _run(dist.all_gather, [_real(each) for each in parts], _real(padded), group=group)
    return torch.cat([each[..., :n] for each, n in zip(parts, lengths, strict=True)], -1)


def collected(thing: Any, group: Group) -> list[Any]:
    """Every rank's object on the group's first rank, and an empty list on the others."""
    rank, size = rank_and_size(group)
    things = [None] * size if rank == 0 else None
    _run(dist.gather_object, thing, things, group=group, group_dst=0)
    return things or []


def _device_types(group: Group) -> list[str]:
    # get_backend says "undefined" after a bare init_process_group(); this lists what it set up.
    return [pair.partition(":")[0] for pair in dist.get_backend_config(group).split(",")]


def group_for(group: Group, device: torch.device) -> Any:
    """``group``, or the same ranks under Gloo if it cannot carry data on the CPU.

    A bare ``init_process_group()`` on a machine with GPUs sets up NCCL alone.
    """
    size = rank_and_size(group)[1]
    if device.type != "cpu" or "cpu" in _device_types(group):
        return group
    if (group := group or dist.group.WORLD) not in _for_cpu:
        _for_cpu[group] = dist.new_group(
            dist.get_process_group_ranks(group),
            backend="gloo",
            use_local_synchronization=size < dist.get_world_size(),
        )
    return _for_cpu[group]


def message_device(group: Group, data_device: torch.device | None) -> torch.device:
    """Where small control messages must lie: on the host if the group can, else with the data."""
    kinds = _device_types(group)
    if "cpu" in kinds:
        return torch.device("cpu")
    if data_device is not None and data_device.type in kinds:
        return data_device
    return torch.device(kinds[0])


def exchanged(text: str, group: Group = None, device: torch.device | None = None) -> list[str]:
    """Every rank's text. ``device`` is that of this rank's data."""
    size, device = rank_and_size(group)[1], message_device(group, device)
    own = list(text.encode(errors="replace"))
    lengths = gathered(torch.tensor([len(own)], device=device), [1] * size, group).tolist()
    if not any(lengths):
        return [""] * size
    joined = gathered(torch.tensor(own, dtype=torch.uint8, device=device), lengths, group).cpu()
    return [bytes(part.tolist()).decode() for part in joined.split(lengths)]


@contextlib.contextmanager
def all_or_none(group: Group = None, device: torch.device | None = None) -> Iterator[None]:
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
