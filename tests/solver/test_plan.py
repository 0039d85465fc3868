"""What a solve says of its options, and of what it did with them."""

import pickle
import warnings

import pytest
import torch

import torch_randkrylov as rk
from tests.support import METHODS, distance, ill_posed, iterate, randn


@pytest.mark.parametrize(
    "options, ignored",
    [
        ({"orthogonalize": "full", "sketch": "gaussian"}, "sketch"),
        ({"orthogonalize": "none", "sketch_size": 20}, "sketch_size"),
        ({"orthogonalize": "full", "exact": False}, "exact"),
        ({"damped": True}, "damped"),
        ({"damped": True, "method": "gmres", "exact": False}, "damped"),
        ({"damped": True, "method": "lsmr", "penalty": "gradient"}, "damped"),
        ({"penalty": "tv", "method": "lsmr"}, "method"),
        ({"penalty": "tv", "method": "rlsqr", "lam": "auto"}, "method"),
        ({"penalty": "l1", "orthogonalize": "full"}, "orthogonalize"),
        ({"nonnegative": True, "sketch": "srht"}, "sketch"),
        ({"penalty": "tv", "max_memory": 1000}, "max_memory"),
        ({"orthogonalize": "full", "max_memory": 5000}, "orthogonalize"),
        ({"method": "rlsqr", "max_memory": 5000}, "method"),
        ({"x0": 1.0, "lam": "gcv"}, "x0"),
        ({"x0": 1.0, "method": "gmres"}, "x0"),
        ({"x0": 1.0, "method": "lsmr"}, "x0"),
    ],
)
def test_an_option_without_effect_is_named_and_changes_nothing(options, ignored):
    A, b, _ = ill_posed(60, 60, decay=1)
    options = {"lam": 0.1, "max_iter": 12} | options
    with pytest.warns(rk.OptionWarning) as caught:
        x = rk.solve(A, b, **options).x
    (warning,) = caught
    assert str(warning.message).startswith(f"{ignored} ") and warning.filename == __file__
    assert str(pickle.loads(pickle.dumps(warning.message))) == str(warning.message)
    del options[ignored]
    with warnings.catch_warnings(action="error"):
        assert distance(x, rk.solve(A, b, **options).x) < 1e-9


@pytest.mark.parametrize("value", ["no", "False", 2, 0.5, [True], torch.ones(2)])
@pytest.mark.parametrize("name", ["nonnegative", "exact", "damped", "keep_basis"])
def test_a_flag_must_be_true_or_false(name, value):
    for call in (rk.solve, lambda A, b, **options: rk.Reconstruction(A, **options)):
        with pytest.raises(TypeError, match=f"{name} must be True or False"):
            call(torch.eye(2), torch.ones(2), lam=0.1, **{name: value})


@pytest.mark.parametrize(
    "call, words",
    [
        (lambda A, b: rk.Reconstruction(A, learn_lam="no"), "learn_lam"),
        (lambda A, b: rk.SparseOperator(A.to_sparse(), learn_values="no"), "learn_values"),
        (lambda A, b: rk.TensorBoardLogger("unused", enabled="no"), "enabled"),
        (lambda A, b: rk.solve(A, b, lam=True), "lam must be"),
        (lambda A, b: rk.solve(A, b, tol=True), "tol must be"),
        (lambda A, b: rk.solve(A, b, max_memory=True), "max_memory must be"),
        (lambda A, b: rk.solve(A, b, x0=torch.ones(3)), "x0 has shape"),
        (lambda A, b: rk.solve(A, b, x0=b * torch.nan), "x0 has 2 non-finite"),
        (lambda A, b: rk.solve(A, b, "rlsqr", orthogonalize="full"), "sketched at every step"),
        (lambda A, b: rk.Reconstruction(A, "rgmres", orthogonalize="none"), "every step"),
        (lambda A, b: rk.solve(A, b, "rrlsqr"), "unknown method 'rrlsqr'.*'rgmres'"),
    ],
)
def test_other_senseless_values_are_refused(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call(torch.eye(2), torch.ones(2))


@pytest.mark.parametrize("value", [1, torch.tensor(True), torch.ones(1).numpy().any()])
def test_a_flag_may_be_any_truth_value(value):
    assert rk.solve(torch.eye(2), -torch.ones(2), lam=0.1, nonnegative=value).x.min() == 0


@pytest.mark.parametrize("method", METHODS)
def test_a_randomized_method_sketches_every_step_of_every_sample(method):
    A, b, _ = ill_posed(200, 200, decay=1)
    result = rk.solve(A, torch.stack([b, 0 * b]), f"r{method}", 0.1, 15, 0)
    assert result.sketched_steps.tolist() == result.iterations.tolist() == [15, 0]
    assert distance(result.x[0], iterate(A, b, 0.1, 15, method)) < 1e-10
    plan = result.plan
    assert (plan.engine, plan.method, plan.orthogonalize) == ("hybrid", f"r{method}", "sketched")
    assert plan.exact and not plan.changes
    layer = rk.Reconstruction(A, f"r{method}", max_iter=15, tol=0, exact=False)
    spelt_out = rk.solve(A, b, method, 0.1, 15, 0, orthogonalize="sketched", exact=False)
    assert torch.equal(layer(b), spelt_out.x) and not spelt_out.plan.exact


def test_plug_and_play_damps_the_randomized_lsmr_too():
    A, b, _ = ill_posed(30, 20, decay=1)
    found = [rk.PlugAndPlay(A, torch.tanh, 2, 0.5, m)(b) for m in ("lsqr", "rlsmr")]
    assert distance(*found) < 1e-8


def test_the_result_says_what_ran():
    A, b = rk.Blur(rk.gaussian_psf(1.0), (64, 64)), randn(64, 64).cumsum(0).float()

    def plan(**options):
        return rk.solve(A, b, **{"lam": 0.5, "max_iter": 20} | options).plan

    assert (plan().orthogonalize, plan().changes, plan().sketch_sizes) == ("adaptive", (), ())
    for options, why in [({"backward": "implicit"}, "implicit"), ({"max_memory": 3e5}, "cap")]:
        assert plan(**options).orthogonalize == "none" and why in plan(**options).changes[0]
    assert plan(penalty="gradient").engine == plan(x0=b).engine == "stacked"
    general = plan(penalty="tv", lam="auto")
    assert (general.engine, general.method, general.pilot.method) == ("majorizing", None, "lsqr")
    with pytest.warns(rk.OptionWarning, match="orthogonalize saves nothing"):
        result = rk.solve(A, b.requires_grad_(), lam=0.5, orthogonalize="none")
    assert "second solve" in result.plan.changes[0]


def test_an_operator_may_state_where_its_output_is_zero():
    A, b, _ = ill_posed(200, 100, noise=0.05)
    mask, calls = torch.arange(200) % 4 > 0, []

    class Masked(rk.LinearOperator):
        def forward(self, x):
            calls.append(1)
            return mask * (x @ A.T)

    class Stating(Masked):
        def output_support(self):
            return mask

    with torch.no_grad():
        found = [(rk.solve(kind(100, 200), mask * b), len(calls)) for kind in (Masked, Stating)]
    (probed, before), (told, after) = found
    assert torch.equal(told.lam, probed.lam) and after - before == before - 1
    assert told.noise_level == pytest.approx(0.05 * b.norm().item() / 200**0.5, rel=0.3)
