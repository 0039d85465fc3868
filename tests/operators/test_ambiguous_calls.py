"""Valid calls that are likely to mean something else keep their value, and warn."""

import numpy as np
import pytest
import torch

import torch_randkrylov as rk
from tests.support import distance, randn

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
A = rk.Blur(rk.gaussian_psf(1.0).double(), (8, 8))
LAMS = torch.tensor([0.1, 0.2, 0.4]).double()


@pytest.mark.parametrize("options", [{}, {"fixed_steps": True}], ids=str)
@pytest.mark.parametrize("shape", [(3,), (3, 1), (3, 1, 1, 1)])
@pytest.mark.parametrize("channels", [1, 2])
def test_one_lam_for_each_sample_of_a_batch_with_channels(channels, shape, options):
    b, layer = randn(3, channels, 8, 8), rk.Reconstruction(A, max_iter=4, **options)
    alone = torch.stack([layer(each, lam=lam) for each, lam in zip(b, LAMS, strict=True)])
    assert distance(layer(b, lam=LAMS.view(shape)), alone) < 1e-9


def test_as_many_samples_as_channels():
    with pytest.warns(rk.OptionWarning, match=r"shape it \(3, 1\) for the samples"):
        assert torch.equal(rk.solve(A, randn(3, 3, 8, 8), lam=LAMS).lam, LAMS.expand(3, 3))


def test_a_prior_that_pairs_each_sample_with_every_other():
    with pytest.warns(UserWarning, match="every other"):
        x = rk.solve(A, randn(3, 1, 8, 8), lam=0.1, prior=randn(3, 8, 8)).x
    assert x.shape == (3, 3, 8, 8)


def test_weights_on_the_right_of_an_operator():
    w, x = randn(8, 8), randn(8, 8, seed=1)
    with pytest.warns(UserWarning, match="weighs the output"):
        right = A * w
    for scaled in (right, w * A, w.numpy() * A):
        assert distance(scaled(x), w * A(x)) < 1e-12
    assert distance((A * np.float64(2))(x), 2 * A(x)) < 1e-12


def test_a_psf_for_each_channel():
    psfs = torch.stack([rk.gaussian_psf(sigma, size=5) for sigma in (0.5, 1, 2)])
    with pytest.warns(UserWarning, match=r"mixes the 3 channel.*image_shape=\(8, 8\)"):
        rk.Blur(psfs, (3, 8, 8))
    x = randn(2, 3, 8, 8).float()
    assert distance(rk.Blur(psfs, (8, 8))(x)[:, 2], rk.Blur(psfs[2], (8, 8))(x[:, 2])) < 1e-6


@pytest.mark.parametrize(
    "make",
    [
        lambda t: rk.Projector.parallel_beam(8, t * torch.arange(0, 60.0, 10), 9),
        lambda t: rk.RayTracing.parallel_beam(8, [0, 90], 9, offset=t),
        lambda t: rk.Projector.fan_beam(8, [0, 90], 9, source_distance=10 * t),
        rk.defocus_psf,
        lambda t: rk.motion_psf(5, t),
    ],
)
def test_an_argument_without_a_gradient_says_so(make):
    with pytest.warns(UserWarning, match="no gradient"):
        make(torch.tensor(3.0, requires_grad=True))
    make(torch.tensor(3.0))
