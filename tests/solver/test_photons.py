"""The Poisson data term, against SciPy's optimizer and Richardson-Lucy."""

import numpy as np
import pytest
import scipy.optimize
import torch

import torch_randkrylov as rk
from scripts.benchmarks.photons import best_richardson_lucy, photons
from tests.support import dense, distance, photograph, randn
from torch_randkrylov.imaging.problems import relative_error, star_field
from torch_randkrylov.operators.differences import Gradient

SHAPE = (10, 10)
PENALTIES = {
    "identity": lambda d: d.square().sum(),
    "gradient": lambda d: Gradient(SHAPE, 2)(d).square().sum(),
    "tv": lambda d: (Gradient(SHAPE, 2)(d).square().sum(0) + 1e-8).sqrt().sum(),
    "l1": lambda d: (d.square() + 1e-8).sqrt().sum(),
}


def counts_of(mean, seed=0):
    return torch.poisson(mean.clamp(min=0), torch.Generator().manual_seed(seed))


@pytest.mark.slow
@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("is_general", [False, True])
def test_it_reaches_scipys_optimum(penalty, is_general):
    A = rk.Blur(rk.gaussian_psf(0.8, size=3).double(), SHAPE, "zero")
    gain, offset, background, prior = (2.5, 100.0, 3.0, 4.0) if is_general else (1, 0, 0, 0.0)
    weights = (randn(*SHAPE) + 1.5).clamp(min=0) if is_general else torch.ones(SHAPE)
    y = counts_of((A(120 * (photograph(size=10).double() - 0.3).clamp(min=0)) + background) / gain)
    lam, matrix = 0.03 if penalty in ("identity", "gradient") else 0.3, dense(A)

    def objective(x):
        mean = ((matrix @ x.flatten()).view(SHAPE) + background) / gain + 1e-12
        deviance = 2 * (weights**2 * (mean - y + torch.xlogy(y, y) - y * mean.log())).sum()
        return deviance + lam**2 * PENALTIES[penalty](x.view(SHAPE) - prior)

    # With x = prior + above − below, ℓ1 is a sum, and the bound is one on ``below``.
    def with_gradient(values):
        above, below = parts = torch.tensor(values).view(2, *SHAPE).requires_grad_()
        value = objective(prior + above - below)
        if penalty == "l1":
            value = value + lam**2 * (parts.sum() - PENALTIES["l1"](above - below))
        return value.item(), torch.autograd.grad(value, parts)[0].flatten().numpy()

    wanted = scipy.optimize.minimize(
        with_gradient,
        np.repeat([20.0, 0], 100),
        method="L-BFGS-B",
        jac=True,
        bounds=[(0, None)] * 100 + [(0, prior)] * 100,
        options={"maxiter": 1500, "ftol": 1e-13},
    )
    wanted.x = prior + wanted.x[:100] - wanted.x[100:]
    noise = rk.Poisson(gain=gain, offset=offset, background=background) if is_general else "poisson"
    b = torch.where(weights > 0, gain * y + offset, torch.nan)
    result = rk.solve(
        A, b, lam=lam, noise=noise, penalty=penalty, prior=prior, weights=weights, max_iter=1000
    )
    assert result.x.min() >= 0 and 0.999 < objective(result.x) / wanted.fun < 1.001
    assert distance(result.x, wanted.x) < 0.02
    stated = result.residual**2 + lam**2 * PENALTIES[penalty](result.x - prior)
    assert stated == pytest.approx(objective(result.x).item(), rel=1e-3)


@pytest.mark.parametrize("scene", ["stars", "cell"])
@pytest.mark.slow
def test_the_automatic_lam_matches_richardson_lucy_at_its_best(scene):
    x = star_field(96, 1) if scene == "stars" else photograph("cell", 96)
    A = rk.Blur(rk.gaussian_psf(1.5), x.shape)
    truth, b, background = photons(A, x - x.min(), 100)
    found = rk.solve(A, b, noise=rk.Poisson(background=background)).x
    assert relative_error(found, truth) < 1.03 * best_richardson_lucy(A, b, background, truth)[0]


def test_samples_are_independent_and_darkness_stays_dark():
    A, x = rk.Blur(rk.gaussian_psf(1.2), (32, 32)), photograph(size=32)
    b = torch.stack([counts_of(A(30 * x)), counts_of(A(900 * x.T)), 0 * x])
    together = rk.solve(A, b, noise="poisson")
    alone = rk.solve(A, b[1], noise="poisson")
    assert distance(together.x[1], alone.x) < 0.01 and not together.x[2].any()
    assert together.lam[1] == pytest.approx(alone.lam.item(), rel=0.05)


