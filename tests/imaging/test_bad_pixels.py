"""``deblur`` on the faults of real cameras and files."""

import warnings

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from astropy.wcs import WCS, DistortionLookupTable
from PIL import Image, ImageCms, PngImagePlugin
from scipy import ndimage

import torch_randkrylov as rk
from tests.support import distance, photograph

SCENE = photograph(size=128).numpy()
TRUTH, STREAK = 100 + 4000 * SCENE, np.eye(11) / 11
NOISE = np.random.default_rng(0).standard_normal(SCENE.shape)
FRAME = np.rint(ndimage.gaussian_filter(TRUTH, 2) + 20 * NOISE)


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def deblurred(image, psf="gaussian:2", **options):
    with warnings.catch_warnings(action="ignore"):
        return rk.deblur(image, psf, **options)


def is_as_good(result, judged):
    errors = (distance(r.image.numpy()[judged], TRUTH[judged]) for r in (result, deblurred(FRAME)))
    return next(errors) < 1.06 * next(errors)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"max_memory": 1e-3}])
@pytest.mark.parametrize("kind", ["hot", "cluster", "track"])
def test_hot_pixels_get_no_weight_and_are_counted(kind, options):
    is_hot = NOISE.T > 2.6 if kind == "hot" else np.zeros(SCENE.shape, bool)
    is_hot[
        {"cluster": np.s_[50:53, 60:63], "track": (range(30), range(60, 90))}.get(kind, (0, 0))
    ] = 1
    result = deblurred(np.where(is_hot, 65535, FRAME), **options)
    assert result.outliers == is_hot.sum() and is_as_good(result, ~is_hot)
    assert result.notes == [result.notes[0]] and f"{is_hot.sum()} outlier" in result.notes[0]


@pytest.mark.slow
@pytest.mark.parametrize("psf", [rk.motion_psf(9, 30), rk.defocus_psf(4), rk.gaussian_psf(0.5)])
@pytest.mark.parametrize("noise", [0.002, 0.02])
def test_stars_and_sharp_edges_are_no_outliers(psf, noise):
    stars = (NOISE.T > 2.6) * np.random.default_rng(1).pareto(1.2, SCENE.shape) * 5
    for scene in (stars, SCENE, 1.0 * (SCENE > 0.5)):
        image = ndimage.convolve(scene, psf.numpy()) + noise * NOISE
        assert deblurred(image, psf, penalty="identity").outliers == 0
        # The tip of one star's streak is a single pixel in the last row, just as a hot one is.
        assert deblurred(image[:-1], psf).outliers == 0


def test_clipped_lights_do_not_set_lam():
    lamps = ndimage.maximum_filter(NOISE.T > 3.5, 3)
    plain, lit = (
        np.rint(ndimage.convolve(np.where(lamps, top, 128 * SCENE), STREAK) + NOISE).clip(0, 255)
        for top in (128, 7500)
    )
    result = deblurred(lit, STREAK)
    assert result.outliers == (lit == 255).sum() > 0
    assert result.lam == pytest.approx(deblurred(plain, STREAK).lam, rel=0.2)


@pytest.mark.parametrize("fill", [0, 65535])
def test_a_filled_border_stays_as_it_is(fill):
    rows, columns = np.indices(SCENE.shape)
    inside = (columns > 0.3 * rows) & (columns < 90 + 0.3 * rows)
    result = deblurred(np.where(inside, FRAME, fill))
    assert (result.image[~inside] == fill).all() and f"filled with {fill}" in result.notes[0]
    assert is_as_good(result, ndimage.binary_erosion(inside, iterations=3))


def test_a_black_ground_is_no_fill():
    square = np.pad(np.full((40, 40), 200.0), 44)
    for psf in (rk.motion_psf(9), rk.gaussian_psf(0.7)):
        image = ndimage.convolve(square, psf.numpy())
        assert not deblurred(np.rint(image + (image > 1) * NOISE).clip(0), psf).notes


@pytest.mark.parametrize("mark", ["nan", "gdal", "mask", "alpha"])
def test_pixels_without_a_value_get_no_weight(mark):
    is_blank, name = ndimage.maximum_filter(NOISE.T > 3.3, 7), "in.tif"
    if mark == "nan":
        tifffile.imwrite(name, np.where(is_blank, np.nan, FRAME))
    elif mark == "gdal":
        values = np.where(is_blank, -9999, FRAME).astype("i2")
        tifffile.imwrite(name, values, extratags=[(42113, "s", 0, "-9999", True)])
    elif mark == "alpha":
        values = (np.stack([FRAME, np.full_like(FRAME, 65535)], -1) * ~is_blank[..., None]).astype(
            "u2"
        )
        tifffile.imwrite(name, values, photometric="minisblack", extrasamples=["unassalpha"])
    else:
        mask = fits.ImageHDU(is_blank.astype("u1"), name="MASK")
        fits.HDUList([fits.PrimaryHDU(FRAME * ~is_blank), mask]).writeto(name := "in.fits")
    result = deblurred(name, output="out.tif")
    wanted = deblurred(FRAME, weights=1.0 * ~is_blank).image.numpy()
    found = tifffile.imread("out.tif").reshape(*SCENE.shape, -1)[..., 0]
    assert distance(found[~is_blank], wanted[~is_blank]) < 1e-3
    assert np.allclose(
        found[is_blank], {"gdal": -9999, "alpha": 0}.get(mark, np.nan), equal_nan=True
    )
    assert any(f"{is_blank.sum()} " in note for note in result.notes)


