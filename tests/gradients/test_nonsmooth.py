"""Gradients through total variation, sparsity and a bound, against finite differences."""

import pytest
import torch

import torch_randkrylov as rk
from tests.support import distance, photograph, randn
from torch_randkrylov.operators.differences import Gradient

SHAPE = (14, 14)
EDGES = (photograph(size=14).double() - 0.3).clamp(min=0)
POINTS = (randn(*SHAPE, seed=8) - 1).clamp(min=0)
CASES = {
    "tv": (rk.TotalVariation, False, EDGES),
    "tv, bound": (rk.TotalVariation, True, EDGES),
    "l1": (rk.Sparsity, False, POINTS),
    "l1, bound": (rk.Sparsity, True, POINTS),
    "bound": (None, True, EDGES),
}


def inputs_for(truth):
    psf = rk.gaussian_psf(0.8, size=3).double() + 0.02 * randn(3, 3).abs()
    return {
        "psf": psf,
        "b": rk.Blur(psf, SHAPE)(truth) + 0.03 * randn(*SHAPE, seed=1),
        "lam": torch.tensor(0.15).double(),
        "prior": 0.02 * randn(*SHAPE, seed=2),
        "weights": 1 + 0.2 * randn(*SHAPE, seed=3),
        "factors": (0.3 * randn(*SHAPE, seed=4)).exp(),
    }


@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow
def test_gradients_agree_with_finite_differences(case):
    kind, is_bounded, truth = CASES[case]

    # The differences are of ADMM's solves, which converge with no smoothing left.
    def loss(psf, factors, precondition=True, **given):
        options = {"max_iter": 500, "tol": 1e-9, "precondition": precondition, **given}
        A, penalty = rk.Blur(psf, SHAPE), kind and kind(weights=factors)
        x = rk.solve(A, penalty=penalty, nonnegative=is_bounded, **options).x
        assert not is_bounded or (x == 0).sum() > 10
        return (x - truth).square().sum() + x[3:9].sum() / 10

    inputs = {name: value.requires_grad_() for name, value in inputs_for(truth).items()}
    by_engine = [
        torch.autograd.grad(loss(**inputs, precondition=p), [*inputs.values()], allow_unused=True)
        for p in (True, False)
    ]
    for (name, value), *gradients in zip(inputs.items(), *by_engine, strict=True):
        if name == "factors" and kind is None:
            continue
        # Far enough from orthogonal to the gradient for the slope to be measurable.
        aside = randn(value.numel(), seed=9).view(value.shape) / value.numel() ** 0.5
        step = 1e-3 * value.detach().abs().mean() * (gradients[0] / gradients[0].norm() + aside / 2)
        with torch.no_grad():
            above, below = (loss(**inputs | {name: value + sign * step}) for sign in (1, -1))
        for gradient in gradients:
            assert distance((gradient * step).sum(), (above - below) / 2) < 0.05, name


@pytest.mark.slow
def test_a_lam_that_matches_the_residual_follows_the_data():
    given = inputs_for(EDGES)
    A, b = rk.Blur(given["psf"], SHAPE), given["b"]

    def loss(norm):
        options = {"max_iter": 600, "tol": 1e-9, "precondition": True}
        return (
            (rk.solve(A, b, lam=rk.Discrepancy(norm), penalty="tv", **options).x - EDGES)
            .square()
            .sum()
        )

    norm = torch.tensor(0.45).double().requires_grad_()
    slope = (loss(0.4505) - loss(0.4495)) / 0.001
    assert distance(torch.autograd.grad(loss(norm), norm)[0], slope) < 0.05


@pytest.mark.parametrize("precondition", [True, False], ids=["splitting", "majorizing"])
@pytest.mark.parametrize("shape", [SHAPE, (1, *SHAPE), (2, 1, *SHAPE), (2, *SHAPE)])
def test_weights_on_the_pixels_change_the_objective_as_stated(shape, precondition):
    A = rk.Blur(rk.gaussian_psf(0.8, size=3).double(), (3, *SHAPE))
    b, factors = A(EDGES + 0.1 * randn(2, 3, *SHAPE)), randn(*shape, seed=2).exp()

    def objective(x):
        sizes = Gradient(A.in_shape, 2)(x).square().sum((1, 2)).sqrt()
        return (A(x) - b).square().sum() + 0.04 * (factors.view(-1, *SHAPE) * sizes).sum()

    options = {"lam": 0.2, "max_iter": 100, "precondition": precondition}
    x, even = (
        rk.solve(A, b, penalty=rk.TotalVariation(weights=w), **options).x for w in (factors, 1)
    )
    assert objective(x) < 0.97 * objective(even)
    assert all(objective(x) < objective(x.lerp(even, share)) for share in (-0.2, 0.2))


def test_weighted_sparsity_is_soft_thresholding_where_there_is_no_blur():
    b, factors = randn(*SHAPE).requires_grad_(), randn(*SHAPE, seed=1).abs().requires_grad_()
    A = rk.Blur(torch.ones(1, 1), SHAPE)
    x = rk.solve(A, b, lam=1.0, penalty=rk.Sparsity(weights=factors), tol=1e-9).x
    wanted = b.sign() * (b.abs() - factors / 2).clamp(min=0)
    assert distance(x, wanted) < 1e-5
    found, exact = (torch.autograd.grad(each.pow(3).sum(), (b, factors)) for each in (x, wanted))
    assert max(map(distance, found, exact)) < 0.01


@pytest.mark.parametrize("options", [{"penalty": "tv"}, {"penalty": "l1", "nonnegative": True}])
def test_the_image_is_the_same_with_a_gradient_and_zero_data_gives_no_nan(options):
    A, b = rk.Blur(rk.gaussian_psf(0.8), SHAPE), torch.stack([EDGES, 0 * EDGES]).float()
    prior = torch.zeros_like(b, requires_grad=True)
    x = rk.solve(A, b.requires_grad_(), lam=0.1, prior=prior, **options).x
    assert torch.equal(x, rk.solve(A, b.detach(), lam=0.1, prior=0.0, **options).x)
    gradients = torch.autograd.grad(x.sum(), (b, prior), create_graph=True)
    assert all(each.isfinite().all() for each in gradients)
    with pytest.raises(NotImplementedError, match="no second derivative"):
        gradients[0].sum().backward()


@pytest.mark.parametrize(
    ("weights", "cause"), [(-1.0, "not be negative"), (torch.ones(3, 5), "does not fit")]
)
def test_weights_that_cannot_be_used_are_refused(weights, cause):
    with pytest.raises(ValueError, match=cause):
        rk.solve(
            rk.Blur(torch.ones(1, 1), SHAPE), EDGES, penalty=rk.TotalVariation(weights=weights)
        )


def test_a_layer_trains_moves_and_saves_its_penaltys_weights():
    A, b = rk.Blur(rk.gaussian_psf(0.8), SHAPE), EDGES + 0.05 * randn(*SHAPE)

    def layer_with(weights):
        penalty = rk.TotalVariation(weights=torch.nn.Parameter(weights.float()))
        return rk.Reconstruction(A, penalty=penalty, max_iter=60).double()

    layer, other = layer_with(weights := randn(*SHAPE).float().exp()), layer_with(0 * weights + 1)
    other.load_state_dict(layer.state_dict())
    wanted = rk.solve(A, b, lam=0.1, penalty=rk.TotalVariation(weights=weights), max_iter=60).x
    assert distance(other(b), wanted) < 1e-6
    layer(b).square().sum().backward()
    (parameter,) = layer.parameters()
    assert parameter.dtype == torch.float64 and parameter.grad.any()
