"""Solves with masks, k-space and downsampling reach the dense answer, and in few steps."""

import pytest
import torch

import torch_randkrylov as rk
from tests.formulas import FORMULAS, complex_randn, radial
from tests.support import dense, distance, photograph, randn, tikhonov

MASK = randn(8, 6) > 0
CLOSED_FORMS = {
    "mask": lambda: rk.Mask(MASK),
    "masks": lambda: rk.Mask(randn(2, 1, 8, 6) > 0, (3, 8, 6)),
    "weighted mask": lambda: randn(8, 6, seed=1).exp() * rk.Mask(MASK),
    "no maps": lambda: rk.MRI(MASK),
    "one even coil": lambda: rk.MRI(MASK, 2 * complex_randn(1, 8, 6).sgn()),
    "downsample": lambda: rk.Downsample(randn(3, 4).abs(), 2, (3, 8, 6), "circular"),
    "two factors": lambda: 3 * rk.Downsample(randn(2, 3, 3).abs(), (4, 3), (8, 6), "circular"),
}


def minimizers(A, b, prior, lam, weights=1):
    basis = torch.eye(prior[0].numel(), dtype=b.dtype).view(-1, 1, *A.in_shape)
    columns = (weights * A(basis.expand(-1, len(b), *A.in_shape))).flatten(2)
    misfits = (weights * (b - A(prior))).flatten(1)
    found = [tikhonov(columns[:, i].T, misfits[i], lam[i]) for i in range(len(b))]
    return prior + torch.stack(found).view(prior.shape)


def inputs_of(A, dtype=torch.float64):
    dtype = dtype.to_complex() if A.has_complex_values() else dtype
    return randn(2, *A.out_shape, seed=3, dtype=dtype), randn(2, *A.in_shape, seed=4, dtype=dtype)


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_one_step_is_exact_where_there_is_a_closed_form(name):
    (b, prior), lam = inputs_of(A := CLOSED_FORMS[name]()), torch.tensor([0.05, 0.7]).double()
    wanted = minimizers(A, b, prior, lam)
    result = rk.solve(A, b, lam=lam, prior=prior)
    assert result.iterations.tolist() == [1, 1] and distance(result.x, wanted) < 1e-10
    layer = rk.Reconstruction(A, max_iter=1, precondition=True, fixed_steps=True)
    assert distance(layer(b, prior, lam=lam), wanted) < 1e-10


@pytest.mark.parametrize("is_fixed", [False, True])
@pytest.mark.parametrize("name", FORMULAS)
def test_weighted_solves_and_their_gradients(name, is_fixed):
    source = FORMULAS[name].source.clone().requires_grad_()
    b, prior = inputs_of(A := FORMULAS[name].operator(source))
    lam, weights = torch.tensor([0.1, 0.7]).double(), randn(2, *A.out_shape).sigmoid()
    inputs = [source, *(each.requires_grad_() for each in (b, prior, lam, weights))]
    options = {"precondition": "auto", "backward": "implicit", "fixed_steps": is_fixed}
    layer = rk.Reconstruction(A, max_iter=90, **options)
    found, wanted = (
        [x, *torch.autograd.grad((x - 1).abs().square().sum(), inputs, retain_graph=True)]
        for x in (layer(b, prior, lam=lam, weights=weights), minimizers(A, b, prior, lam, weights))
    )
    assert max(map(distance, found, wanted)) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("boundary", ["symmetric", "reflect", "zero", "valid", "circular"])
def test_downsampling_takes_few_steps_at_any_boundary(boundary):
    A = rk.Downsample(rk.gaussian_psf(1.6), 2, (47, 48), boundary)
    b = A(photograph(size=48)[1:])
    quick, plain = (rk.solve(A, b, lam=0.02, precondition=each) for each in (True, False))
    assert 2 * quick.iterations < plain.iterations
    assert distance(quick.x, tikhonov(dense(A), b.double().flatten(), 0.02)) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("coils", [None, 3])
def test_the_density_saves_steps_and_the_residual_stays_true(coils):
    ramp = torch.linspace(-1, 1, 32)
    maps = coils and torch.stack(
        [torch.exp(1j * c * ramp + c * ramp[:, None] / 4) for c in range(3)]
    )
    A = rk.NUFFT(radial(50, 32).float(), (32, 32), coils and 5 * maps * (ramp.abs() < 0.9))
    b = A(photograph(size=32)) + 0.01 * complex_randn(*A.out_shape).cfloat()
    lam = 1.5 if coils else 0.15
    quick, plain = (rk.solve(A, b, lam=lam, max_iter=400, precondition=p) for p in (True, False))
    assert quick.plan.preconditioner == "density" and 1.5 * quick.iterations < plain.iterations
    assert distance(quick.x, tikhonov(dense(A, torch.cdouble), b.cdouble().flatten(), lam)) < 3e-4
    assert distance(quick.residual, (A(quick.x) - b).norm()) < 1e-3


@pytest.mark.parametrize("name", ["mask", "no maps"])
def test_what_lies_outside_the_mask_is_ignored(name):
    b, _ = inputs_of(A := CLOSED_FORMS[name]())
    spoilt = torch.where(MASK, b, torch.nan)
    for solve in (rk.Reconstruction(A, fixed_steps=True), lambda b: rk.solve(A, b, penalty="tv").x):
        assert distance(solve(spoilt), solve(b)) < 1e-12
