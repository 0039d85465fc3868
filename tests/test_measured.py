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
from scripts.benchmarks import measured_scans as scans
from scripts.benchmarks.command import deblur, tomo
from scripts.benchmarks.measure import Bench
from tests.support import distance

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(
        not data.FOLDER.is_dir(), reason="the measured data is not beside the project"
    ),
]
BENCH = Bench(torch.device("cpu"), 1, True)


@pytest.mark.parametrize("penalty, lams", [("identity", (0.03, 0.06, 0.1)), ("tv", (0.015, 0.03))])
def test_camera_shake(penalty, lams):
    for case in itertools.islice(data.camera_shake(), 0, None, 14):
        found, *others = (
            case.error(deblur(BENCH, *case.arguments, "--penalty", penalty, "--lam", lam)[0])
            for lam in ("auto", *lams)
        )
        assert found < 1.08 * min(others)


def test_camera_shake_with_the_learned_penalty_and_without_its_psf():
    case = list(data.camera_shake())[3]
    known, learned = (
        case.error(deblur(BENCH, *case.arguments, "--penalty", p)[0]) for p in ("tv", "learned")
    )
    found, summary = deblur(BENCH, *case.arguments[:3], "--psf", "auto")
    assert learned < known and summary["psf"] == "shake" and case.aligned_error(found) < 1.3 * known


@pytest.mark.parametrize("flags", ["", "--penalty identity", "--nonnegative"])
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
    A, held, samples = data.held_out_mri(0)
    x = rk.solve(A, samples, penalty=penalty).x
    assert distance(held(x), held.mask * samples) < limit


def test_the_spiral_agrees_with_gridding_by_its_own_weights():
    k, samples, weights = (each.flatten(0, 1) for each in data.spiral())
    A = rk.NUFFT(k, (160, 160))
    x, gridded = rk.solve(A, samples).x, A.adjoint(weights * samples)
    assert distance(x / x.norm(), gridded / gridded.norm()) < 0.2


def test_the_tooth_from_its_file():
    x, summary = tomo(BENCH, scans.TOOTH, "--bin", 2)
    assert summary["offset"] == pytest.approx(-23.2, abs=0.5)
    assert not any("doubtful" in note for note in summary["notes"])
    classic = scans.back_projected_tooth(summary["offset"])
    classic = scipy.ndimage.shift(classic, -0.5).reshape(320, 2, 320, 2).mean((1, 3))
    assert distance(x[0], classic) < 0.15
    assert scans.ring_strength(x[0]) < 0.5 * scans.ring_strength(classic)


def test_the_dendrite_has_a_rim_and_a_note_until_it_is_padded():
    given = scans.DENDRITE, *scans.DENDRITE_FLAGS, "--bin", 10
    (plain, summary), (padded, _) = tomo(BENCH, *given), tomo(BENCH, *given, "--pad", "auto")
    assert "--pad auto" in summary["notes"][-1]
    assert scans.rim_height(plain) > 0.5 and scans.rim_height(padded) < 0.1


def test_a_helsinki_file_brings_its_geometry():
    x, summary = tomo(BENCH, scans.HTC[0], "--bin", 4)
    assert (summary["pixel_size"], summary["unit"]) == (pytest.approx(4 * 0.1483223), "mm")
    assert scans.error_on_other_angles(x, summary["pixel_size"]) < 0.22
    flags = "--data-var CtDataLimited.sinogram --geometry fan --angles 0:60.5:0.5 --spacing 0.2mm"
    distances = "--source-distance 410.66mm --detector-distance 14.308cm --bin 4"
    assert distance(tomo(BENCH, scans.HTC[0], *flags.split(), *distances.split())[0], x) < 0.01


@pytest.mark.parametrize("seed", range(2))
def test_crosshole_radar(seed):
    error, least = scans.crosshole(BENCH, seed)
    assert error <= 0.40 and least > 3.336


def test_refraction_picks_get_a_note():
    lines = (data.FOLDER / "koenigsee" / "koenigsee.sgt").read_text().splitlines()
    points, picks = np.loadtxt(lines[2:65]), np.loadtxt(lines[67:])
    rays = np.hstack([*points[picks[:, :2].astype(int).T - 1], picks[:, 2:]])
    assert "straight rays leave" in tomo(BENCH, rays, "--geometry", "rays")[1]["notes"][-1]


def test_the_tilt_series_is_read_from_its_own_order_and_table():
    folder = data.FOLDER / "electron"
    given = folder / "Projections_area1.mat", "--angles", folder / "angles.mat"
    x, summary = tomo(BENCH, *given, "--slices", 30)
    peaks = (x == scipy.ndimage.maximum_filter(x, 5)) & (x > 0.3 * x.max())
    assert x.shape == (1, 131, 131) and peaks.sum() > 20 and not summary["outliers"]


def test_a_beamline_file_is_read_by_its_image_keys():
    for variable in (None, "entry/imaging/data"):
        scan = rk.tomo.read_scan(data.FOLDER / "diad" / "k11-18014.nxs", data_var=variable)
        assert scan.shape == (22, 3001, 26) and np.ptp(scan.degrees) == pytest.approx(180, abs=1)


def test_one_scan_as_a_folder_and_as_mrc():
    flags = "--angles", data.FOLDER / "savu_tiffs" / "angles91.txt", "--slices", 90
    raw = tomo(BENCH, data.FOLDER / "savu_tiffs", *flags)[0]
    mrc = tomo(BENCH, data.FOLDER / "savu_mrc" / "projections.mrc", "--transmission", *flags)[0]
    assert distance(mrc, raw) < 0.1


def test_stars_keep_their_flux_with_a_star_as_the_psf():
    image, star = (data.FOLDER / "spitzer" / n for n in ("spitzer_example_image.fits", "star.fits"))
    x, summary = deblur(BENCH, image, "--psf", star)
    before, radii = np.nan_to_num(fits.getdata(image)), np.hypot(*np.mgrid[-14:15, -14:15])
    is_star = (before == scipy.ndimage.maximum_filter(before, 29)) & (before > 1500)

    def flux(values, row, column):
        patch = values[row : row + 29, column : column + 29]
        return (patch[radii <= 7] - np.median(patch[radii > 10])).sum()

    ratios = [flux(x, *at) / flux(before, *at) for at in np.argwhere(is_star[14:-14, 14:-14])]
    assert np.median(ratios) == pytest.approx(1, abs=0.03) and summary["outliers"] == 0
