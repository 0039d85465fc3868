"""Memory, collectives and time of a sharded solve, in real processes on loopback."""

import json
import os
import socket
import statistics
import subprocess
import sys
import time
from typing import Any
from unittest import mock

import torch
import torch.distributed as dist

import torch_randkrylov as rk
from torch_randkrylov.core.modules import tensors_of
from torch_randkrylov.imaging.problems import layered_earth
from torch_randkrylov.operators.geometry import seismic_rays

from .measure import Bench, reset_peak, resident, table

POLICIES = ("adaptive", "sketched", "full", "none")
STEPS = 100


def _on_each_rank(size: int, repeats: int) -> dict[str, Any]:
    rk.solve(torch.eye(3), torch.ones(3))
    rays, level = seismic_rays(size, size, 2 * size), reset_peak() or 0
    A = rk.distributed.shard_rays(size, rays.starts, rays.ends)
    b = A(layered_earth(size))
    b += (
        0.04
        * b.mean()
        * torch.randn(b.shape, generator=torch.Generator().manual_seed(dist.get_rank()))
    )
    built = reset_peak() or 0
    solve = rk.distributed.solve if dist.get_world_size() > 1 else rk.solve
    found: dict[str, Any] = {}
    for policy in POLICIES:
        options = {"lam": 30.0, "max_iter": STEPS, "tol": 0, "orthogonalize": policy}
        with mock.patch.object(dist, "all_reduce", wraps=dist.all_reduce) as spy:
            solve(A, b, **options)
            sizes = [
                c.args[0].nbytes for c in spy.call_args_list if c.args[0].shape != (1, size**2)
            ]
        spy.reset_mock()
        times = []
        for _ in range(repeats):
            start = time.perf_counter()
            solve(A, b, **options)
            times.append(time.perf_counter() - start)
        found[policy] = [statistics.median(times), len(sizes) / STEPS, sum(sizes) / STEPS]
    before = reset_peak() or 0
    solve(A, b, lam=30.0, max_iter=STEPS, tol=0)
    sizes = [sum(t.nbytes for t in tensors_of(A)), built - level, resident("VmHWM") - before]
    largest = torch.tensor(sizes)
    dist.all_reduce(largest, dist.ReduceOp.MAX)
    return found | {"memory": (largest / 1e6).tolist()}


def _launch(ranks: int, size: int, repeats: int) -> dict[str, Any]:
    with socket.socket() as spare:
        spare.bind(("127.0.0.1", 0))
        port = spare.getsockname()[1]
    loopback = next(name for _, name in socket.if_nameindex() if name.startswith("lo"))
    command = [sys.executable, "-m", "torch.distributed.run", f"--nproc-per-node={ranks}"]
    command += [
        "--master-addr=127.0.0.1",
        f"--master-port={port}",
        "-m",
        __name__,
        str(size),
        str(repeats),
    ]
    environment = os.environ | {"GLOO_SOCKET_IFNAME": loopback, "OMP_NUM_THREADS": "1"}
    return json.loads(
        subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True).stdout
    )


def sharded(bench: Bench) -> None:
    size = bench.size(256)
    one, two = (_launch(ranks, size, min(bench.repeats, 3)) for ranks in (1, 2))
    rows = [(f'`"{p}"`', two[p][1], round(two[p][2]), one[p][0], two[p][0]) for p in POLICIES]
    header = [
        "policy",
        "all-reduces per step",
        "their bytes per step",
        "seconds, 1 rank",
        "seconds, 2 ranks",
    ]
    table(f"Seismic {size}², {STEPS} steps, Gloo on the CPU, one thread per rank", header, rows)
    names = ["operator's tensors", "resident after building it", "a solve's peak above that"]
    rows = [
        (name, round(a), round(b), b / a)
        for name, a, b in zip(names, one["memory"], two["memory"], strict=True)
    ]
    table("Memory of the largest rank", ["MB", "1 rank", "2 ranks", "ratio"], rows)


if __name__ == "__main__":
    dist.init_process_group("gloo")
    report = _on_each_rank(*map(int, sys.argv[1:]))
    if dist.get_rank() == 0:
        print(json.dumps(report))
    dist.destroy_process_group()
