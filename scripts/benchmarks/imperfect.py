"""Simulated photographs with what real ones have: correlated noise, and a PSF that is unknown."""

import collections
import functools
import io
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.ndimage
import scipy.signal
import torch
from PIL import Image

import torch_randkrylov as rk
from torch_randkrylov.imaging.problems import psnr, relative_error
from torch_randkrylov.operators.psf import MODELS, written

from .command import deblur
from .measure import Bench, photograph, table

Spoil = Callable[[np.ndarray, np.ndarray], np.ndarray]
_PHOTOGRAPHS = ("camera", "astronaut", "coffee", "chelsea", "rocket", "coins", "gravel", "page")
_BLURS = (("gaussian", 2.2), ("defocus", 5.0), ("motion", 15.0, 35.0))


def _smoothed(width: float) -> Spoil:
    def spoil(clean: np.ndarray, noise: np.ndarray) -> np.ndarray:
        smooth = scipy.ndimage.gaussian_filter(noise, width)
        return clean + smooth * noise.std() / smooth.std()

    return spoil


def _jpeg(quality: int) -> Spoil:
    def spoil(clean: np.ndarray, noise: np.ndarray) -> np.ndarray:
        pixels = (255 * (clean + noise)).round().clip(0, 255).astype(np.uint8)
        Image.fromarray(pixels).save(file := io.BytesIO(), "JPEG", quality=quality)
        return np.array(Image.open(file)) / 255

    return spoil


