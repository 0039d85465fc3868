"""``x0`` moves the start, and leaves the objective alone."""

import numpy as np
import pytest
import scipy.sparse.linalg
import torch
from torch.autograd import gradcheck

import torch_randkrylov as rk
from tests.support import POLICIES, distance, ill_posed, photograph, randn, tikhonov
from torch_randkrylov.imaging.problems import add_noise, star_field


@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize("seed", range(6))
def test_random_starts_lead_to_the_same_minimizer(seed, policy):
    random = np.random.default_rng(seed)
    (m, n), dtype = random.integers(5, 60, 2), (torch.float64, torch.complex128)[seed % 2]
    A, b, _ = ill_posed(m, n, random.uniform(0, 8), seed, dtype)
    prior, starts = randn(n, seed=7, dtype=dtype), 10 * randn(2, n, seed=8, dtype=dtype)
    lams, method = torch.tensor([0.05, 0.5]).double(), ("lsqr", "cgls", "lsmr")[seed % 3]
    options = {"prior": prior, "orthogonalize": policy, "damped": method == "lsmr"}
    x = rk.solve(A, b.expand(2, m), method, lams, 600, x0=starts, **options).x
    for found, lam in zip(x, lams, strict=True):
        assert distance(found, prior + tikhonov(A, b - A @ prior, lam)) < 1e-8


@pytest.mark.parametrize("method", ["lsqr", "lsmr", "gmres"])
def test_without_regularization_the_iterates_are_scipys(method):
    A, b, _ = ill_posed(50, 50, decay=1)
    start = randn(50, seed=5)
    limits = {
        "lsqr": {"iter_lim": 8, "atol": 0, "btol": 0},
        "lsmr": {"maxiter": 8, "atol": 0, "btol": 0},
        "gmres": {"restart": 8, "maxiter": 1, "rtol": 0},
    }[method]
    peer = getattr(scipy.sparse.linalg, method)
    wanted = peer(A.numpy(), b.numpy(), x0=start.numpy().copy(), **limits)[0]
    assert distance(rk.solve(A, b, method, 0, 8, 0, x0=start).x, wanted) < 1e-10


@pytest.mark.parametrize(
    "options",
    [{}, {"method": "rlsqr"}, {"penalty": "gradient"}, {"nonnegative": True}]
    + [{"penalty": "tv"}, {"penalty": "l1"}],
)
def test_a_start_at_the_answer_stays_there(options):
    x = star_field(48) if options.get("penalty") == "l1" else photograph(size=48)
    A = rk.Blur(rk.gaussian_psf(1.2), x.shape)
    b = add_noise(A(x), 0.03)[0]
    cold = rk.solve(A, b, lam=0.05, max_iter=600, **options)
    kept = cold.x.clone()
    warm = rk.solve(A, b, lam=0.05, x0=cold.x, tol=1e-3, **options)
    assert warm.iterations == 4 < cold.iterations / 4 and distance(warm.x, kept) < 1e-3
    assert warm.stop_reason is rk.StopReason.CONVERGED and torch.equal(cold.x, kept)


@pytest.mark.parametrize("lam", [0.1, "auto", rk.Discrepancy(0.4)])
@pytest.mark.parametrize("options", [{"penalty": "tv"}, {"nonnegative": True}])
@pytest.mark.slow
def test_a_wrong_start_is_left_behind(options, lam):
    x = photograph(size=24).double()
    A = rk.Blur(rk.gaussian_psf(1.0), x.shape)
    b, options = add_noise(A(x), 0.03)[0], options | {"lam": lam, "max_iter": 400}
    cold = rk.solve(A, b, **options).x
    for start in (cold.T, -randn(24, 24), 0.0):
        assert distance(rk.solve(A, b, x0=start, **options).x, cold) < 0.01


def test_an_exact_start_takes_no_step_and_keeps_no_basis_for_other_lams():
    A, x = torch.eye(3) * 2, torch.tensor([1.0, 2, 3])
    result = rk.solve(A, 2 * x, lam=0, x0=x, keep_basis=True)
    assert torch.equal(result.x, x) and result.iterations == 0
    assert result.stop_reason is rk.StopReason.EXACT
    with pytest.raises(ValueError, match="another λ needs a new solve"):
        result.at_lam(0.1)


def test_unrolled_gradients_reach_the_start_and_implicit_ones_do_not():
    A, b, _ = ill_posed(14, 10, decay=1)
    inputs = [t.clone().requires_grad_() for t in (A, b, torch.tensor(0.3).double(), randn(10))]

    def run(A, b, lam, start, **options):
        return rk.Reconstruction(A, prior=0.1, **options)(b, lam=lam, x0=start)

    assert gradcheck(lambda *each: run(*each, max_iter=3, tol=0), inputs, fast_mode=True)
    x = run(*inputs, backward="implicit")
    wanted = 0.1 + tikhonov(inputs[0], inputs[1] - 0.1 * inputs[0].sum(1), inputs[2])
    *found, for_start = torch.autograd.grad(x.square().sum(), inputs)
    assert max(map(distance, found, torch.autograd.grad(wanted.square().sum(), inputs[:3]))) < 1e-7
    assert for_start.abs().max() < 1e-8
