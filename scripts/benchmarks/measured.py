"""Measured data, beside scikit-image's filters."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.optimize
import tifffile
import torch
from astropy.io import fits
from skimage import restoration
from torch import Tensor

import torch_randkrylov as rk
from torch_randkrylov.imaging.problems import relative_error

from . import measured_data as data
from .command import deblur
from .measure import Bench, table

Filter = Callable[[np.ndarray, np.ndarray], np.ndarray]


def _padded(run: Filter) -> Filter:
    """The peers assume a periodic or a black surround, and values that are not negative."""

    def padded(image: np.ndarray, psf: np.ndarray) -> np.ndarray:
        width, low = len(psf) if psf.ndim == 2 else len(psf) // 2, min(image.min(), 0)
        result = run(np.pad(image.astype(float) - low, width, "symmetric"), psf / psf.sum())
        return result[(slice(width, -width),) * image.ndim] + low

    return padded


def _richardson_lucy(steps: int) -> Filter:
    return _padded(lambda b, psf: restoration.richardson_lucy(b, psf, steps, clip=False))


def _wiener(balance: float) -> Filter:
    return _padded(lambda b, psf: restoration.wiener(b, psf, balance, clip=False))


_SELF_TUNED = _padded(lambda b, psf: restoration.unsupervised_wiener(b, psf, clip=False, rng=0)[0])
_PEERS = {"Richardson-Lucy, 50 steps": _richardson_lucy(50), "Wiener, self-tuned": _SELF_TUNED}


def _least(error: Callable[[float], float], guess: float, reach: float) -> float:
    bounds = math.log(guess / reach), math.log(guess * reach)
    options = {"xatol": 0.15}
    return scipy.optimize.minimize_scalar(
        lambda t: error(math.exp(t)), bounds=bounds, method="bounded", options=options
    ).fun


def _shake_errors(bench: Bench, case: data.Shaken) -> dict[str, tuple[float, float]]:
    """Each method's error, and that of the best λ for its penalty."""

    def run(*flags: Any) -> tuple[float, float]:
        image, summary = deblur(bench, *case.arguments, *flags)
        return case.error(image), summary["lam"]

    def with_best(*flags: str) -> tuple[float, float]:
        error, lam = run(*flags)
        return error, min(
            error, _least(lambda v: run(*flags, "--lam", v, "--tol", 1e-3)[0], lam, 3)
        )

    found = {f"`--penalty {name}`": with_best("--penalty", name) for name in ("identity", "tv")}
    found["`--penalty learned`"] = run("--penalty", "learned")[0], math.nan
    found["`--psf auto`"] = (
        case.aligned_error(deblur(bench, *case.arguments[:3], "--psf", "auto")[0]),
        math.nan,
    )
    given = case.photograph, case.psf
    others = {
        "the identity with `--operator-error 0`": run("--operator-error", 0)[0],
        **{name: case.error(peer(*given)) for name, peer in _PEERS.items()},
        "Wiener, tuned on the truth": _least(lambda v: case.error(_wiener(v)(*given)), 0.01, 30),
        "the photograph": case.error(case.photograph),
    }
    is_ours = {
        name: found["`--penalty identity`"][1] if "`" in name else math.nan for name in others
    }
    return found | {name: (error, is_ours[name]) for name, error in others.items()}


def camera_shake(bench: Bench) -> None:
    cases = itertools.islice(data.camera_shake(), 1 if bench.quick else None)
    found = [_shake_errors(bench, case) for case in cases]
    rows = []
    for name in found[0]:
        errors, bests = np.array([each[name] for each in found]).T
        own, best = (f"{-20 * np.log10(each).mean():.2f}" for each in (errors, bests))
        rows.append(
            [name, own, *(["", ""] if best == "nan" else [best, f"{max(errors / bests):.2f}"])]
        )
    header = ["method", "mean dB", "with the best λ", "worst error ÷ the best λ's"]
    table(f"Camera shake, {len(found)} photographs", header, rows)


def galaxy(bench: Bench) -> None:
    files = data.galaxy_files()
    image, psf = (fits.getdata(path).astype(float) for path in files)
    results = {
        f"`{flags}`" if flags else "default": deblur(
            bench, files[0], "--psf", files[1], *flags.split()
        )[0]
        for flags in ("", "--penalty identity", "--nonnegative")[: 1 if bench.quick else None]
    }
    results |= {} if bench.quick else {name: peer(image, psf) for name, peer in _PEERS.items()}
    rows = [
        [name, *data.sky_and_knots(x) / data.sky_and_knots(image)] for name, x in results.items()
    ]
    table("Hubble galaxy, over the input", ["method", "sky noise", "height of the knots"], rows)


