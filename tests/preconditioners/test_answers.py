"""A preconditioner changes the time to the answer, and neither the answer nor its gradient."""

import numpy as np
import pytest
import scipy.optimize
import torch

import torch_randkrylov as rk
from tests.support import dense, distance, ill_posed, photograph, randn, tikhonov
from torch_randkrylov.imaging.problems import add_noise, relative_error
from torch_randkrylov.operators.differences import Gradient

BOUNDARIES = ["symmetric", "reflect", "replicate", "circular", "zero", "valid"]
PSFS = {
    "even": rk.gaussian_psf(1.0, size=5).double(),
    "uneven": randn(4, 5).abs() / 16,
    "complex": randn(3, 3, dtype=torch.complex128) / 6,
}
every_boundary = pytest.mark.parametrize("boundary", BOUNDARIES)


def some_weights(shape):
    weights = 0.5 + randn(*shape, seed=3).abs()
    return weights * (randn(*shape, seed=4) > -1.2)


@every_boundary
@pytest.mark.parametrize("psf", PSFS.values(), ids=PSFS)
@pytest.mark.parametrize("is_weighted", [False, True])
def test_answers_and_gradients_are_the_dense_ones(boundary, psf, is_weighted):
    shape, lam = (13, 12), torch.tensor([0.05, 0.4]).double()
    out_shape = rk.Blur(psf, shape, boundary).out_shape
    b, prior = randn(2, *out_shape, dtype=psf.dtype), randn(2, *shape, seed=1, dtype=psf.dtype)
    inputs = [psf, b, prior, lam] + [some_weights((2, *out_shape))] * is_weighted
    psf, b, prior, lam, *weights = inputs = [each.clone().requires_grad_() for each in inputs]
    A = rk.Blur(psf, shape, boundary)
    options = {"prior": prior, "weights": weights[0] if weights else None, "max_iter": 500}
    result = rk.solve(A, b, lam=lam, precondition=True, backward="implicit", **options)
    assert result.plan.engine == "preconditioned"
    wanted = []
    for i in range(2):
        w = weights[0][i].flatten() if weights else torch.ones(b[i].numel())
        matrix, start = w[:, None] * dense(A, psf.dtype), prior[i].flatten()
        wanted.append(start + tikhonov(matrix, w * b[i].flatten() - matrix @ start, lam[i]))
    wanted = torch.stack(wanted).view(result.x.shape)
    assert distance(result.x, wanted) < 1e-8
    target = randn(*wanted.shape, seed=5)
    losses = ((x - target).abs().square().sum() for x in (result.x, wanted))
    found, exact = (torch.autograd.grad(loss, inputs) for loss in losses)
    assert max(map(distance, found, exact)) < 1e-6


@pytest.mark.parametrize("seed", range(24))
def test_random_shapes_with_one_psf_per_sample(seed):
    random = np.random.default_rng(seed)
    dims, boundary = 2 + (seed % 4 == 0), BOUNDARIES[seed % 6]
    image = tuple(random.integers(5, 12 if dims == 2 else 7, dims).tolist())
    psfs = randn(2, *random.integers(1, 5, dims).tolist(), seed=seed).abs()
    psfs = psfs + psfs.flip(-1) if seed % 5 else psfs
    A = rk.Blur(psfs, image, boundary)
    b = randn(2, *A.out_shape, seed=seed + 1)
    x = rk.solve(A, b, lam=0.3, precondition=True, max_iter=400).x
    for psf, data, found in zip(psfs, b, x, strict=True):
        matrix = dense(rk.Blur(psf, A.in_shape, boundary))
        assert distance(found, tikhonov(matrix, data.flatten(), 0.3)) < 1e-8


@pytest.mark.parametrize("penalty", ["gradient", "laplacian"])
def test_the_cosine_transform_is_exact_for_differences_too(penalty):
    A, b = rk.Blur(PSFS["even"], (11, 14)), randn(11, 14).requires_grad_()
    results = [
        rk.solve(A, b, lam=0.2, penalty=penalty, backward="implicit", **options)
        for options in ({}, {"max_iter": 900})
    ]
    assert (results[0].iterations, results[0].plan.preconditioner) == (1, "cosine")
    assert distance(results[0].x, results[1].x) < 1e-8
    assert distance(*(torch.autograd.grad(r.x.pow(3).sum(), b)[0] for r in results)) < 1e-7


@every_boundary
@pytest.mark.parametrize("psf", ["even", "uneven"])
def test_splitting_finds_scipys_nonnegative_solution(boundary, psf):
    A = rk.Blur(PSFS[psf], (12, 11), boundary)
    b, weights = randn(*A.out_shape) + 0.3, some_weights(A.out_shape)
    result = rk.solve(
        A, b, lam=0.2, weights=weights, nonnegative=True, tol=1e-7, max_iter=3000, precondition=True
    )
    matrix = torch.cat([weights.reshape(-1, 1) * dense(A), 0.2 * torch.eye(132)])
    wanted = scipy.optimize.nnls(matrix, torch.cat([(weights * b).flatten(), torch.zeros(132)]))[0]
    assert result.plan.engine == "splitting" and result.x.min() >= 0
    assert distance(result.x, wanted) < 1e-4


