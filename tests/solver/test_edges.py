"""Batches, degenerate problems, bad sketches and bad input."""

import gc
import pickle
import warnings
import weakref

import pytest
import torch

import torch_randkrylov as rk
from tests.support import METHODS, POLICIES, distance, ill_posed, iterate, randn, tikhonov
from torch_randkrylov.krylov.basis import Basis

RULES = [0.05, "auto", "gcv", "wgcv"]


@pytest.mark.parametrize("lam", [*RULES, "each", "noise"])
@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.slow
def test_a_batch_equals_its_samples(policy, lam):
    A, b, _ = ill_posed(150, 100, decay=1.5)
    singular_vector = torch.linalg.svd(A).U[:, 0]
    data = torch.stack([b, 0 * b, singular_vector, 1e6 * b + 1e5 * randn(150), b.flip(0), 1e-9 * b])
    lams, noises = torch.tensor([0.2, 0.1, 0.3, 3.0, 0.4, 0.5]), 0.7 * data.norm(dim=1)

    def run(part):
        rule = {"each": lams[part], "noise": rk.Discrepancy(noises[part])}.get(lam, lam)
        return rk.solve(A, data[part], lam=rule, orthogonalize=policy, max_iter=31)

    # The bare recurrence amplifies the rounding by which batched products differ.
    tolerance = 1e-3 if policy == "none" else 1e-7
    together = run(slice(None))
    for i in range(len(data)):
        alone = run(i)
        assert together.iterations[i] == alone.iterations
        assert together.stop_reason[i] is alone.stop_reason
        assert (together.x[i] - alone.x).norm() <= tolerance * alone.x.norm()
        assert together.lam[i] == pytest.approx(alone.lam.item(), rel=10 * tolerance)
    assert together.stop_reason[1:3] == [rk.StopReason.ZERO_DATA, rk.StopReason.EXACT]
    assert together.history.residual.shape == (6, together.iterations.max())
    assert together.history.lam.isfinite().all()


def test_batches_of_any_rank_and_one_psf_per_sample():
    psfs = rk.gaussian_psf(torch.tensor([0.01, 1.0, 2.0], dtype=torch.float64), size=7)
    b = randn(2, 3, 12, 11)
    result = rk.solve(rk.Blur(psfs, (12, 11)), b, lam=torch.tensor([[0.5], [0.2]]))
    assert result.lam.shape == (2, 3) and result.stop_reason[1][0] is rk.StopReason.EXACT
    for j in range(3):
        alone = rk.solve(rk.Blur(psfs[j], (12, 11)), b[1, j], lam=result.lam[1, j])
        assert distance(result.x[1, j], alone.x) < 1e-9


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("method", METHODS)
def test_identity_breaks_down_at_once(method, dtype):
    b = randn(17, 13, dtype=dtype)
    A = rk.Blur(torch.eye(3) * torch.tensor([0, 1, 0]), (17, 13))
    result = rk.solve(A, b, method, lam=1.0)
    assert result.iterations == 1 and result.stop_reason is rk.StopReason.EXACT
    assert distance(result.x, b / 2) < 1e-6
    assert distance(rk.solve(A, b, method).x, b) < 1e-5


@pytest.mark.parametrize("lam", RULES)
@pytest.mark.parametrize("shape", [(1, 1), (1, 4), (4, 1), (2, 2), (5, 3), (3, 5)])
@pytest.mark.parametrize("policy", POLICIES)
def test_tiny_problems(policy, shape, lam):
    A, b = randn(*shape), randn(shape[0], seed=1)
    result = rk.solve(A, b, lam=lam, max_iter=500, orthogonalize=policy)
    assert result.iterations <= 12
    wanted = torch.linalg.pinv(torch.cat([A, result.lam * torch.eye(shape[1])]))[:, : len(b)] @ b
    assert distance(result.x, wanted) < 1e-7


@pytest.mark.parametrize("lam", RULES)
def test_zero_operator_and_zero_data(lam):
    assert not rk.solve(torch.zeros(4, 3), torch.ones(4), lam=lam).x.any()
    result = rk.solve(torch.ones(4, 3), torch.zeros(4), lam=lam, x_true=torch.ones(3))
    assert not result.x.any() and result.history.error.shape == (0,)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("method", METHODS[:3])
def test_rank_deficient_least_squares_has_least_norm(method, dtype):
    A, b = randn(60, 12) @ randn(12, 40, seed=1), randn(60, seed=2)
    x = rk.solve(A.to(dtype), b.to(dtype), method, lam=0, tol=0).x
    assert distance(x, torch.linalg.pinv(A) @ b) < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("lam", RULES)
