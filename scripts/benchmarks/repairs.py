"""What the search for bad readings costs on data that has none."""

import itertools
import warnings
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import scipy.signal

import torch_randkrylov as rk

from .measure import Bench, photograph, table
from .tomography import distance, half_turn, simulated

_IMAGES = ("camera", "astronaut", "text", "shepp_logan_phantom")
Case = tuple[Callable[..., rk.TaskResult], np.ndarray]


def _photographs(bench: Bench) -> Iterator[Case]:
    psfs = rk.gaussian_psf(1.0), rk.gaussian_psf(3.0), rk.defocus_psf(4.0), rk.motion_psf(9, 30)
    rng, size = np.random.default_rng(0), 64 if bench.quick else 512
    for name, psf, level in itertools.product(_IMAGES, psfs, (0.003, 0.01, 0.03)):
        scene = photograph(name, size).numpy()
        blurred = scipy.signal.fftconvolve(np.pad(scene, len(psf) // 2, "symmetric"), psf, "valid")
        image = np.rint(255 * (blurred + level * rng.standard_normal(scene.shape))).clip(0, 255)
        yield partial(rk.deblur, image, psf, penalty="identity"), 255 * scene


def _scans(bench: Bench) -> Iterator[Case]:
    rng, size = np.random.default_rng(0), bench.size(256)
    for name, views in itertools.product(("camera", "Shepp-Logan"), (30, 90, 360)):
        truth, lines = simulated(name, size, views)
        for dose, densest in ((1e3, 1), (1e5, 2), (1e4, 5)):
            beams = np.exp(-densest / lines.max() * lines)[:, None], np.ones((10, 1, size))
            counts, flat = (rng.poisson(dose * each.repeat(2, 1)) for each in beams)
            call = partial(rk.tomo.reconstruct, counts, flat=flat, angles=half_turn(views))
            yield call, np.stack([densest / lines.max() * truth] * 2)


def clean_data(bench: Bench) -> None:
    rows = []
    for name, cases, off in (
        ("photographs", _photographs, {"reject_outliers": False}),
        ("scans of counts", _scans, {"reject_outliers": False, "align": False}),
    ):
        errors, seconds, noted = [], [], 0
        for call, truth in itertools.islice(cases(bench), bench.quick or None):
            # The first call of each also pays for plans and caches.
            with warnings.catch_warnings(action="ignore"):
                runs = [
                    bench.seconds(partial(call, device=bench.device, **o)) for o in (off, {}, off)
                ]
            times, results = zip(*runs, strict=True)
            errors.append(np.divide(*(distance(r.image.cpu(), truth) for r in results[1:])))
            seconds.append(times[1:])
            noted += results[1].notes != results[2].notes
        ratio = np.divide(*np.sum(seconds, 0))
        rows.append((name, len(errors), noted, np.median(errors), max(errors), ratio))
    header = ["data", "cases", "with a further note", "error, median", "worst", "time"]
    table("The defaults over a run without repairs, on clean data", header, rows)
