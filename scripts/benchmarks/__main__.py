"""Measures the library beside its peers, and prints Markdown tables."""

import argparse
import platform
import warnings
from importlib.metadata import version

import torch

from . import (
    imperfect,
    learned,
    measured,
    measured_scans,
    memory,
    penalties,
    photographs,
    photons,
    preconditioned,
    projectors,
    repairs,
    rules,
    sampling,
    sharded,
    speed,
    tomography,
    training,
)
from .measure import Bench

SECTIONS = {
    "seismic": speed.seismic,
    "circular": speed.circular,
    "blur": speed.blur,
    "unknown": speed.unknown_lam,
    "filters": preconditioned.filters,
    "boundaries": preconditioned.boundaries,
    "rays": preconditioned.rays,
    "photographs": photographs.large,
    "projector": projectors.products,
    "fourier": projectors.fourier,
    "operations": projectors.operations,
    "stacks": projectors.stacks,
    "ct-speed": tomography.speed,
    "ct-grid": tomography.grid,
    "ct-measured": tomography.measured,
    "training": training.training,
    "modl": sampling.modl,
    "super-resolution": sampling.super_resolution,
    "nufft": sampling.nufft,
    "scaling": memory.scaling,
    "cap": memory.cap,
    "tv": penalties.total_variation,
    "tv-blur": penalties.total_variation_of_blur,
    "penalties": penalties.quality,
    "learned": learned.learned,
    "poisson": photons.poisson,
    "rules": rules.grid,
    "measured": measured.measured,
    "scans": measured_scans.scans,
    "axis": measured_scans.axes,
    "repairs": repairs.clean_data,
    "correlated": imperfect.correlated_noise,
    "smooth-noise": imperfect.task_with_correlated_noise,
    "assumed": imperfect.assumed_error,
    "blind": imperfect.unknown_psf,
    "sharded": sharded.sharded,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/benchmark", description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; default all")
    parser.add_argument(
        "--device", default="cpu", help="cpu or cuda; SciPy and PyLops stay on the CPU"
    )
    parser.add_argument(
        "--repeats", type=int, default=5, help="interleaved rounds; the median counts"
    )
    parser.add_argument("--quick", action="store_true", help="tiny sizes, only to see that it runs")
    args = parser.parse_args()
    if unknown := set(args.sections) - set(SECTIONS):
        parser.error(f"unknown section {unknown.pop()!r}")
    if args.device.startswith("cuda") and not torch.cuda.is_available():
        parser.error("PyTorch finds no CUDA device")
    warnings.simplefilter("ignore")
    bench = Bench(torch.device(args.device), 1 if args.quick else args.repeats, args.quick)
    hardware = torch.cuda.get_device_name(bench.device) if bench.is_cuda else platform.machine()
    versions = ", ".join(
        f"{name} {version(name)}" for name in ("torch", "scipy", "pylops", "deepinv", "numba")
    )
    print(f"{hardware}, {torch.get_num_threads()} threads; {versions}")
    with torch.no_grad():
        for name in args.sections or SECTIONS:
            SECTIONS[name](bench)


main()
