import numpy as np
import pytest
import scipy.signal
import torch

from tests.support import randn
from torch_randkrylov.operators.spectra.periodogram import Tiling
from torch_randkrylov.operators.spectra.whittle import Term, fit_spectrum


@pytest.mark.parametrize(
    "tile, kernel", [((8, 8), (3, 4)), ((7, 8), (9, 2)), ((4, 5, 6), (3, 3, 2))]
)
def test_the_gain_is_the_expected_periodogram_of_blurred_white_noise(tile, kernel):
    psf = randn(*kernel).numpy()
    taper = np.ones(())
    for n in tile:
        taper = np.multiply.outer(taper, scipy.signal.windows.hann(2 * n + 1)[1::2])
    # The expectation is the sum over the responses to each unit impulse.
    scene = np.add(tile, kernel) - 1
    impulses = np.eye(scene.prod()).reshape(-1, *scene)
    responses = (scipy.signal.convolve(each, psf, "valid") * taper for each in impulses)
    wanted = sum(np.abs(np.fft.rfftn(each)) ** 2 for each in responses) / (taper**2).sum()
    np.testing.assert_allclose(Tiling(tile, 64, 1).squared_gain(psf), wanted.ravel(), atol=1e-10)


@pytest.mark.parametrize("shape", [(200, 150), (40, 50, 45)])
def test_white_noise_has_its_variance_as_power_whatever_its_mean(shape):
    tiling = Tiling(shape, 32, 99)
    modes = torch.cat(list(tiling.modes(1e3 + 3 * randn(1, *shape))), 1)
    assert modes.shape[1] == tiling.count
    assert modes[..., tiling.is_usable].abs().square().mean() == pytest.approx(9, rel=0.04)


@pytest.mark.parametrize("seed", range(5))
def test_the_fit_recovers_a_spectrum_and_keeps_its_bounds(seed):
    level, slope, floor = np.random.default_rng(seed).uniform((0, 1, -6), (4, 3, -3))
    f = np.linspace(0.02, 0.5, 200)
    gains = np.exp(-np.outer([100, 60], f**2))
    power = gains[0] * np.exp(level) * f**-slope + np.exp(floor)
    features, free = np.stack([f**0, -np.log(f)]), np.zeros((2, 2))
    scene = Term(features, [0, 2], [-np.inf, 0], [np.inf, 4], free)
    noise = Term(features[:1], [-2], [-np.inf], [np.inf], free[:1, :1])
    fit = fit_spectrum(power, 1e3 * f**0, gains, [scene, noise], 60)
    np.testing.assert_allclose(fit.best().parameters[0], [level, slope, floor], atol=0.01)
    assert fit.misfit[0] < 0.01 and fit.misfit[1] > 100
    bounded = scene._replace(start=[0, 0], high=[np.inf, 0.5])
    assert fit_spectrum(power, f**0, gains[:1], [bounded, noise], 60).parameters[0, 1] == 0.5
