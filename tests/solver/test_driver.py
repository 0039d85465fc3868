"""Stopping, history, callbacks and warnings mean the same for every engine."""

import itertools
import warnings

import pytest
import torch

import torch_randkrylov as rk
from tests.support import allows_ignored_options, distance, ill_posed, photograph, randn
from torch_randkrylov.imaging.problems import add_noise
from torch_randkrylov.solver.engines.base import checkpoints

PLANS = {
    "hybrid": {},
    "sketched": {"method": "rlsqr", "exact": False},
    "streaming": {"orthogonalize": "none"},
    "stacked": {"penalty": "gradient"},
    "stacked, sketched": {"penalty": "laplacian", "method": "rlsqr"},
    "stacked, sketched metric": {"method": "rlsqr", "exact": False, "damped": True},
    "stacked, streaming": {"penalty": "gradient", "orthogonalize": "none"},
    "stacked LSMR, capped": {"penalty": "gradient", "method": "lsmr", "max_memory": 3e5},
    "warm": {"x0": 0.5},
    "tv": {"penalty": "tv"},
    "bounded": {"nonnegative": True},
}
every_plan = pytest.mark.parametrize("options", PLANS.values(), ids=PLANS)
PENALTIES = [{}, {"penalty": "gradient"}, {"penalty": "tv"}, {"penalty": "l1"}, {"nonnegative": 1}]


@pytest.fixture(scope="module")
def scene():
    x = photograph(size=24).double()
    A = rk.Blur(rk.gaussian_psf(1.2).double(), x.shape)
    return A, torch.stack([add_noise(A(x), 0.02)[0], 3 * add_noise(A(x.T), 0.05)[0]]), x


def norms(images):
    return images.flatten(-2).norm(dim=-1)


@pytest.mark.slow
@every_plan
def test_history_callback_and_result_agree_with_the_iterates(scene, options):
    A, b, truth = scene
    seen, lam = [], torch.tensor([0.03, 0.9]).double()
    options = options | {"lam": lam, "max_iter": 40, "tol": 1e-3, "prior": 0.2, "x_true": truth}
    result = rk.solve(
        A, b, callback=lambda p: seen.append((p.x, p.lam, p.residual, p.error)), **options
    )
    x, lams, residuals, errors = (torch.stack(each, 1) for each in zip(*seen, strict=True))
    assert len(seen) == len(result.history) == result.iterations.max()
    # The bare recurrence knows the residual only as well as its basis has stayed orthogonal.
    rtol = 1e-3 if (result.plan.engine, result.plan.orthogonalize) == ("hybrid", "none") else 1e-6
    for history in (result.history, rk.solve(A, b, **options).history):
        for told in (history.residual, residuals):
            torch.testing.assert_close(told, norms(A(x) - b[:, None]), rtol=rtol, atol=0)
        for told in (history.error, errors):
            torch.testing.assert_close(told, norms(x - truth) / truth.norm())
        assert torch.equal(history.lam, lams) and torch.equal(lams[:, 0], lam)
    torch.testing.assert_close(result.x, x[:, -1])
    torch.testing.assert_close(result.residual, residuals[:, -1])


@every_plan
def test_tol_bounds_the_change_over_the_last_block(scene, options):
    A, b, _ = scene
    seen, options = [], options | {"precondition": False}
    result = rk.solve(A, b[0], lam=0.02, tol=0.1, callback=lambda p: seen.append(p.x), **options)
    steps = list(checkpoints(len(seen)))
    changes = [distance(seen[a - 1], seen[b - 1]) for a, b in itertools.pairwise(steps)]
    assert result.stop_reason is rk.StopReason.CONVERGED and result.last_change <= 0.1
    # The sketched metric measures lengths only roughly.
    slack = 1e-6 if result.plan.exact else 0.3
    assert result.last_change == pytest.approx(changes[-1], rel=slack)
    assert all(change > 0.1 * (1 - slack) for change in changes[:-1])
    assert rk.solve(A, b[0], lam=0.02, tol=0, max_iter=5, **options).last_change.isnan()


@every_plan
def test_callbacks_and_stop_end_a_solve_at_their_step(scene, options):
    A, b, _ = scene
    options = options | {"lam": 0.02, "tol": 0}
    whole = rk.solve(A, b, max_iter=12, **options)
    asked = rk.solve(A, b, max_iter=12, callback=lambda p: p.step == 6, **options)
    assert asked.stop_reason == [rk.StopReason.CALLBACK] * 2 and len(asked.history) == 6
    torch.testing.assert_close(asked.residual, whole.history.residual[:, 5])
    if whole.plan.exact:
        goal = whole.history.residual[[0, 1], [2, 1]]
        stopped = rk.solve(A, b, max_iter=12, stop=rk.Discrepancy(goal, tau=1.0001), **options)
        assert stopped.iterations.tolist() == [3, 2]
        assert stopped.stop_reason == [rk.StopReason.DISCREPANCY] * 2
        torch.testing.assert_close(norms(A(stopped.x) - b), goal)


