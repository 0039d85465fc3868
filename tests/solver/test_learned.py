"""The learned penalty, against its formula written with plain convolutions."""

import json
import pickle
from importlib import resources

import numpy as np
import pytest
import torch
import torch.nn.functional as F

import torch_randkrylov as rk
from scripts.benchmarks.photons import shells
from tests.support import distance, photograph, randn
from torch_randkrylov.imaging.problems import add_noise, psnr
from torch_randkrylov.objective.penalties import experts

PSF = rk.gaussian_psf(1.0).double()


def blurred(shape, dtype=torch.float64):
    A = rk.Blur(PSF, shape)
    x = photograph(size=shape[-1])[: shape[-2]].to(dtype) * (1 + 0.1 * randn(*shape, dtype=dtype))
    return A, A(x) + 0.01 * randn(*shape, seed=1, dtype=dtype), x


def value_at_its_scale(penalty, x):
    """For ``(channels, H, W)``."""
    filters = penalty.filters - penalty.filters.mean((1, 2), keepdim=True)
    filters = (filters / filters.norm(dim=(1, 2), keepdim=True)).to(x)
    rows, columns = (np.pad(np.arange(n), 2, "symmetric") for n in x.shape[1:])
    squares = F.conv2d(x[:, None, rows][..., columns], filters[:, None]).abs().square().sum(0)
    s = squares.sum(0).sqrt().mean().detach()
    energies = 1 + 2000 * penalty.mixing.softmax(1)[:, :-1] @ squares.flatten(1) / s**2
    powers = 1 - 0.75 * penalty.exponents.sigmoid()
    return 2 * s * (penalty.log_strengths.exp() / powers) @ energies.pow(powers[:, None]).sum(1)


@pytest.mark.parametrize(
    "channels, dtype", [(1, torch.float64), (3, torch.float64), (1, torch.complex128)]
)
def test_the_objectives_gradient_vanishes(channels, dtype, monkeypatch):
    monkeypatch.setattr(experts, "_STRIP", 100)
    (A, b, _), penalty = blurred((channels, 19, 22), dtype), rk.LearnedPenalty().double()
    with torch.no_grad():
        x = rk.solve(A, b, lam=0.05, penalty=penalty, max_iter=500, tol=1e-7).x
    x.requires_grad_()
    (of_data,) = torch.autograd.grad((A(x) - b).abs().square().sum(), x)
    (of_penalty,) = torch.autograd.grad(value_at_its_scale(penalty, x) / 2, x)
    assert distance(-(0.05**2) * of_penalty, of_data) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("nonnegative", [False, True])
def test_the_gradient_agrees_with_finite_differences(nonnegative):
    (_, b, truth), penalty = blurred((20, 20)), rk.LearnedPenalty().double()
    b = b - 0.2 * nonnegative
    upstream = b - truth
    inputs = [b, PSF.clone(), torch.tensor(0.06).double(), *penalty.parameters()]

    def loss(**options):
        A = rk.Blur(inputs[1], (20, 20))
        options |= {"lam": inputs[2], "penalty": penalty, "nonnegative": nonnegative}
        return (rk.solve(A, inputs[0], **options).x * upstream).sum()

    # From where the default stops, so that all solves find the same local minimum.
    start = rk.solve(rk.Blur(PSF, (20, 20)), b, lam=0.06, penalty=penalty, nonnegative=nonnegative)
    exact = {"max_iter": 600, "tol": 1e-7, "x0": start.x.detach()}
    inputs = [each.requires_grad_() for each in inputs]
    gradients = torch.autograd.grad(loss(**exact), inputs)
    usual = torch.autograd.grad(loss(), inputs)
    for tensor, gradient, rough in zip(inputs, gradients, usual, strict=True):
        step, ends = 1e-3 * tensor.detach().abs().mean() * gradient / gradient.abs().max(), []
        with torch.no_grad():
            for move in (step, -2 * step):
                tensor += move
                ends.append(float(loss(**exact)))
            tensor += step
        assert float((gradient * step).sum()) == pytest.approx((ends[0] - ends[1]) / 2, rel=0.02)
        assert distance(rough, gradient) < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("name", ["camera", "coins"])