@pytest.mark.parametrize("scale", [1e-25, 1e-12, 1e12, 1e25])
def test_scaling_the_data_scales_the_answer(scale, lam):
    A, b, x = ill_posed(80, 60, dtype=torch.float32)
    plain = rk.solve(A, b, lam=lam, max_iter=30, x_true=x)
    scaled = rk.solve(A, b * scale, lam=lam, max_iter=30, x_true=x * scale)
    assert distance(scaled.x / scale, plain.x) < 1e-3
    assert scaled.history.error[-1] == pytest.approx(plain.history.error[-1].item(), rel=1e-3)


@pytest.mark.parametrize("lam", RULES[1:])
@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_rules_scale_with_the_operator(scale, lam):
    A, b, _ = ill_posed(80, 60, dtype=torch.float32, noise=0.05)
    wanted = rk.solve(A, b, lam=lam, max_iter=30).lam.item()
    assert rk.solve(A * scale, b, lam=lam, max_iter=30).lam / scale == pytest.approx(
        wanted, rel=1e-2
    )


class FirstEntries(torch.nn.Module):
    def __init__(self, factor):
        super().__init__()
        self.factor = factor

    def forward(self, v):
        return self.factor * v[..., :30]


BAD_SKETCHES = [
    {"sketch_size": 1},
    {"sketch_size": 6},
    {"sketch": FirstEntries(0)},
    {"sketch": FirstEntries(1)},
]


def hidden_from_first_entries(decay=6):
    A, b, _ = ill_posed(100, 100, decay)
    return torch.block_diag(torch.zeros(30, 30), A), torch.cat([torch.zeros(30), b])


@pytest.mark.parametrize("options", BAD_SKETCHES)
@pytest.mark.parametrize("policy", ["adaptive", "sketched"])
@pytest.mark.parametrize("method", METHODS)
def test_a_bad_sketch_does_not_change_the_exact_answer(method, policy, options):
    # Orthogonality is lost so fast here that the adaptive policy too comes to the sketch.
    A, b = hidden_from_first_entries(decay=14)
    result = rk.solve(A, b, method, 0.01, 30, 0, orthogonalize=policy, **options)
    assert distance(result.x, iterate(A, b, 0.01, 30, method)) < 1e-8
    *_, sketched, full = result.plan.stages
    assert (sketched.name, full.name) == ("sketched", "full")
    assert sketched.steps + sketched.repeated > 0


@pytest.mark.parametrize("options", BAD_SKETCHES)
@pytest.mark.parametrize("policy", ["adaptive", "sketched"])
def test_a_bad_sketch_is_reported_without_the_exact_finish(policy, options):
    A, b = hidden_from_first_entries()
    with pytest.warns(rk.AccuracyWarning, match="sketch"):
        result = rk.solve(A, b, lam=0.01, tol=0, exact=False, orthogonalize=policy, **options)
    assert result.stop_reason is rk.StopReason.SKETCH_FAILED and result.x.isfinite().all()


def test_the_folded_sketch_recovers_from_spikes_that_cancel():
    n = 1 << 16
    diagonal = torch.zeros(n, dtype=torch.float64)
    diagonal[::16384] = torch.tensor([1.0, 0.7, 0.4, 0.2])

    class Diagonal(rk.LinearOperator):
        def forward(self, x):
            return diagonal * x

    x = rk.solve(Diagonal(n), diagonal, lam=0.1, orthogonalize="sketched").x
    assert distance(x, diagonal**2 / (diagonal**2 + 0.01)) < 1e-10


def test_inputs_and_the_global_generator_are_left_alone():
    A, b, x = ill_posed(40, 30)
    copies, state = [t.clone() for t in (A, b, x)], torch.get_rng_state()
    first, again, other = (
        rk.solve(A, b, prior=x, max_iter=6, exact=False, seed=s).x for s in (1, 1, 2)
    )
    assert all(map(torch.equal, (A, b, x), copies)) and torch.equal(state, torch.get_rng_state())
    assert torch.equal(first, again) and not torch.equal(first, other)


def test_callback_sees_every_step_and_can_stop():
    A, b, x = ill_posed(40, 30)
    seen = []

    def watch(progress):
        seen.append(
            (progress.step, progress.lam.item(), progress.residual.item(), progress.error.item())
        )
        return progress.step == 6

    result = rk.solve(A, b, lam="gcv", tol=0, x_true=x, callback=watch)
    assert result.iterations == 6 and result.stop_reason is rk.StopReason.CALLBACK
    history = result.history
    wanted = torch.stack([torch.arange(1, 7), history.lam, history.residual, history.error], 1)
    torch.testing.assert_close(torch.tensor(seen, dtype=torch.float64), wanted)
    assert distance(result.x, iterate(A, b, result.lam, 6, "lsqr")) < 1e-10
    assert seen[-1][3] == pytest.approx(distance(result.x, x))


