"""The command on measured data, from the files as they come."""

import itertools

import numpy as np
import pytest
import scipy.ndimage
import scipy.signal
import tifffile
import torch
from astropy.io import fits

import torch_randkrylov as rk
from scripts.benchmarks import measured_data as data
from scripts.benchmarks.command import deblur
from scripts.benchmarks.measure import Bench
from tests.support import distance

pytestmark = pytest.mark.skipif(
    not data.FOLDER.is_dir(), reason="the measured data is not beside the project"
)
BENCH = Bench(torch.device("cpu"), 1, True)


@pytest.mark.parametrize("penalty, lams", [("identity", (0.03, 0.06, 0.1)), ("tv", (0.015, 0.03))])
def test_camera_shake(penalty, lams):
    for case in itertools.islice(data.camera_shake(), 0, None, 14):
        found, *others = (
            case.error(deblur(BENCH, *case.arguments, "--penalty", penalty, "--lam", lam)[0])
            for lam in ("auto", *lams)
        )
        assert found < 1.08 * min(others)


@pytest.mark.parametrize("flags", ["", "--penalty tv", "--nonnegative"])
def test_the_galaxy_is_sharper_and_its_sky_calm(flags):
    image, psf = data.galaxy_files()
    found, summary = deblur(BENCH, image, "--psf", psf, *flags.split())
    before = data.sky_and_knots(fits.getdata(image))
    sky, knots = data.sky_and_knots(found) / before
    assert sky < 1.7 and knots > 1.2 and not summary["notes"]
    assert summary["noise_level"] == pytest.approx(before[0], rel=0.15)


def test_the_bead_is_a_hollow_shell():
    folder = data.FOLDER / "bead"
    x, summary = deblur(BENCH, folder / "data.tif", "--psf", folder / "kernel.tif")
    assert x[25, 31, 32] < 0.7 * x[25, 31, 27] and x.min() > -0.3 * x.max()
    assert not summary["notes"]


def test_the_light_sheet_psf_is_made_usable():
    path = data.FOLDER / "lightsheet" / "psf.tif"
    # A plain cut-out less the camera offset, around the peak at (30, 71, 64).
    psf = tifffile.imread(path)[18:43, 62:81, 55:74] - 142.0
    truth = np.zeros((40, 48, 48))
    truth[[14, 24], [15, 30], [30, 18]] = 1e4
    truth = scipy.ndimage.gaussian_filter(truth, 1.5)
    stack = scipy.signal.fftconvolve(truth, psf / psf.sum(), "same")
    found = deblur(BENCH, stack, "--psf", path)[0]
    assert distance(found, truth) < 0.5 * distance(stack, truth)


@pytest.mark.parametrize("penalty, limit", [(None, 0.39), ("tv", 0.28)])
def test_zero_filled_mri(penalty, limit):
    A, held, samples = data.held_out_mri(0, air=0.05)
    x = rk.solve(A, A.mask * samples, penalty=penalty).x
    assert distance(held(x), held.mask * samples) < limit
