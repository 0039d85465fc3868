"""The default of ``randkrylov tomo`` beside back-projection and SIRT, simulated and measured."""

import functools
import importlib.util
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.io
import scipy.ndimage
import skimage.data
import skimage.transform
import torch

import torch_randkrylov as rk

from . import measured_scans, projectors
from .command import tomo
from .measure import Bench, photograph, table
from .measured_data import FOLDER

_FILTERS = "ram-lak", "shepp-logan", "cosine", "hamming", "hann"
_PHANTOMS, _PHOTOGRAPHS = (
    ("Shepp-Logan", "disks"),
    ("camera", "astronaut", "moon", "brick", "grass"),
)
_SIRT_STEPS = 25, 25, 50, 100, 200


def distance(x: Any, wanted: Any) -> float:
    return float(np.linalg.norm(np.asarray(x) - wanted) / np.linalg.norm(wanted))


@functools.lru_cache(1)
def scene(name: str, size: int) -> np.ndarray:
    y, x = (np.indices((size, size), np.float32) + 0.5) * 2 / size - 1
    if name == "disks":
        disks = (
            (0.05, 0, 0.7, 1),
            (-0.3, 0.2, 0.2, 1),
            (0.3, -0.25, 0.15, -0.6),
            (0.2, 0.4, 0.08, 2),
        )
        return np.float32(sum(d * (np.hypot(x - cx, y + cy) < r) for cx, cy, r, d in disks))
    if name == "Shepp-Logan":
        return np.float32(skimage.transform.resize(skimage.data.shepp_logan_phantom(), x.shape))
    return photograph(name, size).numpy() * (np.hypot(x, y) < 0.96)


@functools.lru_cache(1)
def simulated(name: str, size: int, views: int) -> tuple[np.ndarray, np.ndarray]:
    """The truth and its sinogram, which comes from the exact projector on a grid twice as fine."""
    fine = scene(name, 2 * size)
    b = rk.Projector.parallel_beam(2 * size, half_turn(views), 2 * size)(fine).numpy()
    return fine.reshape(size, 2, size, 2).mean((1, 3)), b.reshape(views, size, 2).mean(2) / 2


def half_turn(views: int) -> np.ndarray:
    return np.arange(views) * 180 / views


def noisy(b: np.ndarray, level: float) -> np.ndarray:
    noise = np.random.default_rng(0).standard_normal(b.shape, np.float32)
    return b + np.float32(level * np.sqrt(np.mean(b**2))) * noise


class Astra:
    """Its CPU algorithms for a parallel beam, or with ``fan`` its two distances."""

    def __init__(
        self, size: int, degrees: np.ndarray, detectors: int, spacing: float = 1, *fan: Any
    ):
        import astra

        self.astra, kind = astra, "fanflat" if fan else "parallel"
        self.views = astra.create_proj_geom(kind, spacing, detectors, np.radians(degrees), *fan)
        self.grid = astra.create_vol_geom(size, size)
        self.projector = astra.create_projector(
            "line_fanflat" if fan else "linear", self.views, self.grid
        )

    def project(self, x: np.ndarray) -> np.ndarray:
        return self.astra.OpTomo(self.projector).FP(np.float32(x))

    def images(self, name: str, b: np.ndarray, steps: Any = (1,), **options: Any) -> list[Any]:
        astra = self.astra
        x, data = (
            astra.data2d.create("-vol", self.grid),
            astra.data2d.create("-sino", self.views, b),
        )
        config = {
            "ProjectorId": self.projector,
            "ProjectionDataId": data,
            "ReconstructionDataId": x,
        }
        algorithm = astra.algorithm.create({"type": name, **config, "option": options})
        found = [astra.algorithm.run(algorithm, count) or astra.data2d.get(x) for count in steps]
        astra.algorithm.delete(algorithm)
        astra.data2d.delete([x, data])
        return found

    def back_projections(self, b: np.ndarray) -> list[np.ndarray]:
        return [self.images("FBP", b, FilterType=name)[0] for name in _FILTERS]


def _lacks(peer: str) -> bool:
    if is_missing := importlib.util.find_spec(peer) is None:
        print(f"\nSkipped, as {peer} is not installed.")
    return is_missing


def dense_parts(image: np.ndarray) -> np.ndarray:
    """The inside of what is over half as dense as the densest part."""
    smooth = scipy.ndimage.gaussian_filter(image, 1)
    return scipy.ndimage.binary_erosion(smooth > 0.6 * np.quantile(smooth, 0.995), iterations=2)