def bead(bench: Bench) -> None:
    files = [data.FOLDER / "bead" / name for name in ("data.tif", "kernel.tif")]
    stack, psf = map(tifffile.imread, files)
    # Like ours, the peers take an odd PSF's middle as its centre.
    psf = psf[1:, 1:, 1:].astype(float)
    results = {
        "the stack": stack,
        "default": deblur(bench, files[0], "--psf", files[1])[0],
        "`--nonnegative`": deblur(bench, files[0], "--psf", files[1], "--nonnegative")[0],
        "Richardson-Lucy, 50 steps": _richardson_lucy(50)(stack, psf),
        "Wiener, balance 0.001": _wiener(0.001)(stack, psf),
    }
    distance = np.hypot(*(np.indices(stack.shape[1:]) - np.array([31, 32])[:, None, None]))
    rows = []
    for name, x in results.items():
        inside, wall = (x[25][np.abs(distance - radius) < 1].mean() for radius in (0, 4.5))
        rows.append([name, float(inside / wall), float(x.min() / x.max())])
    table("Hollow bead", ["method", "inside ÷ wall", "least ÷ greatest value"], rows)


def _mri_errors(bench: Bench, seed: int, **calibration: float) -> list[float]:
    A, held, samples = (each.to(bench.device) for each in data.held_out_mri(seed, **calibration))

    def error(**options: Any) -> float:
        return relative_error(held(rk.solve(A, samples, **options).x), held.mask * samples)

    plain = min(error(lam=lam) for lam in (0.03, 0.05, 0.07, 0.1, 0.14, 0.2, 0.3))
    edges = min(error(lam=lam, penalty="tv") for lam in (0.007, 0.01, 0.014, 0.02, 0.03))
    return [error(), plain, error(penalty="tv"), edges]


def mri(bench: Bench) -> None:
    rows = [["default"], ["the best λ"], ['`penalty="tv"`'], ["the same at its best λ"]]
    for calibration in ({}, {"threshold": 0.0}):
        errors = np.array([_mri_errors(bench, seed, **calibration) for seed in range(5)])
        for row, column in zip(rows, errors.T, strict=True):
            row.append(f"{np.median(column):.3f} / {column.max():.3f}")
    header = ["solve", "default coil maps", "maps with `threshold=0`"]
    table("MRI, held-out error over random splits: median / worst", header, rows)


def _spiral_errors(k: Tensor, samples: Tensor, is_held: Tensor) -> list[float]:
    A, held = (rk.NUFFT(k[part], (160, 160)) for part in (~is_held, is_held))
    b = samples[~is_held]

    def error(x: Tensor) -> float:
        return relative_error(held(x), samples[is_held])

    gridded = A.adjoint(A.density_weights() * b)
    best = min(error(rk.solve(A, b, lam=lam).x) for lam in (0.03, 0.1, 0.2, 0.4, 0.8))
    return [error(gridded), error(rk.solve(A, b).x), best, error(rk.solve(A, b, penalty="tv").x)]


def spiral(bench: Bench) -> None:
    k, samples, _ = (each.to(bench.device) for each in data.spiral())
    tenth = torch.rand(samples.shape, generator=torch.Generator().manual_seed(0)) < 0.1
    # All arms start at the centre, which would outweigh the rest.
    arm = (torch.arange(16)[:, None] == 0) & (k.norm(dim=-1).cpu() > 0.1 * torch.pi)
    columns = [_spiral_errors(k, samples, part.to(bench.device)) for part in (tenth, arm)]
    names = ["gridding with `density_weights()`", "default", "the best λ", '`penalty="tv"`']
    header = ["solve", "a tenth of the samples", "one arm of 16"]
    table("Spiral MRI, held-out error", header, zip(names, *columns, strict=True))


def measured(bench: Bench) -> None:
    if not data.FOLDER.is_dir():
        print(f"\nSkipped the measured data: there is no folder {data.FOLDER}")
        return
    for section in (galaxy,) if bench.quick else (camera_shake, galaxy, bead, mri, spiral):
        section(bench)
