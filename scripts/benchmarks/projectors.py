"""The projector beside ASTRA's and deepinv's, and the command at a scanner's size."""

import functools
import importlib.util
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import deepinv
import numpy as np
import scipy.ndimage
import skimage.data
import skimage.transform
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torch_randkrylov as rk
from torch_randkrylov.imaging.problems import add_noise, relative_error
from torch_randkrylov.operators.projection import paths

from .measure import Bench, Work, table

_STACK, _IN_A_ROW = 16, 5


def _pair(bench: Bench, A: rk.LinearOperator, slices: int = 1) -> Work:
    A, x = A.to(bench.device), torch.rand(slices, *A.in_shape, device=bench.device)
    # Compiling the kernels is not part of a product.
    A.adjoint(A(x))
    return lambda: A.adjoint(A(x))


def _astra_pair(kind: str, size: int, *geometry: Any) -> dict[str, Work]:
    """Empty where ASTRA is not installed."""
    if importlib.util.find_spec("astra") is None:
        return {}
    import astra

    parts = astra.create_proj_geom(*geometry), astra.create_vol_geom(size, size)
    A = astra.OpTomo(astra.create_projector(kind, *parts))
    x = np.random.default_rng(0).random((size, size), np.float32)
    return {f"ASTRA `{kind}`": lambda: A.BP(A.FP(x))}


def _deepinv_pair(bench: Bench, size: int, angles: np.ndarray) -> Work:
    physics = deepinv.physics.Tomography(
        torch.tensor(angles).float(), size, normalize=False, parallel_computation=False
    ).to(bench.device)
    x = torch.rand(1, 1, size, size, device=bench.device)
    return lambda: physics.A_adjoint(physics.A(x))


def _race(bench: Bench, title: str, A: rk.LinearOperator, peers: dict[str, Work]) -> None:
    stack = f"`Projector`, per slice of {_STACK}"
    entries = {"`Projector`": _pair(bench, A), stack: _pair(bench, A, _STACK), **peers}
    times = {name: seconds for name, (seconds, _) in bench.race(entries, 3).items()}
    times[stack] /= _STACK
    rows = [(name, t, t / times["`Projector`"], t / times[stack]) for name, t in times.items()]
    table(title, ["projector", "seconds", "÷ first row", "÷ second row"], rows)


def products(bench: Bench) -> None:
    size, count = bench.size(512), bench.size(720)
    detectors, angles = int(np.ceil(size * 2**0.5)), np.arange(count) * 180 / count
    shape = f"{size}², {count} angles, {detectors} detectors"
    peers = {
        **_astra_pair("line", size, "parallel", 1.0, detectors, np.radians(angles)),
        "deepinv `Tomography`": _deepinv_pair(bench, size, angles),
    }
    parallel = rk.Projector.parallel_beam(size, angles, detectors)
    _race(bench, f"Parallel beam, {shape}", parallel, peers)
    fan: dict[str, Any] = {"source_distance": 2 * size, "detector_distance": size, "spacing": 1.5}
    geometry = "fanflat", 1.5, detectors, np.radians(2 * angles), 2 * size, size
    peers = _astra_pair("line_fanflat", size, *geometry)
    _race(
        bench,
        f"Fan beam, {shape}",
        rk.Projector.fan_beam(size, 2 * angles, detectors, **fan),
        peers,
    )
    side = size // 2
    cone = rk.Projector.cone_beam(side, 2 * angles[::2], side, **fan)
    seconds = bench.race({"": _pair(bench, cone)}, 1)[""][0]
    print(f"\nCone beam, {side}³ from {len(angles[::2])} views of {side}²: {seconds:.3g} s.")


