"""Interleaved timing, peak memory and tables."""

import contextlib
import ctypes
import gc
import math
import statistics
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import skimage.color
import skimage.data
import skimage.transform
import torch
from torch import Tensor

from torch_randkrylov.imaging.problems import relative_error

Work = Callable[[], Any]
_GLANCE, _MOST_GLANCES = 0.01, 50


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        cells = (
            f"{cell:#.3g}".rstrip(".") if isinstance(cell, float) else str(cell) for cell in row
        )
        print(f"| {' | '.join(cells)} |", flush=True)


def photograph(name: str, size: int) -> Tensor:
    image = skimage.img_as_float(getattr(skimage.data, name)())
    image = skimage.color.rgb2gray(image) if image.ndim == 3 else image
    side = min(image.shape)
    return torch.from_numpy(skimage.transform.resize(image[:side, :side], (size, size))).float()


def resident(field: str) -> int:
    return 1024 * int(Path("/proc/self/status").read_text().split(f"{field}:")[1].split()[0])


def reset_peak() -> int | None:
    """Give freed memory back, restart the process's peak and return its size now; Linux only."""
    gc.collect()
    with contextlib.suppress(OSError, AttributeError):
        ctypes.CDLL(None).malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")
        return resident("VmRSS")
    return None


def _is_busy() -> bool:
    used = time.process_time()
    time.sleep(_GLANCE)
    return time.process_time() - used > _GLANCE / 2


@dataclass(frozen=True)
class Bench:
    device: torch.device
    repeats: int
    quick: bool

    @property
    def is_cuda(self) -> bool:
        return self.device.type == "cuda"

    def size(self, full: int) -> int:
        return max(20, full // 16) if self.quick else full

    def seconds(self, work: Work) -> tuple[float, Any]:
        # NumPy's threads spin for a while after their work, which would slow the next entry.
        for _ in range(0 if self.quick else _MOST_GLANCES):
            if not _is_busy():
                break
        start = time.perf_counter()
        result = work()
        if self.is_cuda:
            torch.cuda.synchronize()
        return time.perf_counter() - start, result

    def race(
        self, entries: Mapping[str, Work], repeats: int | None = None
    ) -> dict[str, tuple[float, Any]]:
        """Each entry's median time and its result. Entries take turns, so drift hits all alike."""
        rounds = [
            {name: self.seconds(work) for name, work in entries.items()}
            for _ in range(
                min(repeats or self.repeats, self.repeats)
                if self.quick
                else repeats or self.repeats
            )
        ]
        return {
            name: (statistics.median(r[name][0] for r in rounds), rounds[-1][name][1])
            for name in entries
        }

    def compare(
        self, title: str, entries: Mapping[str, Work], truth: Tensor, repeats: int | None = None
    ) -> None:
        """A table of times relative to the first entry's, with each result's error."""
        found = self.race(entries, repeats)
        ours = next(iter(found.values()))[0]

        def error(x: Any) -> str:
            if x is None:
                return ""
            first = torch.as_tensor(x).to(truth).reshape(-1, *truth.shape)[0]
            return f"{relative_error(first, truth):.4f}"

        rows = [(name, seconds, seconds / ours, error(x)) for name, (seconds, x) in found.items()]
        table(title, ["solver", "seconds", "÷ first row", "error"], rows)

    def peak_megabytes(self, work: Work) -> float:
        """How far memory rises above its level before ``work``."""
        if self.is_cuda:
            torch.cuda.reset_peak_memory_stats()
            before = torch.cuda.memory_allocated()
            work()
            return (torch.cuda.max_memory_allocated() - before) / 1e6
        level = reset_peak()
        work()
        return math.nan if level is None else (resident("VmHWM") - level) / 1e6
