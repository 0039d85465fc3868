import io

import numpy as np
import pytest
import scipy.ndimage
import scipy.signal
import skimage.data
import torch
from PIL import Image

import torch_randkrylov as rk
from scripts.benchmarks.measured_data import Shaken
from tests.support import photograph, randn

pytestmark = pytest.mark.slow


def blurred(scene, psf, noise=0.005):
    clean = torch.from_numpy(scipy.signal.fftconvolve(scene, psf, "valid"))
    return clean + noise * randn(*clean.shape).float()


def test_a_gaussian_in_a_colour_photograph_of_whole_numbers():
    image = scipy.ndimage.gaussian_filter(skimage.data.astronaut()[:300, :300], (2, 2, 0))
    found = rk.estimate_psf(image.transpose(2, 0, 1))
    assert found.kind == "gaussian" and found.parameters[0] == pytest.approx(2, rel=0.1)
    assert torch.equal(found.psf, rk.gaussian_psf(float(str(found).removeprefix("gaussian:"))))


def test_defocus_through_jpeg():
    pixels = 255 * blurred(photograph("coffee", 300), rk.defocus_psf(5.5))
    Image.fromarray(pixels.round().clamp(0, 255).byte().numpy()).save(file := io.BytesIO(), "JPEG")
    found = rk.estimate_psf(np.array(Image.open(file)))
    assert found.kind == "defocus" and found.parameters[0] == pytest.approx(5.5, rel=0.04)


@pytest.mark.parametrize("size, length, angle", [(300, 14, 125), (700, 75, 20)])
def test_a_streak_at_any_scale_of_values(size, length, angle):
    scene = photograph("astronaut", size)
    found = rk.estimate_psf(1e20 * blurred(scene, rk.motion_psf(length, angle)))
    assert found.kind == "motion" and found.parameters == pytest.approx((length, angle), abs=1.5)


def test_the_real_streak_of_the_clock():
    found = rk.estimate_psf(skimage.data.clock())
    # Its cepstrum dips at 37 pixels along the rows.
    assert found.kind == "motion" and found.parameters[0] == pytest.approx(37, abs=1.5)
    assert abs((found.parameters[1] + 90) % 180 - 90) < 3


@pytest.mark.parametrize(
    "image", [skimage.data.brick, lambda: photograph(size=256), lambda: np.ones((64, 80))]
)
def test_sharp_and_blank_images_have_no_psf(image):
    found = rk.estimate_psf(image())
    assert (str(found), found.psf) == ("sharp", None)


def test_a_curved_shake_is_found_and_undone():
    turns, psf = np.linspace(0, 4, 400), np.zeros((25, 25))
    np.add.at(psf, tuple(np.rint(12 + 2.7 * turns * [np.sin(turns), np.cos(turns)]).astype(int)), 1)
    image = blurred(scene := photograph("astronaut", 240), psf / psf.sum(), 0.002)
    with pytest.warns(rk.Note, match="found camera shake"):
        found = rk.deblur(image, "auto")
    assert found.psf_name == "shake" and found.psf.sum() == pytest.approx(1, abs=1e-3)
    case = Shaken(image.numpy(), psf, scene[12:-12, 12:-12].numpy(), [])
    assert case.aligned_error(found.image.numpy()) < 0.45 * case.aligned_error(case.photograph)


def test_a_texture_is_not_taken_for_the_shake_on_it():
    psf = np.zeros((13, 13))
    psf[6, :7] = psf[6:, 6] = 1
    image = blurred(photograph("gravel", 160), scipy.ndimage.gaussian_filter(psf / psf.sum(), 0.7))
    assert (found := rk.estimate_psf(image)).kind != "shake" or len(found.psf) < 20


@pytest.mark.parametrize(
    "image, words",
    [
        (np.ones((30, 99)), "at least 64"),
        (np.ones((99, 99, 3)), "channels come first"),
        (np.ones((99, 99)) * 1j, "real"),
        (np.ones((99, 99)) * np.nan, "non-finite"),
    ],
)
def test_bad_images(image, words):
    with pytest.raises(ValueError, match=words):
        rk.estimate_psf(image)


@pytest.mark.parametrize("kind, size", [("defocus", (7.7,)), ("motion", (7.6, 145))])
def test_lines_of_text_do_not_turn_a_clear_blur_into_shake(kind, size):
    psf = getattr(rk, f"{kind}_psf")(*size)
    found = rk.estimate_psf(blurred(photograph("page", 400), psf, 0.002))
    assert found.kind == kind and found.parameters == pytest.approx(size, rel=0.05)