def fourier(bench: Bench) -> None:
    rows = []
    for size, count in [(bench.size(n), bench.size(m)) for n, m in ((512, 720), (1024, 750))]:
        build = functools.partial(rk.Projector.parallel_beam, size, np.arange(count) * 180 / count)
        exact, quick = (build(size, model=model) for model in ("exact", "fourier"))
        pairs = {"exact": _pair(bench, exact), "fourier": _pair(bench, quick)}
        # Several in a row, as in a solve.
        runs = {name: lambda f=f: [f() for _ in range(_IN_A_ROW)] for name, f in pairs.items()}
        slow, fast = (seconds / _IN_A_ROW for seconds, _ in bench.race(runs, 5).values())
        phantom = _phantom(size).to(bench.device)
        smooth = torch.from_numpy(scipy.ndimage.gaussian_filter(phantom.cpu(), 2)).to(phantom)
        apart = [relative_error(quick(x), exact(x)) for x in (smooth, phantom)]
        rows.append((f"{size}² × {count}", fast, slow / fast, *apart))
    header = ["scan", "seconds", "exact ÷ that", "difference, smoothed", "difference, sharp"]
    table("A pair of products by the Fourier projector, and Shepp-Logan's sinogram", header, rows)


class _Counter(TorchDispatchMode):
    """Views count too, though they launch nothing."""

    count = 0

    def __torch_dispatch__(self, operation: Any, types: Any, args: Any, kwargs: Any = None) -> Any:
        self.count += 1
        return operation(*args, **kwargs or {})


def operations(bench: Bench) -> None:
    """Of the PyTorch path, on tensors that have no values."""
    size, angles = bench.size(512), np.linspace(0, 360, bench.size(720), endpoint=False)
    parallel = rk.Projector.parallel_beam(size, angles / 2, size)
    cone = rk.Projector.cone_beam(size // 2, angles[::2], size // 2, source_distance=2 * size)
    rows = []
    for A, batch in (parallel.to("meta"), 1), (parallel, _STACK), (cone.to("meta"), 1):
        rows.append([f"{batch} × {A.in_shape} to {A.out_shape}"])
        for adjoint, shape in enumerate((A.in_shape, A.out_shape)):
            x = torch.empty(batch, *shape, device="meta").flatten(1)
            with _Counter() as counter:
                paths.product(A._beam(), x, bool(adjoint))
            rows[-1].append(counter.count)
    table("Operations in one product on the PyTorch path", ["product", "A", "Aᴴ"], rows)


def in_own_process(bench: Bench, data: np.ndarray) -> tuple[np.ndarray, dict[str, Any], int]:
    """The image, the summary and the peak in MB of ``tomo``, in a process of its own."""
    # A child's peak in getrusage starts from its parent's, while this one starts afresh.
    code = (
        "import sys; from torch_randkrylov.cli.main import main; main(sys.argv[1:]); "
        "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    )
    with tempfile.TemporaryDirectory() as folder:
        source, output = Path(folder, "in.npy"), Path(folder, "out.npy")
        np.save(source, data)
        words = ["tomo", source, "-o", output, "--json", "--device", bench.device.type]
        said = subprocess.run(
            [sys.executable, "-c", code, *words], capture_output=True, text=True, check=True
        )
        summary, peak = said.stdout.splitlines()
        return np.load(output), json.loads(summary), round(int(peak) * 1024 / 1e6)


def _phantom(size: int) -> torch.Tensor:
    image = skimage.transform.resize(skimage.data.shepp_logan_phantom(), (size, size))
    return torch.from_numpy(image).float()


def _scan(size: int, count: int) -> tuple[torch.Tensor, torch.Tensor]:
    A = rk.Projector.parallel_beam(size, np.arange(count) * 180 / count, size)
    return _phantom(size), A(_phantom(size))


def _sizes(bench: Bench, title: str, size: int, count: int, stacks: tuple[int, ...]) -> None:
    if not os.path.exists("/proc/self/status"):
        print(f"\nSkipped, as the peak memory is read from Linux: {title}")
        return
    (truth, clean), rows = _scan(size, count), []
    for slices in stacks:
        data = add_noise(clean[:, None].expand(-1, slices, -1).squeeze(1), 0.01)[0]
        x, summary, peak = in_own_process(bench, data.numpy())
        error = relative_error(torch.from_numpy(x.reshape(-1, size, size)[-1]), truth)
        rows.append((slices, summary["iterations"], round(summary["seconds"]), peak, error))
    header = ["slices", "steps", "seconds", "peak MB", "error"]
    table(f"{title}, {size}² from {count} angles", header, rows)


def stacks(bench: Bench) -> None:
    _sizes(bench, "Stacks", bench.size(256), bench.size(180), (2,) if bench.quick else (32, 320))
