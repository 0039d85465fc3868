"""PSF files as they are saved, and --psf auto."""

import numpy as np
import pytest
import scipy.ndimage
import scipy.signal
from PIL import Image

import torch_randkrylov as rk
from tests.support import distance, photograph

pytestmark = pytest.mark.slow

SCENE = photograph(size=64).double().numpy()
SPOT = rk.gaussian_psf(1.5).double().numpy()
HOOK = np.zeros((11, 11))
HOOK[[5, 5, 5, 5, 4, 3, 2, 1], [5, 6, 7, 8, 9, 9, 9, 8]] = [1, 1, 1, 1, 1, 2, 3, 6]
STREAK = np.zeros((15, 15))
STREAK[7, 7:] = 1


def framed(psf, side, shift=(0, 0)):
    before = side // 2 - len(psf) // 2
    return np.roll(np.pad(psf, (before, side - len(psf) - before)), shift, (0, 1))


def camera(psf, offset=100):
    noise = np.random.default_rng(1).normal(0, 3, psf.shape)
    return np.rint(psf * 3000 / psf.max() + offset + noise)


def restored(cli, true, saved, flags=""):
    np.save("in.npy", scipy.ndimage.convolve(SCENE, true / true.sum()))
    np.save("psf.npy", saved)
    done = cli(f"deblur in.npy --psf psf.npy --lam 0.05 --boundary symmetric {flags} -o out.npy")
    return np.load("out.npy"), done.err


@pytest.mark.parametrize(
    "true, saved, words",
    [
        (SPOT, np.fft.ifftshift(framed(SPOT, 31)), ["FFT order"]),
        (SPOT, np.fft.ifftshift(framed(SPOT, 64)), ["FFT order"]),
        (HOOK, np.fft.ifftshift(framed(HOOK, 24)), ["FFT order"]),
        (SPOT, framed(SPOT, 24, (3, -4)), ["(3.0, -4.0) pixels off centre"]),
        (SPOT, framed(SPOT, 21) + 0.01, ["background of 0.01"]),
        (SPOT, camera(framed(SPOT, 40, (-7, 2))), ["background of", "off centre"]),
        (SPOT, camera(framed(SPOT, 128), offset=0), ["background of"]),
        (SPOT, np.fft.ifftshift(camera(framed(SPOT, 50))), ["FFT order", "background of"]),
        (HOOK, camera(framed(HOOK, 41)), ["background of"]),
        (SPOT, framed(SPOT, 200) + 1e-30, ["cut the PSF"]),
    ],
)
def test_what_is_unambiguous_is_corrected_with_a_note(cli, true, saved, words):
    wanted = restored(cli, true, true)[0]
    found, said = restored(cli, true, saved)
    assert distance(found, wanted) < 0.01 and all(word in said for word in words)
    assert ("off centre" in said) == any("off centre" in word for word in words)


@pytest.mark.parametrize(
    "psf",
    [
        HOOK,
        STREAK,
        np.eye(9),
        np.ones((9, 9)),
        rk.defocus_psf(5).numpy(),
        rk.gaussian_psf(4.0, size=11).numpy(),
        np.outer(*[scipy.signal.windows.gaussian(12, 1.5)] * 2),
        (1 + np.hypot(*np.indices((31, 31)) - 15) ** 2 / 4) ** -1.5,
    ],
    ids=["hook", "streak", "diagonal", "box", "disc", "cut short", "even", "wings"],
)
def test_a_legitimate_psf_is_left_alone(cli, psf):
    found, said = restored(cli, psf, psf)
    assert said == "" and np.array_equal(found, restored(cli, psf, psf, "--psf-as-is")[0])


def test_corrections_can_be_turned_off_and_a_psf_flipped(cli):
    moved = framed(SPOT, 21, (3, 0))
    found, said = restored(cli, moved, moved, "--psf-as-is")
    assert said == "" and distance(found, SCENE) < 0.1
    flipped = restored(cli, HOOK, HOOK[::-1, ::-1], "--flip-psf")[0]
    assert distance(flipped, restored(cli, HOOK, HOOK)[0]) < 1e-6
    cli.fails("deblur in.npy --psf gaussian:1 --psf-var f -o o.npy", "needs a file")


def test_auto_prints_what_it_found_in_the_form_that_psf_takes(cli):
    scene = photograph("astronaut", 200).numpy()
    np.save("in.npy", scipy.ndimage.convolve(scene, rk.motion_psf(11, 60).numpy()))
    (record,) = cli("deblur in.npy --psf auto -o auto.npy --json").records
    assert f"--psf {record['psf']}" in record["notes"][0]
    cli(f"deblur in.npy --psf {record['psf']} -o given.npy")
    assert np.array_equal(np.load("auto.npy"), np.load("given.npy"))
    assert distance(np.load("auto.npy"), scene) < 0.6 * distance(np.load("in.npy"), scene)


def test_auto_leaves_a_sharp_image_alone_and_refuses_a_stack(cli):
    pixels = (255 * photograph("astronaut", 128)).byte().numpy()
    Image.fromarray(pixels).save("in.png")
    assert "sharp already" in cli("deblur in.png --psf auto -o out.png").err
    assert np.array_equal(Image.open("out.png"), pixels)
    np.save("stack.npy", np.stack([pixels] * 5))
    cli.fails("deblur stack.npy --psf auto -o o.npy", "a stack needs")