@pytest.mark.parametrize("lam", RULES)
def test_a_result_pickles_and_holds_no_basis(lam, monkeypatch):
    bases, build = [], Basis.__init__
    monkeypatch.setattr(
        Basis, "__init__", lambda s, *a: bases.append(weakref.ref(s)) or build(s, *a)
    )
    gc.disable()
    try:
        result = rk.solve(*ill_posed(40, 30)[:2], lam=lam, callback=lambda progress: progress.x)
        assert bases and all(basis() is None for basis in bases)
    finally:
        gc.enable()
    assert torch.equal(pickle.loads(pickle.dumps(result)).history.lam, result.history.lam)


def test_integer_half_and_numpy_data_are_promoted():
    A = torch.tensor([[2, 0], [0, 4]])
    for b in (A.sum(0), A.sum(0).half(), A.sum(0).numpy()[::-1][::-1]):
        with warnings.catch_warnings(action="error"):
            x = rk.solve(A, b, lam=0).x
        assert x.dtype == torch.float32 and distance(x, torch.ones(2)) < 1e-6
    assert distance(rk.solve(A * 1j, A.sum(0), lam=0).x, -1j * torch.ones(2)) < 1e-6
    assert (
        distance(
            rk.solve(A, A.sum(0), lam=2, prior=3).x, 3 + tikhonov(A.float(), -2.0 * A.sum(0), 2)
        )
        < 1e-6
    )


NAN = float("nan")


@pytest.mark.parametrize(
    "change, error, words",
    [
        ({"b": torch.tensor([1, NAN, 1, 1])}, ValueError, "b has 1 non-finite"),
        ({"b": torch.ones(5)}, ValueError, r"shape \(5,\).*out_shape \(4,\)"),
        ({"b": torch.ones(0, 4)}, ValueError, "empty"),
        ({"b": torch.ones(4, device="meta")}, ValueError, "device meta"),
        ({"b": "data.npy"}, TypeError, "b must be a tensor"),
        ({"A": torch.full((4, 3), NAN)}, ValueError, "matrix has 12 non-finite"),
        ({"A": len}, TypeError, "as an operator"),
        ({"prior": torch.ones(4)}, ValueError, "prior has shape"),
        ({"prior": torch.ones(3, device="meta")}, ValueError, "prior is on device"),
        ({"prior": torch.full((3,), NAN)}, ValueError, "prior has 3 non-finite"),
        ({"x_true": torch.ones(2, 3)}, ValueError, "x_true has batch shape"),
        ({"method": "cg"}, ValueError, "unknown method 'cg'"),
        ({"method": "gmres"}, ValueError, "square"),
        ({"lam": "lcurve"}, ValueError, "unknown rule"),
        ({"lam": -1}, ValueError, "lam must be"),
        ({"lam": NAN}, ValueError, "lam must be"),
        ({"lam": None}, TypeError, "lam must be"),
        ({"lam": torch.ones(2)}, ValueError, "lam has shape"),
        ({"max_iter": 0}, ValueError, "max_iter"),
        ({"max_iter": 2.5}, TypeError, "max_iter"),
        ({"tol": -1}, ValueError, "tol"),
        ({"orthogonalize": "mgs"}, ValueError, "unknown orthogonalize"),
        ({"sketch": "count"}, ValueError, "unknown sketch"),
        ({"sketch": rk.SRHT(4, 2)}, ValueError, "needs a pair"),
        ({"sketch_size": 0}, ValueError, "sketch_size"),
        ({"sketch_size": 1.5}, ValueError, "sketch_size"),
        ({"damped": True}, ValueError, "fixed λ"),
        ({"backward": "implicit", "exact": False}, ValueError, "implicit"),
        ({"weights": -torch.ones(4)}, ValueError, "weights"),
        ({"weights": torch.ones(3)}, ValueError, "weights"),
        ({"penalty": "huber"}, ValueError, "unknown penalty"),
        ({"maxiter": 3}, TypeError, "maxiter"),
    ],
)
def test_bad_input_names_its_cause(change, error, words):
    with pytest.raises(error, match=words):
        rk.solve(**({"A": torch.ones(4, 3), "b": torch.ones(4)} | change))


@pytest.mark.parametrize(
    "options", [{"orthogonalize": p} for p in POLICIES] + [{"penalty": "tv", "lam": 1}]
)
def test_an_operator_that_returns_nan_is_an_error(options):
    class Broken(rk.LinearOperator):
        def forward(self, x):
            return x * NAN

    with pytest.raises(FloatingPointError, match="operator returned NaN"):
        rk.solve(Broken(9), torch.ones(9), **options)
