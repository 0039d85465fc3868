"""The automatic λ with masks, k-space and downsampling."""

import pytest
import torch

import torch_randkrylov as rk
from tests.formulas import radial
from tests.support import distance, photograph, randn

SHAPE = (64, 64)
IS_CENTRAL = (torch.arange(64) - 32).abs() < 5
OPERATORS = {
    "half of the pixels": lambda: rk.Mask(randn(*SHAPE, seed=5) > 0),
    "a sixth of them": lambda: rk.Mask(randn(*SHAPE, seed=5) > 1),
    "one coil": lambda: rk.MRI(((randn(64) > 0.3) | IS_CENTRAL).expand(SHAPE)),
    "downsampling": lambda: rk.Downsample(rk.gaussian_psf(1.5), 2, SHAPE),
    "spokes": lambda: rk.NUFFT(radial(24, 64).float(), SHAPE),
}


@pytest.mark.slow
@pytest.mark.parametrize("picture", ["coins", "astronaut"])
@pytest.mark.parametrize("name", OPERATORS)
def test_total_variation_is_near_its_best(name, picture):
    x, A = photograph(picture, 64), OPERATORS[name]()
    b = A(x) + 0.03 * randn(*A.out_shape, dtype=A(x).dtype)
    lams = torch.tensor([0.03, 0.06, 0.12, 0.24])
    tried = rk.solve(A, b.expand(4, *b.shape), penalty="tv", lam=lams).x
    assert distance(rk.solve(A, b, penalty="tv").x, x) < 1.15 * min(distance(z, x) for z in tried)


@pytest.mark.parametrize("shape", [(400,), (3, 20, 20), (8, 9, 10)])
def test_the_noise_behind_a_mask_is_found_for_each_sample(shape):
    levels = torch.tensor([0.0, 0.01, 10.0]).view(3, *[1] * len(shape))
    b = levels * (5 + randn(3, *shape))
    result = rk.solve(rk.Mask(randn(3, *shape, seed=1) > -0.5, shape), b)
    torch.testing.assert_close(result.noise_level, levels.flatten().double(), rtol=0.25, atol=0)


@pytest.mark.parametrize("psf, factor", [(torch.ones(2, 2) / 4, 2), (rk.gaussian_psf(1.0), 3)])
def test_a_psf_as_narrow_as_the_coarse_pixels_leaves_no_grid(psf, factor):
    x, A = photograph("camera", 96), rk.Downsample(psf, factor, (96, 96))
    b = A(x) + 0.01 * randn(*A.out_shape).float()
    tried = rk.solve(A, b.expand(2, *b.shape), penalty="tv", lam=torch.tensor([0.03, 0.06])).x
    assert distance(rk.solve(A, b, penalty="tv").x, x) < 1.25 * min(distance(z, x) for z in tried)


@pytest.mark.parametrize("weights", [None, randn(32, 32, seed=3) > -1])
def test_the_noise_of_binned_pixels_is_found(weights):
    A, levels = rk.Downsample(torch.ones(2, 2) / 4, 2, (2, 64, 64)), torch.tensor([0.01, 3.0])
    b = levels.view(2, 1, 1, 1) * (5 + randn(2, 2, 32, 32))
    found = rk.solve(A, b, weights=weights).noise_level
    torch.testing.assert_close(found, levels.double(), rtol=0.1, atol=0)


def test_a_hole_in_clean_data_is_filled():
    seen = torch.ones(32, 32)
    seen[10:16, 12:20] = 0
    x = torch.ones(32, 32) + (torch.arange(32) < 16)
    assert distance(rk.solve(rk.Mask(seen), x * seen, penalty="tv").x, x) < 0.02
