"""Runs the Numba kernels on torch's number of threads.

A projection is split by rays and its adjoint by slabs, so no two threads write to one place.
Plain threads are safe under fork and under concurrent calls at once, which of Numba's own
threading layers only the optional TBB is.
"""

import contextlib
import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import torch
from torch import Tensor

from . import kernels

# How many images one pass takes.
LANES = (1, 4, 8, 16)
# Slabs walked in one go: the pixels that a ray meets are still in cache for the next ray.
_BAND, _CONE_BAND = 256, 16
# Rays are taken in tiles of angles × detectors, which meet much the same pixels.
_TILE = (32, 16)
# Pieces of rays that are worth a thread's while, and few enough for Ctrl-C to be prompt.
_LEAST_TASK, _LONGEST_TASK = 1 << 19, 1 << 27


@functools.lru_cache(2)
def _in_tiles(angles: int, detectors: int) -> np.ndarray:
    rows, columns = (
        np.arange(n) // side for n, side in zip((angles, detectors), _TILE, strict=True)
    )
    return (rows[:, None] * detectors + columns).argsort(None, kind="stable")


def _in_threads(work: Callable[[Any], None], jobs: list[Any], threads: int) -> None:
    pool, started = ThreadPoolExecutor(threads), []
    try:
        # An executor refuses work once the main thread has ended. The caller then does the rest.
        with contextlib.suppress(RuntimeError):
            for job in jobs if threads > 1 else ():
                started.append(pool.submit(work, job))
        for each in started:
            each.result()
    finally:
        pool.shutdown(cancel_futures=True)
    for job in jobs[len(started) :]:
        work(job)


def _run(
    kernel: Any, band: int, walks: Tensor, planes: Tensor, data: Tensor, adjoint: bool, extra: Any
) -> None:
    side, table, values = planes.shape[1], walks.flatten(0, 1).numpy(), data.numpy()
    pieces = side * data.numel()
    threads = min(torch.get_num_threads(), pieces // _LEAST_TASK + 1)
    count = max(pieces // _LONGEST_TASK, 4 * threads if threads > 1 else 1)
    groups = np.array_split(_in_tiles(*walks.shape[:2]), count)
    bands = [(low, min(low + band, side)) for low in range(0, side, band)]
    # With more threads than bands, some back-project into planes of their own.
    copies = -(-threads // len(bands)) if adjoint else 1
    targets = [planes, *(torch.zeros_like(planes) for _ in range(copies - 1))]

    def work(job: tuple[Tensor, np.ndarray, list[tuple[int, int]]]) -> None:
        target, rays, slabs = job
        for low, high in slabs:
            kernel(table, target.numpy(), values, rays, low, high, adjoint, extra)

    if not adjoint:
        _in_threads(work, [(planes, rays, bands) for rays in groups], threads)
        return
    for start in range(0, count, copies):
        pairs = zip(targets, groups[start:], strict=False)
        _in_threads(work, [(*pair, [each]) for pair in pairs for each in bands], threads)
    for other in targets[1:]:
        planes += other


def slices(walks: Tensor, planes: Tensor, data: Tensor, adjoint: bool) -> None:
    _run(kernels.slices, _BAND, walks, planes, data, adjoint, (0,) * data.shape[1])


def cone(
    walks: Tensor, planes: Tensor, data: Tensor, adjoint: bool, heights: Tensor, lift: float
) -> None:
    _run(kernels.cone, _CONE_BAND, walks, planes, data, adjoint, (heights.numpy(), lift))
