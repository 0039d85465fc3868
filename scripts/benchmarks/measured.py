"""Measured data, beside scikit-image's filters."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.optimize
import tifffile
from astropy.io import fits
from skimage import restoration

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

    found = {"default": with_best(), "`--penalty tv`": with_best("--penalty", "tv")}
    given = case.photograph, case.psf
    others = {
        "`--operator-error 0`": run("--operator-error", 0)[0],
        **{name: case.error(peer(*given)) for name, peer in _PEERS.items()},
        "Wiener, tuned on the truth": _least(lambda v: case.error(_wiener(v)(*given)), 0.01, 30),
        "the photograph": case.error(case.photograph),
    }
    is_ours = {name: found["default"][1] if "`" in name else math.nan for name in others}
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
        for flags in ("", "--penalty tv", "--nonnegative")[: 1 if bench.quick else None]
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


def mri(bench: Bench) -> None:
    options: dict[str, dict[str, Any]] = {
        '`"auto"`': {},
        "λ = 0.1": {"lam": 0.1},
        '`"tv"`, `"auto"`': {"penalty": "tv"},
        '`"tv"`, λ = 0.02': {"penalty": "tv", "lam": 0.02},
    }
    rows = [[name] for name in options]
    for air in (0.05, 0.0):
        errors = []
        for seed in range(1 if bench.quick else 5):
            A, held, samples = (each.to(bench.device) for each in data.held_out_mri(seed, air))
            images = (rk.solve(A, A.mask * samples, **each).x for each in options.values())
            errors.append([relative_error(held(x), held.mask * samples) for x in images])
        for row, column in zip(rows, np.array(errors).T, strict=True):
            row.append(f"{np.median(column):.3f} / {column.max():.3f}")
    header = ["λ", "coil maps zero in air", "coil maps everywhere"]
    table("MRI, held-out error over random splits: median / worst", header, rows)


def measured(bench: Bench) -> None:
    if not data.FOLDER.is_dir():
        print(f"\nSkipped the measured data: there is no folder {data.FOLDER}")
        return
    for section in (galaxy,) if bench.quick else (camera_shake, galaxy, bead, mri):
        section(bench)
