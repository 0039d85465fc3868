"""The automatic rule with a wrong operator, correlated noise and unmeasured entries."""

import pickle

import numpy as np
import pytest
import scipy.ndimage
import torch

import torch_randkrylov as rk
from tests.support import distance, ill_posed, photograph, randn
from torch_randkrylov.imaging.problems import layered_earth

pytestmark = pytest.mark.slow

PENALTIES = [{}, {"penalty": "tv"}, {"penalty": "gradient"}, {"nonnegative": True}]


def smooth_noise(shape, width, level, seed=0):
    noise = scipy.ndimage.gaussian_filter(randn(*shape, seed=seed).numpy(), width)
    return torch.from_numpy(level * noise / noise.std()).float()


def near_the_best(A, b, x, found, **options):
    """The error over the least of those for other λ."""
    others = (
        rk.solve(A, b, lam=found.lam * f, tol=1e-3, **options).x for f in (0.4, 0.65, 1.6, 2.5)
    )
    return distance(found.x, x) / min(distance(other, x) for other in others)


@pytest.mark.parametrize("method", ["lsqr", "lsmr"])
def test_the_operators_error_adds_to_lam_squared(method):
    A, b, _ = ill_posed(300, 200, decay=3)
    power = 1 if method == "lsmr" else 2
    plain, wary = (
        rk.solve(7 * A, b, method, lam, 40, 0).lam ** power
        for lam in ("auto", rk.Auto(operator_error=0.1))
    )
    assert wary - plain == pytest.approx(0.7**2, rel=1e-3)


@pytest.mark.parametrize("value", [-0.1, 1, float("nan"), "0.05"])
def test_a_senseless_operator_error(value):
    with pytest.raises(ValueError, match="operator_error"):
        rk.Auto(operator_error=value)


@pytest.mark.parametrize("options", PENALTIES)
def test_a_psf_that_is_slightly_wrong(options):
    x, psf = photograph(size=96), rk.motion_psf(11, 30)
    wrong = psf * (1 + 0.3 * randn(*psf.shape).float())
    b = rk.Blur(psf, x.shape)(x) + 0.001 * randn(96, 96).float()
    A = rk.Blur(wrong / wrong.sum(), x.shape)
    found = rk.solve(A, b, lam=rk.Auto(operator_error=0.05), **options)
    assert near_the_best(A, b, x, found, **options) < 1.15


@pytest.mark.parametrize("options", PENALTIES)
@pytest.mark.parametrize(
    "psf, width", [(rk.gaussian_psf(2), 0.8), (rk.defocus_psf(4), 1.2)], ids=["gaussian", "disc"]
)
def test_correlated_noise(psf, width, options):
    x = photograph("coins", 128)
    A = rk.Blur(psf, x.shape)
    b = A(x) + smooth_noise(x.shape, width, 0.015)
    found = rk.solve(A, b, **options)
    assert near_the_best(A, b, x, found, **options) < 1.15
    assert found.noise_level == pytest.approx(0.015, rel=0.3)


def test_noise_that_is_correlated_within_the_slices_of_a_volume():
    x = smooth_noise((24, 48, 48), 1.5, 1, seed=5)
    A = rk.Blur(rk.gaussian_psf(1.5, ndim=3), x.shape)
    b = A(x) + smooth_noise(x.shape, (0, 0.8, 0.8), 0.05)
    assert near_the_best(A, b, x, rk.solve(A, b)) < 1.2


def test_correlated_noise_with_weights_and_dead_pixels():
    x = photograph("coins", 128)
    A, alive = rk.Blur(rk.gaussian_psf(2), x.shape), randn(128, 128, seed=3) > -2
    b = A(x) + smooth_noise(x.shape, 0.8, 0.015)
    whole = rk.solve(A, b)
    masked = rk.solve(A, torch.where(alive, b, torch.nan), weights=5.0 * alive)
    assert masked.lam == pytest.approx(5 * whole.lam.item(), rel=0.15)
    assert masked.noise_level == pytest.approx(5 * whole.noise_level.item(), rel=0.15)


def test_each_sample_has_its_own_psf_noise_and_scale():
    x = photograph(size=64).expand(2, 64, 64)
    psfs = rk.gaussian_psf(torch.tensor([1.5, 2.0, 2.0]))[:, None]
    A, scales = rk.Blur(psfs, x.shape), torch.tensor([1e-12, 1e12, 0]).view(3, 1, 1, 1)
    b = A(x) + torch.stack([smooth_noise(x.shape, (0, w, w), 0.02) for w in (0.8, 0, 0)])
    together = rk.solve(A, scales * b)
    for i in (0, 1):
        alone = rk.solve(rk.Blur(psfs[i, 0], x.shape), b[i])
        assert together.lam[i] == pytest.approx(alone.lam.item(), rel=0.01)
        assert together.noise_level[i] / scales[i].item() == pytest.approx(0.02, rel=0.25)
    assert together.noise_level[2] == 0


@pytest.mark.parametrize("options", [{}, {"penalty": "tv"}, {"nonnegative": True}])
def test_an_object_on_an_empty_sky_is_sharpened_and_the_sky_stays_calm(options):
    radius = torch.from_numpy(np.hypot(*(np.indices((160, 160)) - 80))).float()
    A, sky = rk.Blur(rk.gaussian_psf(1.8), (160, 160)), radius > 55
    b = A(0.5 * (-radius / 9).exp() + (-radius / 2).exp()) + smooth_noise((160, 160), 0.7, 0.04)
    found = rk.solve(A, b, **options)
    assert found.x[sky].std() < 1.7 * b[sky].std() and found.x.max() > 1.05 * b.max()