def test_it_gains_over_total_variation_on_unseen_pictures(name):
    x = photograph(name, 128)
    A = rk.Blur(rk.motion_psf(9, 30), x.shape)
    b = add_noise(A(x), 0.03)[0]
    plain, own = (rk.solve(A, b, penalty=penalty) for penalty in ("tv", "learned"))
    assert psnr(own.x, x) > psnr(plain.x, x) + 0.3
    assert own.lam == plain.lam and own.noise_level == plain.noise_level


@pytest.mark.slow
def test_it_gains_on_a_scan_of_few_views():
    x = photograph("shepp_logan_phantom", 64)
    A = rk.RayTracing.parallel_beam(64, range(0, 180, 9), 91)
    b = add_noise(A(x), 0.01)[0]
    plain, own = (psnr(rk.solve(A, b, penalty=penalty).x, x) for penalty in ("tv", "learned"))
    assert own > plain + 0.5


@pytest.mark.parametrize("data, gain", [(1e6, 1), (1e-6, 1), (1, 1e3)])
def test_the_scale_of_the_data_and_of_the_operator_do_not_matter(data, gain):
    A, b, _ = blurred((40, 40), torch.float32)
    scaled = rk.solve(rk.Blur(gain * PSF, (40, 40)), data * b, penalty="learned").x
    assert distance(scaled * gain / data, rk.solve(A, b, penalty="learned").x) < 5e-3


def test_samples_are_independent_and_flat_ones_stay_flat():
    A, b, _ = blurred((24, 24), torch.float32)
    batch = torch.stack([b, 0 * b, 0 * b + 3, b])
    x = rk.solve(A, batch, lam=[0.05, 0.05, 0.05, 300], penalty="learned").x
    assert distance(x[0], rk.solve(A, b, lam=0.05, penalty="learned").x) < 1e-3
    assert not x[1].any() and distance(x[2], batch[2]) < 1e-3 and x[3].std() < 0.01 * b.std()


def test_it_serves_volumes_a_discrepancy_and_photons():
    x = 200 * shells(20) + 1
    A = rk.Blur(rk.gaussian_psf(0.8, size=3, ndim=3), x.shape)
    b = torch.poisson(A(x), torch.Generator().manual_seed(0))
    norm = (b - A(x)).norm()
    matched = rk.solve(A, b, lam=rk.Discrepancy(norm, 1.0), penalty="learned")
    assert matched.residual == pytest.approx(float(norm), rel=0.01)
    counted = rk.solve(A, b, noise="poisson", penalty="learned")
    assert counted.x.min() >= 0
    assert A(counted.x).sum() == pytest.approx(float(b.sum()), rel=0.05)


def test_a_layer_holds_it_trains_it_and_stores_it():
    A, b, truth = blurred((24, 24), torch.float32)
    layer = rk.Reconstruction(A, lam=0.06, penalty=rk.LearnedPenalty(pretrained=False), max_iter=60)
    optimizer, losses = torch.optim.Adam(layer.parameters(), 5e-3), []
    for _ in range(4):
        optimizer.zero_grad()
        (loss := (layer(b) - truth).square().sum()).backward()
        optimizer.step()
        losses.append(loss.item())
    assert len(layer.state_dict()) == 5 and losses[-1] < 0.99 * losses[0]
    assert torch.equal(pickle.loads(pickle.dumps(layer))(b), layer(b))


def test_the_weights_are_small_and_say_where_they_come_from():
    text = (resources.files(experts.__package__) / "learned.json").read_text()
    credits = json.loads(text)["provenance"]["pictures_of_scikit_image"]
    assert len(text) < 200_000 and not {"camera", "coins", "astronaut"} & set(credits)
    assert all(each.startswith(("CC0", "public domain")) for each in credits.values())


def test_refusals():
    with pytest.raises(ValueError, match="two dimensions or more"):
        rk.solve(torch.eye(9), torch.ones(9), penalty="learned")
    broken = rk.LearnedPenalty()
    broken.exponents.data[0] = torch.nan
    with pytest.raises(ValueError, match="penalty's exponents"):
        rk.solve(*blurred((12, 12))[:2], penalty=broken)
