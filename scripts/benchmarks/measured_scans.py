"""Measured scans and travel times, and how the axis is found on simulated ones."""

from collections.abc import Iterator
from typing import Any

import h5py
import numpy as np
import scipy.io
import scipy.ndimage
import skimage.data
import skimage.transform

import torch_randkrylov as rk
from torch_randkrylov.imaging.corrections.axis import find_offset

from .command import tomo
from .measure import Bench, table
from .measured_data import FOLDER

TOOTH, DENDRITE = FOLDER / "tooth" / "tooth.h5", FOLDER / "dendrite" / "RealDataDend.mat"
DENDRITE_FLAGS = "--data-var", "sinoRD", "--angles-var", "anglesRad", "--radians"
HTC = FOLDER / "htc" / "htc2022_ta_sparse_example.mat", FOLDER / "htc" / "ta_category7.mat"
_CROSSHOLE_GRID = "--extent", 0, 5, 1, 12, "--size", 44


def _around(image: np.ndarray, radii: np.ndarray, degrees: np.ndarray) -> np.ndarray:
    """The mean along arcs about the image's centre, with radii in half sides."""
    points = radii[:, None] * len(image) / 2 * np.exp(1j * np.radians(degrees))
    places = np.stack([-points.imag, points.real]) + (len(image) - 1) / 2
    return scipy.ndimage.map_coordinates(image, places, order=1).mean(1)


def ring_strength(tooth: np.ndarray) -> float:
    """A half turn makes half rings. They are measured in the air, over the enamel's value."""
    radii = np.linspace(0.6, 0.9, 200)
    halves = [_around(tooth, radii, start + np.arange(10, 170)) for start in (0, 180)]
    return float(np.std(halves, axis=1).mean() / np.quantile(tooth, 0.97))


def back_projected_tooth(offset: float) -> np.ndarray:
    with h5py.File(TOOTH) as file:
        counts, flat, dark = (file[f"exchange/data{end}"][:, 0] for end in ("", "_white", "_dark"))
        angles = file["exchange/theta"][()]
    sinogram = np.log((flat.mean(0) - dark.mean(0)) / (counts - dark.mean(0)))
    centred = scipy.ndimage.shift(sinogram, (0, 0.5 - offset), mode="nearest")
    return skimage.transform.iradon(centred.T, angles)


def rim_height(dendrite: np.ndarray) -> float:
    """How far the field of view's edge rises above the jacket, over the contrast of the core."""
    core, jacket, rim = (
        _around(dendrite, np.linspace(*span, 30), np.arange(360))
        for span in ((0.1, 0.5), (0.75, 0.85), (0.9, 0.995))
    )
    return float((rim.max() - jacket.mean()) / (core.mean() - jacket.mean()))


def error_on_other_angles(image: np.ndarray, pixel: float) -> float:
    """Of an image from the first Helsinki file, on the projections in the second."""
    scan = scipy.io.loadmat(HTC[1], simplify_cells=True)["CtDataLimited"]
    given, factor = scan["parameters"], 560 // len(image)
    source = given["distanceSourceOrigin"]
    A = rk.RayTracing.fan_beam(
        len(image),
        given["angles"],
        len(image),
        source_distance=source / pixel,
        detector_distance=(given["distanceSourceDetector"] - source) / pixel,
        spacing=factor * given["pixelSizePost"] / pixel,
    )
    measured = scan["sinogram"].reshape(-1, len(image), factor).mean(2)
    return float(np.linalg.norm(pixel * A(image).numpy() - measured) / np.linalg.norm(measured))


def crosshole(bench: Bench, seed: int, *flags: Any) -> tuple[float, float]:
    """The error in ns on a fifth of the pairs that is held out, and the least slowness."""
    content = scipy.io.loadmat(FOLDER / "crosshole" / "AM13_data.mat")
    rays = np.hstack([content["S"], content["R"], content["d_obs"]])
    pairs = np.unique(rays[:, :4], axis=0, return_inverse=True)[1].ravel()
    is_held = np.random.default_rng(seed).permutation(pairs.max() + 1)[pairs] % 5 == 0
    x = tomo(bench, rays[~is_held], "--geometry", "rays", *_CROSSHOLE_GRID, *flags)[0]
    ends = (rays[is_held, :4].reshape(-1, 2, 2) - [2.5, 6.5]) * 4 * (1 - 1e-12)
    times = rk.RayTracing(x.shape, ends[:, 0], ends[:, 1])(x).numpy() / 4
    return float(np.sqrt(np.mean((times - rays[is_held, 4]) ** 2))), float(x.min())


