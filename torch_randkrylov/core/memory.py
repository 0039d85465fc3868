"""How much memory a device has left."""

import contextlib
import os
from pathlib import Path

import torch

_NOT_WORTH_CHECKING = 1 << 26


def describe(size: float) -> str:
    return f"{size / 1e9:.1f} GB" if size >= 1e9 else f"{size / 1e6:.3g} MB"


def available_memory(device: torch.device) -> float:
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    limits = [float("inf")]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with contextlib.suppress(OSError, IndexError):
        limits.append(
            1024 * int(Path("/proc/meminfo").read_text().split("MemAvailable:")[1].split()[0])
        )
    with contextlib.suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)


def require_room(size: float, device: torch.device, what: str, remedy: str) -> None:
    if size > _NOT_WORTH_CHECKING and size > (free := available_memory(device)):
        raise MemoryError(
            f"{what} needs up to {describe(size)}, but {describe(free)} is free on {device}; "
            + remedy
        )
