"""The command on large colour photographs: time, peak memory and tiles."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import skimage.data
import skimage.restoration
import tifffile
import torch

import torch_randkrylov as rk

from .measure import Bench, table

_PSF, _RADIUS = "defocus:7", 7
_WITH_PEAK = """
import sys
from torch_randkrylov.cli.main import main
code = main(sys.argv[1:])
print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
sys.exit(code)
"""


def photograph(height: int, width: int) -> np.ndarray:
    """8 bits with 1% noise. The scene repeats, so that it has fine detail at any size."""
    scene = torch.from_numpy(skimage.data.astronaut()).permute(2, 0, 1).float()
    scene = rk.Blur(rk.defocus_psf(_RADIUS), scene.shape)(scene).permute(1, 2, 0).numpy()
    mirrored = [np.abs((np.arange(n) + 512) % 1024 - 511.5).astype(int) for n in (height, width)]
    pixels, random = np.empty((height, width, 3), np.uint8), np.random.default_rng(0)
    for row, source in enumerate(mirrored[0]):
        noise = 1.4 * random.standard_normal((width, 3), np.float32)
        pixels[row] = (scene[source, mirrored[1]] + noise).round().clip(0, 255)
    return pixels


def _deblur(bench: Bench, source: Path, output: Path, *flags: str) -> tuple[dict[str, Any], int]:
    """In a process of its own: the summary, and the peak in megabytes."""
    words = ["deblur", source, "--psf", _PSF, "-o", output, "--json", "--device", bench.device.type]
    command = [sys.executable, "-c", _WITH_PEAK, *map(str, words), *flags]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    summary, peak = done.stdout.splitlines()
    return json.loads(summary), round(int(peak) * 1024 / 1e6)


def large(bench: Bench) -> None:
    shapes = [tuple(map(bench.size, each)) for each in ((3000, 4000), (9500, 12650))]
    pixels, psf = photograph(*shapes[0]), rk.defocus_psf(_RADIUS)
    channels = np.ascontiguousarray(pixels.transpose(2, 0, 1), np.float32) / 255
    b = torch.from_numpy(channels).to(bench.device)
    A = rk.Blur(psf, b.shape).to(bench.device)
    found = bench.race(
        {
            "scikit-image `wiener` on three channels": lambda: [
                skimage.restoration.wiener(each, psf.numpy(), 0.01) for each in channels
            ],
            "`solve(A, b)`": lambda: rk.solve(A, b).lam,
        },
        3,
    )
    runs = [(name, shapes[0], seconds, "", "") for name, (seconds, _) in found.items()]
    with tempfile.TemporaryDirectory() as name:
        source, tiled, whole = (Path(name, each) for each in ("in.tif", "tiled.npy", "whole.npy"))
        tifffile.imwrite(source, pixels)
        for label, output, flags in (
            ("`deblur`", tiled, ()),
            ("`deblur --max-memory 8`", whole, ("--max-memory", "8")),
        ):
            summary, peak = _deblur(bench, source, output, *flags)
            runs.append((label, shapes[0], summary["seconds"], summary["tiles"] or 1, peak))
        difference = np.abs(np.load(tiled) - np.load(whole)).max()
        if not bench.quick:
            tifffile.imwrite(source, photograph(*shapes[1]))
            summary, peak = _deblur(bench, source, Path(name, "out.tif"))
            runs.append(("`deblur`", shapes[1], summary["seconds"], summary["tiles"], peak))
    per_pixel = runs[0][2] / np.prod(shapes[0])
    rows = [
        (label, f"{np.prod(shape) / 1e6:.0f}", seconds, seconds / np.prod(shape) / per_pixel, *rest)
        for label, shape, seconds, *rest in runs
    ]
    header = ["solver", "megapixels", "seconds", "per pixel, ÷ first row", "tiles", "peak MB"]
    table("Colour photographs, defocus, λ unknown", header, rows)
    print(f"\nTiles differ from the whole solve by at most {difference:.2f} of an 8-bit level.")