@pytest.mark.parametrize("penalty", [None, "tv"])
def test_a_bound_does_not_drive_lam_to_zero(penalty):
    x, A = layered_earth(48), rk.RayTracing.parallel_beam(48, range(0, 180, 5), 69)
    # An offset in the air, which no nonnegative image can explain.
    b = A(x) + 0.1 * randn(*A.out_shape).float() - 0.1
    found = rk.solve(A, b, penalty=penalty, nonnegative=True)
    assert found.lam > 0
    assert near_the_best(A, b, x, found, penalty=penalty, nonnegative=True) < 1.15


class Masked(rk.LinearOperator):
    def __init__(self, operator, mask):
        super().__init__(operator.in_shape, operator.out_shape)
        self.operator, self.mask = operator, mask

    def forward(self, x):
        return self.mask * self.operator(x)


@pytest.mark.parametrize("penalty", [None, "tv"])
@pytest.mark.parametrize("masked", [Masked, lambda A, mask: A * mask], ids=["own", "scaled"])
def test_zero_filled_data_equals_weights_and_a_matrix_without_those_rows(masked, penalty):
    x, A = layered_earth(32).double(), rk.RayTracing.seismic(32, 32, 64)
    mask = (randn(*A.out_shape, seed=2) > 0).double()
    b = mask * (A(x) + 0.3 * randn(*A.out_shape))
    found = rk.solve(masked(A, mask), b, penalty=penalty)
    assert distance(found.x, rk.solve(A, b, weights=mask, penalty=penalty).x) < 1e-6
    rows = rk.as_operator(A.to_scipy()[mask.flatten().numpy() > 0], in_shape=(32, 32))
    assert found.lam == pytest.approx(
        rk.solve(rows, b[mask > 0], penalty=penalty).lam.item(), rel=0.15
    )
    assert found.noise_level == pytest.approx(0.3, rel=0.15)


def test_zero_filled_and_noise_filled_samples_in_one_batch():
    x, A = layered_earth(32).double(), rk.RayTracing.seismic(32, 32, 64)
    mask = (randn(*A.out_shape, seed=2) > 0).double()
    noisy = mask * A(x) + 0.3 * randn(*A.out_shape)
    b = torch.stack([noisy, mask * noisy])
    together = rk.solve(A * mask, b)
    for i in (0, 1):
        assert distance(together.x[i], rk.solve(A * mask, b[i]).x) < 1e-6
        assert together.noise_level[i] == pytest.approx(0.3, rel=0.15)


class Coils(rk.LinearOperator):
    """A user's own operator, whose data is zero where it was not sampled."""

    def __init__(self, maps, mask):
        super().__init__(maps.shape[1:], maps.shape)
        self.maps, self.mask = maps, mask

    def forward(self, x):
        return self.mask * torch.fft.fft2(self.maps * x[..., None, :, :], norm="ortho")

    def adjoint(self, y):
        return (self.maps.conj() * torch.fft.ifft2(self.mask * y, norm="ortho")).sum(-3)


def test_an_error_at_the_strong_samples_of_k_space_is_not_taken_for_noise():
    x, mask = photograph(size=96), randn(96, 96, seed=1) > 0.3
    mask[:4, :4] = True
    ramp = torch.linspace(0, 1, 96).expand(96, 96)
    maps = torch.stack([ramp, 1 - ramp, ramp.T, 1j * (1 - ramp.T)])
    clean = Coils(maps, mask)(x.cfloat())
    b = clean + 0.03 * mask * randn(4, 96, 96, dtype=torch.complex64)
    assert rk.solve(Coils(maps, mask), b).noise_level == pytest.approx(0.03, rel=0.1)
    b[0, 0, 1] += 3
    # The far corner of k-space holds noise and a little signal, so the noise is no stronger.
    far = b[:, 40:56][:, mask[40:56]].abs().square().mean().sqrt()
    assert 0.03 < rk.solve(Coils(maps, mask), b).noise_level < far


def test_only_the_automatic_rule_gives_a_noise_level_and_layers_keep_the_rule():
    A, b, _ = ill_posed(600, 100, noise=0.05)
    assert rk.solve(A, b, lam="gcv").noise_level is None
    layer = rk.Reconstruction(A, lam=rk.Auto(operator_error=0.2), max_iter=60, tol=0)
    found = pickle.loads(pickle.dumps(layer)).solve(b.requires_grad_())
    assert found.lam >= 0.2 and found.x.requires_grad
    assert found.noise_level == pytest.approx(0.05 * b.norm().item() / 600**0.5, rel=0.15)


@pytest.mark.parametrize("name", ["moon", "cell", "clock"])
def test_a_picture_of_low_contrast_is_not_taken_for_empty_sky(name):
    x, A = photograph(name, size=192), rk.Blur(rk.gaussian_psf(2.2), (192, 192), "symmetric")
    noise = rk.Blur(rk.gaussian_psf(1.5), (192, 192))(randn(192, 192))
    b = A(x) + 0.05 * x.mean() * noise / noise.std()
    found, best = (rk.solve(A, b, lam=lam, prior=A(b)).x for lam in ("auto", rk.Optimal(x)))
    assert distance(found, x) < min(distance(b, x), 1.15 * distance(best, x))