def grid(bench: Bench) -> None:
    if _lacks("astra"):
        return
    size, rows, shifts = bench.size(256), [], []
    names = _PHANTOMS[1:] if bench.quick else _PHANTOMS + _PHOTOGRAPHS
    inside = np.hypot(*(np.indices((size, size)) - (size - 1) / 2)) < size / 2
    counts, levels = ((30,), (0.05,)) if bench.quick else ((30, 90, 240, 720), (0.003, 0.015, 0.05))
    for name in names:
        rows.append([name])
        for views in counts:
            (truth, clean), ratios = simulated(name, size, views), []
            for b in (noisy(clean, level) for level in levels):
                theirs = Astra(size, half_turn(views), size).back_projections(b)
                x = tomo(bench, b, "--angles", "0:180")[0]
                ratios.append(distance(x, truth) / min(distance(t * inside, truth) for t in theirs))
                if name in _PHANTOMS and (dense := dense_parts(truth)).any():
                    shifts.append((x[dense].mean() / theirs[0][dense].mean() - 1, name, views))
            rows[-1].append(" / ".join(f"{ratio:.2f}" for ratio in ratios))
    title = f"The default's error over that of ASTRA's best filter, {size}², at the noise {levels}"
    table(title, ["image", *(f"{views} views" for views in counts)], rows)
    for shift, name, views in (min(shifts), max(shifts)) if shifts else ():
        print(f"\nDense parts over back-projection's: {shift:+.1%} ({name}, {views} views)")


