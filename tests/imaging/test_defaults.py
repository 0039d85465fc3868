"""The penalty that deblurring gets unless the call says otherwise."""

import numpy as np
import pytest
import scipy.ndimage
import torch

import torch_randkrylov as rk
from tests.support import distance, photograph, randn
from torch_randkrylov.imaging.problems import star_field

SCENE = photograph(size=64)
BLURRED = rk.Blur(rk.motion_psf(7), SCENE.shape)(SCENE) + 0.01 * randn(64, 64).float()


def test_a_photograph_gets_total_variation_and_says_so():
    own, named, plain = (
        rk.deblur(BLURRED, "motion:7", penalty=p) for p in (None, "tv", "identity")
    )
    assert torch.equal(own.image, named.image) and 'penalty="tv"' in str(own)
    assert distance(own.image, SCENE) < 0.9 * distance(plain.image, SCENE)


@pytest.mark.parametrize(
    "option", [{"lam": "auto"}, {"lam": 0.1}, {"method": "lsqr"}, {"tol": 0.1}]
)
def test_an_option_of_the_solver_keeps_the_identity(option):
    assert rk.deblur(BLURRED, "motion:7", **option).penalty == "identity"


@pytest.mark.parametrize("psf", ["motion:7", "gaussian:1,1"])
def test_a_stack_keeps_the_identity(psf):
    assert rk.deblur(BLURRED.expand(6, 64, 64), psf).penalty == "identity"


@pytest.mark.slow
def test_smooth_noise_on_a_smooth_picture_of_high_contrast_is_lowered():
    scene, noise = photograph("retina", 192), scipy.ndimage.gaussian_filter(randn(192, 192), 1)
    b = rk.Blur(rk.gaussian_psf(2.2), scene.shape)(scene).numpy() + 0.018 * noise / noise.std()
    assert distance(rk.deblur(b, "gaussian:2.2").image, scene) < 0.9 * distance(b, scene)


@pytest.mark.slow
@pytest.mark.parametrize("max_memory", [3, 4e-3])
def test_stars_get_the_logarithm_in_tiles_too(max_memory):
    stars = 300 * star_field(112)
    mean = rk.Blur(rk.gaussian_psf(1.5), stars.shape)(stars).clamp(min=0).numpy() + 1
    b, options = np.random.default_rng(0).poisson(mean), {"noise": "poisson", "background": 1}
    found = rk.deblur(b, "gaussian:1.5", max_memory=max_memory, **options)
    assert found.penalty == "log-gradient" and bool(found.tiles) == (max_memory < 1)
    assert distance(found.image, stars) < 0.7


@pytest.mark.slow
@pytest.mark.parametrize("max_memory", [3, 6e-3])
def test_the_learned_penalty_beats_the_default_in_tiles_too(max_memory):
    scene = photograph(size=128)
    b = rk.Blur(rk.gaussian_psf(1.0), scene.shape)(scene) + 0.02 * randn(128, 128).float()
    found = rk.deblur(b, "gaussian:1", penalty=rk.LearnedPenalty(), max_memory=max_memory)
    assert found.penalty == "learned" and bool(found.tiles) == (max_memory < 1)
    assert distance(found.image, scene) < 0.95 * distance(rk.deblur(b, "gaussian:1").image, scene)


def test_a_large_picture_keeps_the_identity(monkeypatch):
    monkeypatch.setattr("torch_randkrylov.imaging.deblurring.task._MOST_PIXELS_OF_TV", 63 * 64)
    assert rk.deblur(BLURRED, "motion:7").penalty == "identity"
