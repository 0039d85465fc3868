"""The noise level, doubts and advice that come with a result."""

import numpy as np
import pytest
import scipy.ndimage
import scipy.signal
import skimage.data

import torch_randkrylov as rk
from tests.support import distance, ill_posed, photograph, randn

pytestmark = pytest.mark.slow

SCENE = photograph(size=96).double().numpy()
BLURRED = scipy.ndimage.gaussian_filter(SCENE, 2)
NOISE = randn(96, 96).numpy()


def deblur(cli, data, flags=""):
    np.save("in.npy", data)
    return cli(f"deblur in.npy --psf gaussian:2 {flags} -o out.npy")


@pytest.mark.parametrize("flags", ["", "--lam 0.08", "--penalty tv", "--nonnegative"])
def test_a_sound_result_has_its_noise_level_and_no_doubt(cli, flags):
    (record,) = deblur(cli, BLURRED + 0.01 * NOISE, f"{flags} --json").records
    assert record["noise_level"] == pytest.approx(0.01, rel=0.1) and not record["notes"]
    assert f"noise {record['noise_level']:.3g}" in deblur(cli, BLURRED + 0.01 * NOISE, flags).out


def test_the_psf_is_trusted_only_when_it_is_said_to_be_exact(cli):
    errors = []
    for flags, low, high in (("--penalty identity", 0.049, 0.052), ("--operator-error 0", 0, 0.01)):
        assert low < deblur(cli, BLURRED + 1e-4 * NOISE, f"{flags} --json").records[0]["lam"] < high
        errors.append(distance(np.load("out.npy"), SCENE))
    assert errors[1] < errors[0]
    cli.fails("deblur in.npy --psf gaussian:2 --lam 1 --operator-error 0 -o o.npy", "--lam auto")
    cli.fails("deblur in.npy --psf gaussian:2 --operator-error 5 -o o.npy", "below 1")


@pytest.mark.parametrize(
    "data, flags, words",
    [
        (BLURRED + 0.03 * NOISE, "--lam 0.001", "noise has grown"),
        (NOISE, "", "top of its range"),
        (BLURRED + 0.002 * NOISE, "--lam 3 --penalty tv", "times the noise"),
        (BLURRED - 0.4 + 0.002 * NOISE, "--nonnegative", "drop --nonnegative"),
    ],
)
def test_a_doubtful_result_says_so(cli, data, flags, words):
    done = deblur(cli, data, flags)
    assert "doubtful" in done.err and words in done.err and "--max-iter" not in done.out


def test_a_restored_texture_is_not_taken_for_noise(cli):
    grass = skimage.data.grass()[:200, :200] / 255
    blurred = scipy.signal.fftconvolve(grass, rk.defocus_psf(9).numpy(), "valid")
    np.save("in.npy", blurred + 0.001 * randn(*blurred.shape).numpy())
    assert cli("deblur in.npy --psf defocus:9 --operator-error 0.02 -o out.npy").err == ""


def test_doubts_about_a_matrix_problem(cli):
    A, b, _ = ill_posed(200, 150, decay=8, noise=0)
    np.save("A.npy", A)
    np.save("b.npy", b)
    assert "next to none" in cli("solve A.npy b.npy --lam 100 -o x.npy").err
    done = cli("solve A.npy b.npy --lam discrepancy:1e-12 --max-iter 10 -o x.npy")
    assert "bottom of its range" in done.err


@pytest.mark.parametrize(
    "flags, helps",
    [
        ("--lam 0.01 --max-iter 8", True),
        ("--penalty tv --lam 0.01 --max-iter 8", True),
        ("--lam 0.05 --max-iter 58", False),
        ("--lam 0 --max-iter 8", False),
        ("--lam 0.01 --max-iter 8 --tol 0", False),
    ],
)
def test_more_steps_are_advised_only_where_they_help(cli, flags, helps):
    said = deblur(cli, BLURRED + 0.001 * NOISE, flags).out
    assert "stop: max_iter" in said and ("raise --max-iter" in said) == helps