@every_boundary
@pytest.mark.parametrize("penalty", ["tv", "l1"])
def test_splitting_reaches_the_optimum_within_the_default_steps(boundary, penalty):
    A = rk.Blur(PSFS["uneven"], (16, 16), boundary)
    b, lam = add_noise(A(photograph(size=16).double()), 0.03)[0], 0.1
    L = Gradient((16, 16), 2) if penalty == "tv" else lambda x: x[None]

    def objective(x, smoothing=0.0):
        sizes = (L(x).square().sum(0) + smoothing**2).sqrt()
        return (A(x) - b).square().sum() + lam**2 * sizes.sum()

    def with_gradient(values):
        x = torch.tensor(values).view(16, 16).requires_grad_()
        value = objective(x, 1e-5)
        return value.item(), torch.autograd.grad(value, x)[0].flatten().numpy()

    result = rk.solve(A, b, lam=lam, penalty=penalty)
    polished = scipy.optimize.minimize(
        with_gradient, result.x.flatten(), jac=True, method="L-BFGS-B", options={"maxiter": 150}
    )
    assert result.plan.engine == "splitting"
    assert objective(result.x) <= 1.002 * objective(torch.tensor(polished.x).view(16, 16))


@pytest.mark.parametrize("boundary", ["symmetric", "valid"])
@pytest.mark.parametrize("psf", [rk.defocus_psf(4), rk.motion_psf(9, 30)], ids=["disc", "streak"])
@pytest.mark.parametrize("penalty", [None, "tv"])
def test_lam_from_the_spectrum_is_as_good_as_that_from_the_steps(boundary, psf, penalty):
    x = photograph(size=128)
    A = rk.Blur(psf, x.shape, boundary)
    b = add_noise(A(x), 0.01)[0]
    quick, plain = (rk.solve(A, b, penalty=penalty, precondition=how) for how in (None, False))
    assert quick.stop_reason is rk.StopReason.CONVERGED and quick.iterations < plain.iterations
    assert relative_error(quick.x, x) < 1.05 * relative_error(plain.x, x)


@pytest.mark.parametrize("boundary", ["circular", "zero"])
def test_a_wrong_boundary_does_not_ring(boundary):
    scene, psf = photograph(size=136), rk.motion_psf(9, 30)
    b = add_noise(rk.Blur(psf, scene.shape)(scene), 0.01)[0][4:-4, 4:-4]
    A, x = rk.Blur(psf, b.shape, boundary), scene[4:-4, 4:-4]
    errors = [relative_error(rk.solve(A, b, precondition=how).x, x) for how in (None, False)]
    assert errors[0] < 1.05 * errors[1]


def test_the_ramp_filter_serves_where_the_angles_are_dense():
    x = photograph("shepp_logan_phantom", 48).double()
    for angles, name in ((72, "ramp"), (6, None)):
        A = rk.RayTracing.parallel_beam(48, np.arange(angles) * 180 / angles, 72).double()
        b = add_noise(A(x), 0.01)[0]
        quick, plain = (rk.solve(A, b, lam=3.0, tol=1e-4, precondition=p) for p in (None, False))
        assert quick.plan.preconditioner == name and distance(quick.x, plain.x) < 1e-3
        assert quick.iterations < plain.iterations or name is None


def inverse_of(A, lam):
    return torch.linalg.inv(A.T @ A + lam**2 * torch.eye(A.shape[1]))


def test_a_users_own_may_be_a_matrix_a_function_or_an_operators_offer():
    A, b, _ = ill_posed(90, 70, decay=4)
    M = inverse_of(A, 0.002)

    class Offering(rk.LinearOperator):
        def forward(self, x):
            return x @ A.T

        def offer_preconditioner(self):
            return lambda images, lam: images @ inverse_of(A, lam)

    for operator, own in ((A, M), (A, M.numpy()), (A, lambda v: v @ M), (Offering(70, 90), None)):
        result = rk.solve(operator, b, lam=0.001, precondition=own)
        assert result.iterations < 40 and distance(result.x, tikhonov(A, b, 0.001)) < 1e-7


BAD = {
    "singular": lambda v: v * (torch.arange(30) < 15),
    "zero": torch.zeros_like,
    "negative": torch.neg,
    "indefinite": lambda v: v * (-1) ** torch.arange(30),
    "unsymmetric": lambda v: v.roll(1, -1),
    "nonlinear": torch.sign,
    "lopsided": lambda v: v * torch.logspace(0, -14, 30),
    "overwriting": lambda v: v.mul_(3),
}


@pytest.mark.parametrize("own", BAD.values(), ids=BAD)
def test_a_bad_one_gives_the_right_answer_or_says_so(own, recwarn):
    A, b, _ = ill_posed(40, 30, decay=1.5)
    b.requires_grad_()
    x, wanted = rk.solve(A, b, lam=0.1, precondition=own).x, tikhonov(A, b, 0.1)
    gradients = (torch.autograd.grad(each.pow(3).sum(), b)[0] for each in (x, wanted))
    is_right = distance(x, wanted) < 1e-3 and distance(*gradients) < 1e-2
    assert is_right or any(each.category is rk.AccuracyWarning for each in recwarn)


@pytest.mark.parametrize(
    ("own", "error", "cause"),
    [
        (lambda v: v / 0, FloatingPointError, "NaN or infinity"),
        (lambda v: v[:5], ValueError, "shape"),
        (torch.eye(7), ValueError, "images to images"),
        ("cosine", ValueError, "precondition"),
        (3, TypeError, "precondition"),
    ],
)
def test_one_that_cannot_be_used_is_refused(own, error, cause):
    with pytest.raises(error, match=cause):
        rk.solve(*ill_posed(40, 30)[:2], lam=0.1, precondition=own)
