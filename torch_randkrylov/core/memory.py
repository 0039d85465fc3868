"""How much memory a device has left."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

import torch

_NOT_WORTH_CHECKING = 1 << 26
_OWN_GROUPS, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# For control groups of version 2 and 1: their folder, and the limit, the use and the cache.
_GROUP_FILES = {
    "": ("", "memory.max", "memory.current", "inactive_file"),
    "memory": ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
}


def describe(size: float) -> str:
    return f"{size / 1e9:.1f} GB" if size >= 1e9 else f"{size / 1e6:.3g} MB"


def _number_in(path: str | Path, label: str = "") -> int:
    text = Path(path).read_text()
    return int((text.partition(label)[2] if label else text).split()[0])


def _left_in_groups() -> Iterator[int]:
    """A container's limit is that of its control group, or of one above it."""
    with contextlib.suppress(OSError):
        for line in _OWN_GROUPS.read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if files := _GROUP_FILES.get(controllers):
                folder, limit, used, cached = files
                own = Path(name.lstrip("/"))
                for group in (_GROUPS / folder / each for each in (own, *own.parents)):
                    with contextlib.suppress(OSError, ValueError, IndexError):
                        # The page cache counts as used, but gives way.
                        spare = _number_in(group / "memory.stat", f"\n{cached} ")
                        yield _number_in(group / limit) - _number_in(group / used) + spare


def _left_under_ulimits() -> Iterator[int]:
    for limit, used in (("Max address space", "VmSize:"), ("Max data size", "VmData:")):
        with contextlib.suppress(OSError, ValueError, IndexError):
            yield _number_in("/proc/self/limits", limit) - 1024 * _number_in(
                "/proc/self/status", used
            )


def available_memory(device: torch.device) -> float:
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    limits = [float("inf"), *_left_in_groups(), *_left_under_ulimits()]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with contextlib.suppress(OSError, IndexError):
        limits.append(1024 * _number_in("/proc/meminfo", "MemAvailable:"))
    return max(min(limits), 0)


def require_room(size: float, device: torch.device, what: str, remedy: str) -> None:
    if size > _NOT_WORTH_CHECKING and size > (free := available_memory(device)):
        raise MemoryError(
            f"{what} needs up to {describe(size)}, but {describe(free)} is free on {device}; "
            + remedy
        )