@pytest.mark.parametrize("lam", [0.1, "auto"])
@pytest.mark.parametrize("options", PENALTIES)
def test_zero_data_takes_no_step(scene, options, lam):
    A, b, _ = scene
    alone = rk.solve(A, 0 * b[0], lam=lam, **options)
    assert alone.stop_reason is rk.StopReason.ZERO_DATA and len(alone.history) == 0
    assert not alone.x.any() and alone.residual == 0
    mixed = rk.solve(A, torch.stack([0 * b[0], b[0]]), lam=lam, max_iter=5, **options)
    assert mixed.iterations.tolist() == [0, 5] and not mixed.x[0].any()


@every_plan
def test_a_callback_gets_every_value_as_the_data_is(scene, options):
    A, b, truth = scene
    seen = set()

    def watch(progress):
        for name in ("x", "lam", "residual", "error", "condition", "distortion"):
            if (value := getattr(progress, name)) is not None:
                seen.add((value.dtype, value.device, len(value)))

    rk.solve(A, b.float(), lam=0.1, max_iter=5, x_true=truth, callback=watch, **options)
    assert seen == {(torch.float32, b.device, 2)}


@pytest.mark.parametrize("tol", [None, 0])
@pytest.mark.parametrize("decay", [0.5, 2])
@pytest.mark.parametrize("options", PENALTIES)
@pytest.mark.slow
def test_a_noise_norm_out_of_reach_gives_a_warning(options, decay, tol):
    A, _, x = ill_posed(80, 16, decay)
    b = add_noise(A @ x.abs(), 0.3)[0]
    with pytest.warns(rk.AccuracyWarning, match="no λ brings the residual down") as caught:
        rk.solve(A, b, lam=rk.Discrepancy(0.01 * b.norm()), tol=tol, **options)
    assert caught[0].filename == __file__
    # Below what a constant image leaves, which no λ of a smoothing penalty can exceed.
    within_reach = rk.solve(A, b, lam=rk.Discrepancy(0.4 * b.norm()), tol=tol, **options)
    assert within_reach.residual / b.norm() == pytest.approx(0.404, rel=0.01)


@pytest.mark.parametrize("backward", ["unrolled", "implicit"])
@pytest.mark.parametrize("lam", [0.02, "auto", rk.Discrepancy(0.5)])
@pytest.mark.parametrize("penalty", [None, "gradient", "laplacian"])
@pytest.mark.parametrize("policy", ["adaptive", "none"])
@allows_ignored_options
@pytest.mark.slow
def test_asking_for_a_gradient_does_not_change_the_result(scene, policy, penalty, lam, backward):
    A, b = scene[0], scene[1][0].float()
    options = {"penalty": penalty, "orthogonalize": policy, "backward": backward, "max_iter": 30}
    with warnings.catch_warnings(action="ignore", category=rk.AccuracyWarning):
        plain, recorded = (
            rk.solve(A, v, lam=lam, **options) for v in (b, b.clone().requires_grad_())
        )
    assert recorded.x.requires_grad and recorded.stop_reason is plain.stop_reason
    for name in ("x", "lam", "iterations", "residual"):
        assert torch.equal(getattr(plain, name), getattr(recorded, name))
    torch.testing.assert_close(plain.history.residual, recorded.history.residual)


def test_a_gradient_from_a_second_solve_warns_while_the_two_differ():
    A, b, _ = ill_posed(60, 50, decay=2)
    x = rk.solve(A, b.requires_grad_(), penalty="gradient", max_iter=3).x
    with pytest.warns(rk.AccuracyWarning, match="second solve"):
        x.sum().backward()


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_the_stop_does_not_depend_on_the_scale_of_the_data(scene, scale):
    A, b, _ = scene
    plain, scaled = (rk.solve(A, factor * b, lam=0.3) for factor in (1, scale))
    assert torch.equal(plain.iterations, scaled.iterations)
    torch.testing.assert_close(scaled.residual / scale, plain.residual)


@pytest.mark.slow
@pytest.mark.parametrize("policy", ["adaptive", "sketched", "full", "none"])
@pytest.mark.parametrize("seed", range(6))
def test_a_stacked_history_holds_the_true_residual_on_random_problems(seed, policy):
    m, n = 20 + 13 * seed, 70 - 11 * seed
    dtype = (torch.float64, torch.complex128)[seed % 2]
    A, b, _ = ill_posed(m, n, 1 + seed, seed, dtype)
    data, L = torch.stack([b, 0 * b, b.flip(0)]), randn(n + 3, n, seed=seed, dtype=dtype) / n
    options = {"method": ("lsqr", "lsmr", "cgls")[seed % 3], "orthogonalize": policy, "penalty": L}
    seen = []
    rk.solve(A, data, lam=0.3, callback=lambda p: seen.append(p.x), **options)
    wanted = (torch.stack(seen, 1) @ A.T - data[:, None]).norm(dim=2)
    assert distance(rk.solve(A, data, lam=0.3, **options).history.residual, wanted) < 1e-7