def _measured(bench: Bench) -> Iterator[tuple[str, str, str, Any]]:
    for flags in ("", "--penalty identity"):
        seeds = range(1 if bench.quick else 16)
        errors, least = np.array([crosshole(bench, seed, *flags.split()) for seed in seeds]).T
        spread = f"{np.median(errors):.3f} / {errors.max():.3f}"
        yield "crosshole", flags, "held-out ns, median / worst", spread
        yield "crosshole", flags, "least ns/m", least.min()
    if bench.quick:
        return
    for flags in ("--no-remove-rings", ""):
        x, summary = tomo(bench, TOOTH, "--slices", 0, *flags.split())
        yield "tooth", flags, "rings", ring_strength(x[0])
    yield (
        "tooth",
        "back-projection",
        "rings",
        ring_strength(back_projected_tooth(summary["offset"])),
    )
    yield "tooth", "", "offset", f"{summary['offset']:.2f}"
    for flags in ("", "--pad auto"):
        x = tomo(bench, DENDRITE, *DENDRITE_FLAGS, "--bin", 2, *flags.split())[0]
        yield "dendrite", flags, "rim", rim_height(x)
    for flags in ("", "--penalty identity"):
        x, summary = tomo(bench, HTC[0], "--bin", 4, *flags.split())
        yield "Helsinki", flags, "held-out error", error_on_other_angles(x, summary["pixel_size"])


def axis_error(seed: int, turn: int, view: float, is_fan: bool = False) -> float:
    """In detectors, on a turned phantom or photograph of which ``view`` times the width is seen."""
    rng, size = np.random.default_rng(seed), 256
    image = skimage.data.camera() if seed % 2 else skimage.data.shepp_logan_phantom()
    inside = np.hypot(*(np.indices((size, size)) - (size - 1) / 2)) < 0.48 * size
    image = skimage.transform.resize(image, (size, size)) * inside
    image = skimage.transform.rotate(image, rng.uniform(0, 360))
    # The detectors are two pixels wide, so that the data is not that of the model.
    detectors, count = int(view * size / 2), rng.choice([90, 180, 360])
    angles, offset = np.arange(count) * turn / count, rng.uniform(-0.1, 0.1) * detectors
    scan = size, angles, 2 * detectors
    if is_fan:
        A = rk.Projector.fan_beam(*scan, offset=2 * offset, source_distance=2 * size)
    else:
        A = rk.Projector.parallel_beam(*scan, offset=2 * offset)
    data = A(image).numpy().reshape(1, count, detectors, 2).mean(-1)
    data += 0.02 * np.sqrt(np.mean(data**2)) * rng.standard_normal(data.shape)
    found = find_offset(data, angles, size if is_fan else np.inf)
    return np.inf if found is None else abs(found - offset)


def axes(bench: Bench) -> None:
    rows = []
    for name, turn, is_fan in (
        ("180°", 180, False),
        ("360°", 360, False),
        ("fan, 360°", 360, True),
    ):
        rows.append([name])
        for view in (1.25, 0.75, 0.5):
            errors = [
                axis_error(seed, turn, view, is_fan) for seed in range(1 if bench.quick else 30)
            ]
            rows[-1].append(f"{np.median(errors):.2f} / {max(errors):.2f}")
    header = ["scan", "whole", "three quarters seen", "half seen"]
    table("The axis's error in detectors, median / worst", header, rows)


def scans(bench: Bench) -> None:
    if not FOLDER.is_dir():
        print(f"\nSkipped the measured scans: there is no folder {FOLDER}")
        return
    rows = [(name, flags or "default", *rest) for name, flags, *rest in _measured(bench)]
    table("Measured scans", ["data", "flags", "measure", "value"], rows)
