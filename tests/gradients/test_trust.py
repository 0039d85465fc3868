"""A gradient is right, or it says that it is not."""

import random
import types

import pytest
import torch
from torch.utils.checkpoint import checkpoint

import torch_randkrylov as rk
from tests.gradients import grid
from tests.support import dense, distance, ill_posed, photograph, randn, tikhonov

MODES = [
    {"backward": backward, **steps}
    for backward in ("unrolled", "implicit")
    for steps in ({"tol": 0}, {"fixed_steps": True})
]


def prior_gradient(M, lam, upstream):
    shifted = M.T @ M + lam**2 * torch.eye(M.shape[1], dtype=M.dtype)
    return lam**2 * torch.linalg.solve(shifted, upstream.double().flatten())


@pytest.mark.slow
@pytest.mark.parametrize("case", random.Random(0).sample(list(grid.cases()), 60), ids=str)
def test_a_sample_of_the_grid(case):
    assert not grid.outcome_of(case).fault


@pytest.mark.parametrize(
    "case",
    [
        # The prior's gradient cancels to a few thousandths of its terms.
        ("mri", "damped lsmr", "unrolled", False, 0.6),
        # The convolution is a little off the AᴴA of the two products.
        ("nufft", "preconditioned lsqr", "implicit", True, 3),
    ],
    ids=str,
)
def test_hard_cases_of_the_grid(case):
    assert grid.outcome_of(grid.Case(*case, torch.float32, 0.02)).gradient_error < 5e-3


@pytest.mark.parametrize("method", ["lsqr", "rlsqr"])
@pytest.mark.parametrize("mode", MODES, ids=str)
def test_steps_past_convergence_leave_the_minimizers_gradient(mode, method):
    A = rk.Blur(rk.gaussian_psf(0.35), (18, 18), "valid")
    b, prior = A(photograph(size=18)), torch.zeros(18, 18, requires_grad=True)
    upstream = randn(18, 18).float()
    rk.Reconstruction(A, method, 0.2, max_iter=40, **mode)(b, prior).backward(upstream)
    assert distance(prior.grad, prior_gradient(dense(A), 0.2, upstream)) < 1e-3


@pytest.mark.parametrize("method", ["lsqr", "lsmr", "rlsqr"])
@pytest.mark.parametrize("seed", range(3))
def test_fixed_steps_far_beyond_what_single_precision_resolves(seed, method):
    A, b, _ = ill_posed(60, 60, decay=7, seed=seed)
    prior, upstream = torch.zeros(60, requires_grad=True), randn(60, seed=9).float()
    options = {"max_iter": 150, "fixed_steps": True, "damped": method == "lsmr"}
    x = rk.Reconstruction(A.float(), method, 0.1, **options)(b.float(), prior)
    x.backward(upstream)
    assert distance(x, tikhonov(A, b, 0.1)) < 1e-4
    assert distance(prior.grad, prior_gradient(A, 0.1, upstream)) < 1e-3


def test_a_batch_may_hold_converged_and_unconverged_samples():
    A, b, _ = ill_posed(60, 50, decay=3)
    lam, data = torch.tensor([5.0, 0.01]).double(), torch.stack([b, b]).requires_grad_()
    layer = rk.Reconstruction(A, max_iter=8, tol=0)
    (together,) = torch.autograd.grad(layer(data, lam=lam).sum(), data)
    alone = [torch.autograd.grad(layer(data[i], lam=lam[i]).sum(), data)[0] for i in range(2)]
    assert distance(together, sum(alone)) < 1e-9


def test_the_implicit_gradient_of_few_views_takes_the_steps_that_it_needs():
    A = rk.RayTracing.parallel_beam(24, range(0, 180, 15), 34)
    truth = photograph(size=24)
    prior, upstream = truth.clone().requires_grad_(), truth - 0.5
    with pytest.warns(rk.AccuracyWarning, match="away from the returned image"):
        rk.Reconstruction(A, lam=0.5, backward="implicit")(1.1 * A(truth), prior).backward(upstream)
    assert distance(prior.grad, prior_gradient(dense(A), 0.5, upstream)) < 0.01


def test_the_users_check_of_fixed_steps():
    A, b, _ = ill_posed(80, 60, decay=2)

    def layer(steps):
        options = {"learn_lam": True, "backward": "implicit", "fixed_steps": True}
        return rk.Reconstruction(A, lam=0.05, max_iter=steps, **options).double()

    check = (enough := layer(120)).check_gradient(b, 0 * A[0])
    assert check and set(check.errors) == {"b", "prior", "log_lam"} and enough.log_lam.grad is None
    with pytest.warns(rk.AccuracyWarning):
        check = layer(5).check_gradient(b)
    assert not check and check.errors["b"] > 0.1 and "raise max_iter" in check.problems[-1]


def test_the_check_of_a_network_covers_each_solve():
    A, b, _ = ill_posed(80, 60, decay=2)
    options = {"max_iter": 12, "backward": "implicit", "fixed_steps": True}
    with pytest.warns(rk.AccuracyWarning):
        check = rk.PlugAndPlay(A, torch.tanh, 1, [3.0, 0.01], **options).check_gradient(b)
    assert check.errors["steps.0.b"] < 1e-3 < 0.1 < check.errors["steps.1.b"]


class Scanner(rk.LinearOperator):
    """Its gain lies where no search of the module finds it, and it has no adjoint."""

    def __init__(self, gain):
        super().__init__(gain.shape)
        self.device = types.SimpleNamespace(gain=gain)

    def forward(self, x):
        return self.device.gain * (x + x.roll(1, -1) / 2)


@pytest.mark.parametrize("options", [{}, {"backward": "implicit"}, {"penalty": "tv"}], ids=str)
def test_an_operator_that_changes_before_the_backward_pass_is_an_error(options):
    blur, scanner = rk.Blur(rk.gaussian_psf(0.8).double(), (9, 9)), Scanner(1 + randn(9, 9).abs())
    changes = {
        blur: lambda: blur.psf.mul_(1.1),
        scanner: lambda: setattr(scanner.device, "gain", scanner.device.gain.flip(0)),
    }
    # Total variation keeps a built-in operator as it was.
    for A, change in list(changes.items())["penalty" in options :]:
        x = rk.solve(A, randn(9, 9).requires_grad_(), lam=0.5, precondition=False, **options).x
        change()
        with pytest.raises(RuntimeError, match="changed|modified"):
            x.sum().backward()


@pytest.mark.parametrize("backward", ["unrolled", "implicit"])
def test_a_hook_on_a_captured_tensor_runs_once(backward):
    gain, seen = (1 + randn(6, 6).abs()).requires_grad_(), []
    gain.register_hook(seen.append)
    rk.solve(Scanner(gain), randn(6, 6, seed=1), lam=0.5, backward=backward).x.sum().backward()
    assert len(seen) == 1 and torch.equal(seen[0], gain.grad)


def test_a_checkpointed_block_runs_twice():
    A, runs = Scanner(1 + randn(6, 6).abs()), []
    layer, prior = rk.Reconstruction(A, lam=0.7, max_iter=36), randn(6, 6).requires_grad_()

    def block(prior):
        runs.append(None)
        return layer(randn(6, 6, seed=1), prior)

    checkpoint(block, prior, use_reentrant=False).sum().backward()
    assert len(runs) == 2
    assert distance(prior.grad, prior_gradient(dense(A), 0.7, torch.ones(36))) < 1e-3