def _raw(clean: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Counts and the flat field for the middle two thirds of the row, with gains that it misses."""
    rng, cut = np.random.default_rng(0), clean.shape[1] // 6
    seen = clean[:, None, cut : clean.shape[1] - cut] / clean.max() * 1.5
    gains = 1 + 0.01 * rng.standard_normal(seen.shape[2])
    return np.float32(rng.poisson(3000 * gains * np.exp(-seen))), np.full(seen.shape[1:], 3000.0)


def _algotom(b: np.ndarray, is_raw: bool = False) -> np.ndarray:
    from algotom.rec.reconstruction import fbp_reconstruction

    turns = np.radians(half_turn(len(b)))
    return fbp_reconstruction(b, (b.shape[1] - 1) / 2, turns, apply_log=is_raw, gpu=False)


def speed(bench: Bench) -> None:
    if _lacks("algotom"):
        return
    rows, cases = (
        [],
        [("Shepp-Logan", 1024, 750), ("camera", 1024, 750), ("Shepp-Logan", 2048, 1500)],
    )
    for name, size, views in cases[: 1 if bench.quick else None]:
        truth, clean = simulated(name, size := bench.size(size), views := bench.size(views))
        b, command = noisy(clean, 0.02), functools.partial(tomo, bench)
        entries = {
            "algotom": functools.partial(_algotom, b),
            "default": lambda b=b, command=command: command(b, "--angles", "0:180")[0],
            "fbp": lambda b=b, command=command: command(b, "--angles", "0:180", "--method", "fbp")[
                0
            ],
        }
        (theirs, classic), (ours, x), (first_look, _) = bench.race(entries, 3).values()
        errors = distance(x, truth), distance(x, truth) / distance(classic, truth)
        peak = "" if bench.quick else projectors.in_own_process(bench, b)[2]
        times = theirs, first_look / theirs, ours / theirs
        rows.append((f"{name}, {size}² × {views}", *times, *errors, peak))
    size, views = bench.size(1024), bench.size(750)
    wide = rk.Projector.parallel_beam(size * 3 // 2, half_turn(views), size * 3 // 2)
    counts, flat = _raw(wide(scene("camera", size * 3 // 2)).numpy())
    given = counts, "--flat", flat, "--angles", "0:180", "--layout", "projections"
    entries = {
        "algotom": lambda: _algotom(counts[:, 0] / 3000, is_raw=True),
        "default": lambda: tomo(bench, *given),
        "fbp": lambda: tomo(bench, *given, "--method", "fbp"),
    }
    theirs, ours, first_look = (seconds for seconds, _ in bench.race(entries, 3).values())
    name = f"counts with rings, of a wide object, {size}² × {views}"
    rows.append((name, theirs, first_look / theirs, ours / theirs, "", "", ""))
    header = ["scan", "algotom, seconds", "`--method fbp` ÷ that", "default ÷ that", "error"]
    table("The command beside algotom", [*header, "÷ algotom's", "peak MB"], rows)


class Scan(NamedTuple):
    """Line integrals ``(slices, angles, detectors)`` with the axis in the middle."""

    values: np.ndarray
    degrees: np.ndarray
    is_held: np.ndarray
    # The detectors' spacing, and the distances of the source and the detector.
    fan: tuple[float, ...] = ()


def _centred(source: Any, held: slice, keeps: bool = False, **options: Any) -> Scan:
    """Of the sorted views, ``held`` are held out, or if it ``keeps`` them all others."""
    found = rk.tomo.correct(source, pad=0, **options)
    order = np.argsort(found.degrees)
    values = found.values.numpy().reshape(-1, *found.values.shape[-2:])[:, order]
    is_held = np.zeros(len(order), bool)
    is_held[held] = True
    values = scipy.ndimage.shift(values, (0, 0, -found.offset), order=1, mode="nearest")
    return Scan(values, found.degrees[order], is_held ^ keeps)


def _helsinki() -> Scan:
    """One file is reconstructed, and the other held out. Both are binned twofold."""
    scans = [scipy.io.loadmat(f, simplify_cells=True)["CtDataLimited"] for f in measured_scans.HTC]
    given = scans[0]["parameters"]
    source, whole = given["distanceSourceOrigin"], given["distanceSourceDetector"]
    pixel = 2 * given["pixelSizePost"] * source / whole
    values = np.concatenate([each["sinogram"] for each in scans]).reshape(1, -1, 280, 2).mean(3)
    degrees = np.concatenate([each["parameters"]["angles"] for each in scans])
    fan = whole / source, source / pixel, (whole - source) / pixel
    return Scan(np.float32(values), degrees, np.arange(len(degrees)) >= len(given["angles"]), fan)


PET = {"transmission": True, "flat": FOLDER / "pet" / "phan_blank.mat"}


def measured_scan(name: str) -> Scan:
    fourth = slice(2, None, 4)
    if name == "htc":
        return _helsinki()
    if name == "tooth":
        return _centred(measured_scans.TOOTH, slice(None, None, 6), True, slices=0)
    if name == "dendrite":
        named = {"data_var": "sinoRD", "angles_var": "anglesRad", "radians": True}
        return _centred(measured_scans.DENDRITE, fourth, bin=4, offset="auto", **named)
    if name == "pet":
        return _centred(FOLDER / "pet" / "phan_trans.mat", fourth, **PET)
    if name == "xray_scan":
        named = {"data_var": "entry1/stxm_entry/data/data", "transmission": True}
        return _centred(next((FOLDER / name).iterdir()), fourth, **named)
    folder = FOLDER / name
    fields = {kind: folder / f"{kind}_00001.tiff" for kind in ("flat", "dark")}
    options = {"angles": folder / "angles91.txt", "slices": "65:121:27", **fields}
    scan = _centred(folder / "tiffs", slice(None, None, 3), True, **options)
    air = np.median(scan.values[..., [0, 1, 2, -3, -2, -1]], (1, 2), keepdims=True)
    return scan._replace(values=scan.values - air)


def held_out_errors(bench: Bench, scan: Scan) -> Iterator[float]:
    """Of the default, back-projection and SIRT. The last two get their best filter and step."""
    size, held, b = scan.values.shape[2], scan.is_held, scan.values[:, ~scan.is_held]
    kept, other = (Astra(size, scan.degrees[own], size, *scan.fan) for own in (~held, held))

    def error(images: Any) -> float:
        return distance([other.project(x) for x in images], scan.values[:, held])

    flags = ["--angles", ",".join(map(str, scan.degrees[~held])), "--offset", 0, "--pad", 0]
    if scan.fan:
        names = "--spacing", "--source-distance", "--detector-distance"
        flags += ["--geometry", "fan", *itertools.chain(*zip(names, scan.fan, strict=True))]
    flags[1] = "=".join(flags[:2])
    yield error(tomo(bench, b, "--layout", "sinograms", *flags[1:])[0].reshape(-1, size, size))
    if scan.fan:
        lengths = dict(
            zip(("spacing", "source_distance", "detector_distance"), scan.fan, strict=True)
        )
        A = rk.Projector.fan_beam(size, scan.degrees[~held], size, **lengths)
        yield error(A.fbp(torch.from_numpy(b), filter="hann").numpy())
    else:
        inside = np.hypot(*(np.indices((size, size)) - (size - 1) / 2)) < size / 2
        each_filter = np.array([kept.back_projections(each) for each in b]).swapaxes(0, 1)
        yield min(error(images * mask) for images in each_filter for mask in (1, inside))
    steps = [kept.images("SIRT", each, _SIRT_STEPS, MinConstraint=0) for each in b]
    yield min(map(error, zip(*steps, strict=True)))


def _over_fbp(bench: Bench, *given: Any) -> float:
    x, classic = (tomo(bench, *given, *more)[0] for more in ((), ("--method", "fbp")))
    dense = np.stack([dense_parts(each) for each in classic])
    return float(x[dense].mean() / classic[dense].mean())


def water(bench: Bench, *flags: Any) -> float:
    """The attenuation per cm in the thorax phantom's soft tissue."""
    given = FOLDER / "pet" / "phan_trans.mat", "--transmission", "--flat", PET["flat"]
    return float(tomo(bench, *given, *flags)[0][70:100, 74:88].mean() / 0.3375)


def measured(bench: Bench) -> None:
    if not FOLDER.is_dir() or _lacks("astra"):
        return print(f"\nSkipped the held-out views, which need ASTRA and {FOLDER}")
    rows = []
    for name in ("xray_scan", "tooth", "htc", "dendrite", "pet", "savu_tiffs")[
        : bench.quick or None
    ]:
        ours, *others = held_out_errors(bench, measured_scan(name))
        rows.append((name, ours, *others, ours / min(others)))
    header = ["scan", "default", "back-projection", "SIRT", "default ÷ the better"]
    table("The error on held-out views", header, rows)
    if bench.quick:
        return
    catalyst = next((FOLDER / "xray_scan").iterdir()), "--data-var", "entry1/stxm_entry/data/data"
    rows = [
        ("tooth, dense parts ÷ back-projection", _over_fbp(bench, measured_scans.TOOTH)),
        ("xray_scan, the same", _over_fbp(bench, *catalyst, "--transmission")),
        ("pet, per cm; water has 0.096", water(bench)),
    ]
    table("Attenuation", ["measure", "default"], rows)