def test_emission_tomography_keeps_the_counts():
    A = rk.RayTracing.parallel_beam(24, range(0, 180, 6), 40)
    b = counts_of(A(5 * photograph("shepp_logan_phantom", 24)))
    assert A(rk.solve(A, b, lam=0, noise="poisson").x).sum() == pytest.approx(
        b.sum().item(), rel=1e-3
    )


@pytest.mark.parametrize(("gain", "said"), [(10, r"scatters \d+ times"), (0.02, r"only 0\.0\d+")])
def test_a_wrong_gain_is_noticed(gain, said):
    A = rk.Blur(rk.gaussian_psf(2.0), (40, 40))
    with pytest.warns(rk.AccuracyWarning, match=said):
        rk.solve(A, gain * counts_of(A(500 * photograph(size=40))), noise="poisson")


def test_a_subtracted_sky_is_noticed_and_can_be_given_back():
    A = rk.Blur(rk.gaussian_psf(1.5), (40, 40))
    b = counts_of(A(100 * star_field(40)) + 30)
    with pytest.warns(rk.AccuracyWarning, match="below the offset"):
        rk.solve(A, b - 30, lam=0.01, noise="poisson")
    whole, subtracted = (
        rk.solve(A, b + offset, lam=0.01, noise=rk.Poisson(offset=offset, background=30)).x
        for offset in (0, -30)
    )
    assert distance(subtracted, whole) < 1e-4


def test_a_few_photons_in_the_dark_raise_no_doubt():
    A = rk.Blur(rk.gaussian_psf(1.5), (48, 48))
    b = counts_of(A(30 * star_field(48)))
    assert (b == 0).float().mean() > 0.8
    result = rk.solve(A, b, noise="poisson")
    # No multiple of the minimizer is better, which fixes how much light the penalty takes.
    taken = result.lam**2 * Gradient(b.shape, 2)(result.x).square().sum()
    assert distance(A(result.x).sum() + taken, b.sum()) < 0.02


@pytest.mark.parametrize(
    ("A", "options", "error", "cause"),
    [
        (torch.eye(4), {"lam": "gcv"}, ValueError, "a number as lam"),
        (torch.eye(4), {"noise": "laplace"}, ValueError, "unknown noise"),
        (torch.eye(4), {"noise": rk.Poisson(background=-1)}, ValueError, "not be negative"),
        (torch.eye(4), {"noise": rk.Poisson(offset=np.ones(3))}, ValueError, "offset has shape"),
        (-torch.eye(4), {}, ValueError, "makes it negative"),
        (1j * torch.eye(4), {}, ValueError, "real problem"),
    ],
)
def test_refusals(A, options, error, cause):
    with pytest.raises(error, match=cause):
        rk.solve(A, torch.ones(4), **{"noise": "poisson", "lam": 0.1} | options)


@pytest.mark.slow
@pytest.mark.parametrize("scene", ["photograph", "stars"])
@pytest.mark.parametrize("peak", [5, 5000])
def test_the_gradient_agrees_with_finite_differences(scene, peak):
    psf, shape = rk.gaussian_psf(1.2).double(), (24, 24)
    x = photograph(size=24).double() if scene == "photograph" else (randn(*shape) > 2).double()
    x = x * peak / rk.Blur(psf, shape)(x).max()
    b = torch.poisson(rk.Blur(psf, shape)(x) + 0.02 * peak, torch.Generator().manual_seed(0)) + 0.1
    numbers = torch.tensor([0.3 / peak**0.5, 0.02 * peak, 0.1 * peak]).double()
    inputs = [b, psf, torch.ones(shape).double(), *numbers]

    def loss(b, psf, weights, lam, background, prior, **options):
        options |= {"noise": rk.Poisson(background=background), "prior": prior * x / peak}
        found = rk.solve(rk.Blur(psf, shape), b, lam=lam, weights=weights, **options).x
        return (found - x).square().sum()

    recorded = [each.clone().requires_grad_() for each in inputs]
    for i, gradient in enumerate(torch.autograd.grad(loss(*recorded), recorded)):
        # Along the gradient's own signs, so that its parts cannot cancel.
        step = 1e-3 * inputs[i] * gradient.sign()
        ahead, behind = (
            loss(*inputs[:i], inputs[i] + each, *inputs[i + 1 :], max_iter=400, tol=1e-9)
            for each in (step, -step)
        )
        assert float((gradient * step).sum()) == pytest.approx(float(ahead - behind) / 2, rel=0.05)