def srgb(light):
    return np.where(light < 0.0031308, 12.92 * light, 1.055 * np.abs(light) ** (1 / 2.4) - 0.055)


@pytest.mark.slow
@pytest.mark.parametrize("tag", ["profile", "chunk", "exif", None])
def test_an_srgb_photograph_is_deblurred_in_linear_light(tag):
    light, chunks, exif = SCENE**2.2, PngImagePlugin.PngInfo(), Image.Exif()
    stored = np.rint(255 * srgb(ndimage.convolve(light, STREAK)) + NOISE).clip(0, 255)
    chunks.add(b"sRGB", b"\0")
    exif[34665] = {40961: 1}
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    tags = {
        "profile": {"icc_profile": profile},
        "chunk": {"pnginfo": chunks},
        "exif": {"exif": exif},
    }
    Image.fromarray(stored.astype("u1")).convert("RGB").save("in.png", **tags.get(tag, {}))
    result, linear = deblurred("in.png", STREAK), deblurred("in.png", STREAK, linear_light=True)
    assert result.linear_light == bool(tag) == result.image.equal(linear.image)
    decoded = np.interp(stored / 255, srgb(np.linspace(0, 1, 10**5)), np.linspace(0, 1, 10**5))
    wanted = 255 * srgb(deblurred(np.stack([decoded] * 3), STREAK).image[0].numpy())
    assert distance(linear.image[..., 0], wanted) < 2e-3
    tiled, whole = (deblurred("in.png", "gaussian:1", lam=0.2, max_memory=n) for n in (1e-3, 1))
    assert tiled.tiles > 1 and distance(tiled.image, whole.image) < 0.01


def gaussian(shape, sigmas):
    point = np.zeros(shape)
    point[tuple(n // 2 for n in shape)] = 1
    return ndimage.gaussian_filter(point, sigmas, mode="constant")


@pytest.mark.parametrize("depth, width", [(0.1, 0.1), (0.3, 0.05), (0.45, 0.1), (0.3, 0.1)])
def test_a_psf_is_resampled_to_the_stack(depth, width):
    stated = {"axes": "ZYX", "spacing": 0.3, "unit": "micron"}
    stack = np.stack([FRAME[:32, :32]] * 20).astype("f4")
    tifffile.imwrite("in.tif", stack, imagej=True, resolution=(10, 10), metadata=stated)
    sizes = dict(zip("ZYX", (1e3 * depth, 1e3 * width, 1e3 * width), strict=True))
    stated = {f"PhysicalSize{a}": n for a, n in sizes.items()} | {
        f"PhysicalSize{a}Unit": "nm" for a in sizes
    }
    psf = gaussian((49, 33, 33), (0.6 / depth, 0.2 / width, 0.2 / width))
    tifffile.imwrite("psf.ome.tif", psf, metadata=stated | {"axes": "ZYX"})
    result = deblurred("in.tif", "psf.ome.tif", lam=1.0, max_iter=1)
    assert distance(result.psf, gaussian(result.psf.shape, 2)) < 0.04
    assert any("resampled" in note for note in result.notes) == ((depth, width) != (0.3, 0.1))


def test_a_psf_may_be_deeper_than_the_stack():
    psf, volume = gaussian((15, 7, 7), (4, 1, 1)), np.zeros((22, 32, 32))
    volume[[3, 10, 12], [8, 16, 24], [20, 8, 16]] = 1000
    stack = ndimage.convolve(volume, psf / psf.sum(), mode="constant")[7:15]
    result = deblurred(stack, psf, lam=1e-3, psf_as_is=True)
    assert result.psf.shape == psf.shape and result.residual < 0.02 * np.linalg.norm(stack)
    assert deblurred(stack, psf, lam=0.1, boundary="zero").psf.shape[0] <= 8


@pytest.mark.parametrize("power", [3, 4, 5])
def test_a_star_loses_its_sky_and_its_neighbour_but_not_its_wings(power):
    rows, columns = np.indices((17, 17)) - 8
    star = 3000 * (1 + (rows**2 + columns**2) / 1.5) ** (-power / 2)
    neighbour = 150 * np.exp(-((rows - 6) ** 2 + (columns - 7) ** 2) / 2)
    found = deblurred(FRAME, star + neighbour + 12, lam=1.0, max_iter=1).psf.numpy()
    assert found.max() == pytest.approx(star.max() / star.sum(), rel=0.08)
    assert not deblurred(FRAME, star, lam=0.1).notes


def test_a_fits_result_keeps_its_distortion_tables():
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.cdelt = ["RA---TAN", "DEC--TAN"], [-1e-4, 1e-4]
    wcs.cpdis1 = wcs.cpdis2 = DistortionLookupTable(
        np.full((8, 8), 2, "f4"), (1, 1), (1, 1), (8, 8)
    )
    units = wcs.to_fits()
    units[0].data = FRAME
    units.writeto("in.fits")
    assert not deblurred("in.fits", output="out.fits").notes
    with fits.open("out.fits") as found:
        sky = WCS(found[0].header, found).all_pix2world([[5, 5]], 0)
    assert np.allclose(sky, wcs.all_pix2world([[5, 5]], 0), rtol=0, atol=1e-9)
