"""Reproduces the figures of Chung and Gazzola, "Randomized Krylov methods for inverse problems".

Run from the project's root: python -m examples.paper [FIGURE ...]
"""

import argparse
import warnings
from pathlib import Path

import torch

import torch_randkrylov as rk

from . import costs, deblurring, seismic
from .common import Setup

FIGURES = {
    "flops": costs.flops,
    "singular-values": costs.singular_values,
    "deblurring": deblurring.rules,
    "deblurring-sketches": deblurring.sketch_sizes,
    "sketch-sizes": seismic.sketch_sizes,
    "fixed-lam": seismic.fixed_lam,
    "boxes": seismic.boxes,
    "rules": seismic.rules,
    "solvers": seismic.solvers,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m examples.paper", description=__doc__)
    parser.add_argument("figures", nargs="*", help=f"any of {', '.join(FIGURES)}; default all")
    parser.add_argument("--quick", action="store_true", help="small sizes and few runs")
    parser.add_argument("--out", type=Path, default=Path("out"), help="the folder for the pictures")
    parser.add_argument(
        "--phantom", type=Path, help="an .npz file whose x_true replaces our phantom"
    )
    args = parser.parse_args()
    if unknown := set(args.figures) - set(FIGURES):
        parser.error(f"unknown figure {unknown.pop()!r}")
    args.out.mkdir(parents=True, exist_ok=True)
    # The paper tries sketches that are too small on purpose.
    warnings.simplefilter("ignore", rk.AccuracyWarning)
    setup = Setup(args.quick, args.phantom)
    with torch.no_grad():
        for name in args.figures or FIGURES:
            print(f"\n{name}", flush=True)
            FIGURES[name](setup).savefig(args.out / f"paper-{name}.png", dpi=75)


main()