@pytest.mark.parametrize("lam", [0.05, "auto"])
def test_a_layer_trains_on_photons_and_gives_the_same_image(lam):
    A = rk.Blur(rk.gaussian_psf(1.0), (16, 16))
    b = torch.poisson(
        A(100 * photograph(size=16)).expand(2, 16, 16), torch.Generator().manual_seed(0)
    )
    layer = rk.Reconstruction(A, lam=lam, learn_lam=lam != "auto", noise="poisson")
    with torch.no_grad():
        plain = layer(b)
    (x := layer(b.requires_grad_())).sum().backward()
    # A photon more is a photon more in the image.
    assert torch.equal(x, plain) and b.grad.mean() == pytest.approx(1, abs=0.05)
    assert all(each.grad is not None for each in layer.parameters())


ROOTS = {"sqrt-gradient": lambda x: 2 * (x + 0.3).sqrt(), "log-gradient": lambda x: (x + 0.3).log()}


@pytest.mark.parametrize("penalty", ROOTS)
def test_a_root_penalty_is_stationary_and_has_its_gradient(penalty):
    A, truth = rk.Blur(rk.gaussian_psf(0.8).double(), SHAPE), 80 * photograph(size=10).double()
    b, options = counts_of(A(truth)) + 1, {"penalty": penalty, "max_iter": 500, "tol": 1e-9}

    def solved(b, lam):
        return rk.solve(A, b, lam=lam, noise="poisson", **options).x

    x = solved(b, 0.7).requires_grad_()
    (of_data,) = torch.autograd.grad(2 * (A(x) - b * A(x).log()).sum(), x)
    (of_penalty,) = torch.autograd.grad(PENALTIES["gradient"](ROOTS[penalty](x)), x)
    assert distance(-0.49 * of_penalty, of_data) < 1e-3
    inputs = b.clone().requires_grad_(), torch.tensor(0.7).double().requires_grad_()
    gradients = torch.autograd.grad((solved(*inputs) - truth).square().sum(), inputs)
    steps = [1e-3 * each.sign() for each in gradients]
    ahead, behind = (
        (solved(b + t * steps[0], 0.7 + t * steps[1]) - truth).square().sum() for t in (1, -1)
    )
    slope = sum((each * step).sum() for each, step in zip(gradients, steps, strict=True))
    assert float(slope) == pytest.approx(float(ahead - behind) / 2, rel=0.02)


@pytest.mark.slow
def test_each_sample_gets_the_penalty_that_suits_it():
    A = rk.Blur(rk.gaussian_psf(2.0), (96, 96))
    truth, stars, background = photons(A, star_field(96, 1), 20)
    b = torch.stack([stars, photons(A, photograph("astronaut", 96), 20)[1]])
    noise = rk.Poisson(background=background)
    both = rk.solve(A, b, noise=noise)
    assert both.plan.penalties == ("log-gradient", "gradient")
    assert relative_error(both.x[0], truth) < best_richardson_lucy(A, stars, background, truth)[0]
    plain = rk.solve(A, b, noise=noise, penalty="gradient")
    assert distance(both.x[1], plain.x[1]) < 0.01
    assert torch.allclose(both.lam, plain.lam)
    chosen = {"penalty": "log-gradient", "lam": both.plan.penalty_lams[0]}
    again = rk.solve(A, stars, noise=noise, x0=both.x[0], max_iter=20, **chosen)
    assert distance(again.x, both.x[0]) < 0.05


@pytest.mark.parametrize("options", [{}, {"noise": "poisson", "prior": 1.0}])
def test_a_root_penalty_needs_photons_and_no_prior(options):
    with pytest.raises(ValueError, match="takes no prior"):
        rk.solve(torch.eye(4), torch.ones(4), penalty="log-gradient", **options)


@pytest.mark.filterwarnings("ignore:the data scatters")
@pytest.mark.parametrize("shape", [(1, 30), (2, 2), (30, 1)])
def test_a_narrow_image_keeps_its_counts(shape):
    b = counts_of(torch.full(shape, 50.0))
    found = rk.solve(rk.Blur(torch.ones(1, 1), shape), b, noise="poisson").x
    assert found.sum() == pytest.approx(float(b.sum()), rel=0.05)