def _demosaiced(clean: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """The luminance of a grey scene, sampled by a Bayer mosaic and interpolated linearly."""
    rows, columns = np.indices(clean.shape) % 2
    square, cross = (
        np.outer([1, 2, 1], [1, 2, 1]) / 4,
        np.array([[0, 1, 0], [1, 4, 1], [0, 1, 0]]) / 4,
    )
    return sum(
        share
        * scipy.ndimage.convolve((clean + noise) * (rows + columns == site), kernel, mode="mirror")
        for site, (share, kernel) in enumerate([(0.3, square), (0.59, cross), (0.11, square)])
    )


def _noise(clean: np.ndarray, level: float, seed: int) -> np.ndarray:
    return level * np.sqrt(np.mean(clean**2)) * np.random.default_rng(seed).normal(size=clean.shape)


def _cut_from_a_scene(name: str, size: int, blur: tuple) -> tuple[np.ndarray, np.ndarray]:
    """The blurred frame, and its truth."""
    scene, psf = photograph(name, size).numpy(), MODELS[blur[0]](*blur[1:]).numpy()
    margin = len(psf) // 2
    return scipy.signal.fftconvolve(scene, psf, "valid"), scene[margin:-margin, margin:-margin]


def _gain(image: np.ndarray, over: np.ndarray, truth: np.ndarray) -> float:
    first, second = (psnr(torch.from_numpy(x), torch.from_numpy(truth)) for x in (image, over))
    return first - second


def correlated_noise(bench: Bench) -> None:
    kinds = {f"smoothed over {width} px": _smoothed(width) for width in (0.5, 1, 1.5)}
    kinds |= {"JPEG, quality 75": _jpeg(75), "demosaiced": _demosaiced}
    ratios, size = collections.defaultdict(list), 64 if bench.quick else 256
    cases = zip(itertools.product(_PHOTOGRAPHS, _BLURS), itertools.cycle((0.003, 0.01, 0.03, 0.01)))
    for seed, ((name, blur), level) in enumerate(
        itertools.islice(cases, 1 if bench.quick else None)
    ):
        truth = photograph(name, size).to(bench.device)
        A = rk.Blur(MODELS[blur[0]](*blur[1:]), truth.shape).to(bench.device)
        clean = A(truth).cpu().numpy()
        for kind, spoil in kinds.items():
            b = torch.from_numpy(spoil(clean, _noise(clean, level, seed))).to(truth)
            best = rk.solve(A, b, lam=rk.Optimal(truth), tol=0).x
            ratios[kind].append(
                relative_error(rk.solve(A, b).x, truth) / relative_error(best, truth)
            )
    rows = [[kind, len(r), f"{np.median(r):.3f} / {max(r):.2f}"] for kind, r in ratios.items()]
    table(
        "Correlated noise, error ÷ the best λ's: median / worst",
        ["noise", "cases", '`"auto"`'],
        rows,
    )


def _task_errors(name: str, blur: tuple, level: float, width: float, size: int) -> list[float]:
    """Of the input, the default, the default at its best λ, and the identity penalty."""
    clean, truth = _cut_from_a_scene(name, size, blur)
    b = (_smoothed(width) if width else np.add)(clean, _noise(clean, level, 0))
    run = functools.partial(rk.deblur, b, written(blur[0], blur[1:]))

    def error(x: Any) -> float:
        return float(np.linalg.norm(np.asarray(x) - truth))

    own = run()
    best = error(own.image)
    for ratio in (0.7, 1.4):
        for step in range(1, 6):
            options = {"lam": own.lam * ratio**step, "tol": 2e-3, "reject_outliers": False}
            if (found := error(run(penalty="tv", **options).image)) >= best:
                break
            best = found
    return [error(b), error(own.image), best, error(run(penalty="identity").image)]


def task_with_correlated_noise(bench: Bench) -> None:
    pictures = "camera", "moon", "brick", "cell", "retina", "grass"
    # Each with its standard deviation along one axis, in the mean.
    blurs = {("gaussian", 1.0): 1, ("gaussian", 2.2): 2.2, ("motion", 11.0, 35.0): 2.2}
    cases = itertools.product(pictures, blurs, (0.01, 0.05), (0, 0.5, 1, 1.5))
    groups = collections.defaultdict(list)
    for name, blur, level, width in itertools.islice(cases, 1 if bench.quick else None):
        kind = "finer than the PSF" if width < blurs[blur] else "as smooth as the PSF, or more"
        errors = _task_errors(name, blur, level, width, 64 if bench.quick else 208)
        groups[kind if width else "white"].append(errors)
    rows = []
    for kind, errors in groups.items():
        given, own, best, plain = np.array(errors).T
        ratios = (
            f"{np.median(r):.2f} / {r.max():.2f}" for r in (own / given, own / best, own / plain)
        )
        rows.append([kind, len(own), int((own > given).sum()), *ratios])
    header = [
        "noise",
        "cases",
        "above the input's",
        "÷ the input's",
        "÷ the best λ's",
        "÷ the identity's",
    ]
    table("The error of `deblur`: median / worst", header, rows)


def assumed_error(bench: Bench) -> None:
    rows = []
    for level in (0.001, 0.003, 0.01, 0.03)[: 1 if bench.quick else None]:
        losses = []
        for seed, (name, blur) in enumerate(
            itertools.product(_PHOTOGRAPHS[: 1 if bench.quick else 4], _BLURS)
        ):
            clean, truth = _cut_from_a_scene(name, 64 if bench.quick else 256, blur)
            given = clean + _noise(clean, level, seed), "--psf", written(blur[0], blur[1:])
            given += "--penalty", "identity"
            exact, assumed = deblur(bench, *given, "--operator-error", 0), deblur(bench, *given)
            losses.append(_gain(exact[0], assumed[0], truth))
        rows.append([f"{level:.1%}", f"{np.mean(losses):.2f}", f"{max(losses):.2f}"])
    table(
        "What the assumed operator error costs with an exact PSF",
        ["noise", "mean dB", "worst dB"],
        rows,
    )


def unknown_psf(bench: Bench) -> None:
    generator, found = np.random.default_rng(11), collections.defaultdict(list)
    cases = list(itertools.product(_PHOTOGRAPHS * 2, MODELS))[: 1 if bench.quick else None]
    for seed, (name, kind) in enumerate(cases):
        low, high = {"gaussian": (1.2, 3.5), "defocus": (2.5, 9), "motion": (7, 30)}[kind]
        size, angle = generator.uniform((low, 0), (high, 180)).round(1).tolist()
        blur = (kind, size, angle) if kind == "motion" else (kind, size)
        clean, truth = _cut_from_a_scene(
            name, 100 if bench.quick else 300 + 100 * (seed // 24), blur
        )
        spoil = (np.add, np.add, _jpeg(90), _jpeg(75))[generator.integers(4)]
        b = spoil(clean, _noise(clean, generator.choice((0.003, 0.01, 0.03)), seed))
        blind, known = (
            deblur(bench, b, "--psf", psf, "--penalty", "identity")[0]
            for psf in ("auto", written(kind, blur[1:]))
        )
        found[kind].append((_gain(known, blind, truth), _gain(blind, b, truth)))
    rows = []
    for kind, pairs in found.items():
        losses, gains = np.array(pairs).T
        figures = np.median(losses), losses.max(), gains.min()
        rows.append(
            [kind, f"{(losses <= 0.7).sum()} of {len(pairs)}", *(f"{v:.2f}" for v in figures)]
        )
    header = ["blur", "within 0.7 dB", "median loss", "worst loss", "least gain over the input"]
    table("`--psf auto` against the true PSF, in dB", header, rows)
    if not bench.quick:
        blurred = torch.from_numpy(_cut_from_a_scene("camera", 512, _BLURS[2])[0]).to(bench.device)
        images = [blurred[:256, :256], blurred, blurred.tile(2, 2), blurred.tile(6, 8)]
        seconds = [
            [f"{len(x)} × {x.shape[1]}", bench.seconds(lambda x=x: rk.estimate_psf(x))[0]]
            for x in images
        ]
        table("Time to find a PSF", ["image", "seconds"], seconds)
