"""Gradients against finite differences and against autograd on dense algebra."""

import pytest
import torch
from torch.autograd import gradcheck

import torch_randkrylov as rk
from tests.support import (
    METHODS,
    allows_ignored_options,
    dense,
    distance,
    ill_posed,
    iterate,
    randn,
    reference,
    tikhonov,
)

MODES = ["unrolled", "implicit"]


def leaves(*tensors):
    return [
        torch.as_tensor(t, dtype=getattr(t, "dtype", torch.float64)).clone().requires_grad_()
        for t in tensors
    ]


def steps_for(backward):
    return (
        {"max_iter": 4, "tol": 0}
        if backward == "unrolled"
        else {"max_iter": 200, "backward": backward}
    )


def assert_same_gradients(ours, theirs, inputs, tolerance=1e-7):
    upstream = randn(*ours.shape, seed=5, dtype=ours.dtype)
    found, wanted = (
        torch.autograd.grad(x, inputs, upstream, retain_graph=True) for x in (ours, theirs)
    )
    for a, b in zip(found, wanted, strict=True):
        assert distance(a, b) < tolerance


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("backward", MODES)
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.slow
def test_gradcheck_of_matrix_data_prior_and_lam(method, backward, dtype):
    A = ill_posed(7 if method == "gmres" else 9, 7, decay=1, dtype=dtype)[0]
    inputs = leaves(A, randn(2, len(A), dtype=dtype), randn(7, seed=3, dtype=dtype), [0.3, 0.6])

    def run(A, b, prior, lam):
        return rk.Reconstruction(A, method, **steps_for(backward))(b, prior, lam=lam)

    assert gradcheck(run, inputs, fast_mode=True)
    assert gradcheck(lambda *leaf: run(*(1.5 * t for t in leaf)), inputs, fast_mode=True)


@pytest.mark.parametrize("exact", [True, False])
@pytest.mark.parametrize("damped", [False, True])
@pytest.mark.parametrize("policy", ["adaptive", "sketched", "full"])
@pytest.mark.parametrize("method", METHODS)
@allows_ignored_options
def test_gradcheck_under_every_policy(method, policy, damped, exact):
    inputs = leaves(*ill_posed(50, 50, decay=1)[:2], 0.3)
    options = {"orthogonalize": policy, "exact": exact, "damped": damped, "sketch_size": 30}
    assert gradcheck(
        lambda A, b, lam: rk.solve(A, b, method, lam, 5, 0, **options).x, inputs, fast_mode=True
    )


@pytest.mark.parametrize("policy", ["adaptive", "sketched", "full", "none"])
@pytest.mark.parametrize("method", METHODS[:3])
@allows_ignored_options
def test_unrolled_gradient_after_orthogonality_is_lost(method, policy):
    A, b, lam = inputs = leaves(*ill_posed(120, 100, decay=8)[:2], 0.01)
    ours = rk.solve(A, b, method, lam, 22, 0, orthogonalize=policy).x
    assert_same_gradients(ours, iterate(A, b, lam, 22, method), inputs, 1e-6)


@pytest.mark.parametrize("boundary", ["symmetric", "circular", "valid", "zero"])
@pytest.mark.parametrize("shape", [(3, 2), (2, 3, 2)])
@pytest.mark.parametrize("backward", MODES)
def test_gradcheck_of_a_psf(backward, shape, boundary):
    layer = rk.Reconstruction(None, lam=0.4, **steps_for(backward))

    def run(logits, x):
        A = rk.Blur(logits.exp() / 6, (5, 6), boundary)
        return layer(A(x) + 0.1, operator=A)

    assert gradcheck(run, leaves(randn(*shape), randn(2, 5, 6)), fast_mode=True)


@pytest.mark.parametrize("backward", MODES)
@pytest.mark.parametrize("source", ["with_values", "coo", "csr", "leaf", "parameter"])
def test_sparse_values(source, backward):
    full = (randn(12, 8) * (randn(12, 8, seed=1) > 0)).requires_grad_()
    b, pattern = randn(2, 12, seed=2), full.detach().to_sparse()
    values = full[tuple(pattern.indices())]
    if source == "with_values":
        A = rk.SparseOperator(pattern).with_values(values)
    elif source == "parameter":
        A = rk.SparseOperator(pattern, learn_values=True)
    elif source == "leaf":
        A = rk.SparseOperator(pattern.requires_grad_())
    else:
        matrix = torch.sparse_coo_tensor(
            pattern.indices(), values, full.shape, check_invariants=True
        )
        A = rk.SparseOperator(matrix if source == "coo" else matrix.to_sparse_csr())
    rk.solve(A, b, lam=0.5, **steps_for(backward)).x.square().sum().backward()
    found = {
        "parameter": lambda: A.values.grad,
        "leaf": lambda: pattern.grad.coalesce().values(),
    }.get(source, lambda: full.grad[full != 0])()
    steps = 4 if backward == "unrolled" else 8
    loss = sum(iterate(full, row, 0.5, steps, "lsqr").square().sum() for row in b)
    assert distance(found, torch.autograd.grad(loss, full)[0][full != 0]) < 1e-8


def test_a_sparse_gradient_is_never_dense():
    n = 400_000
    index = torch.arange(n).expand(2, n)
    matrix = torch.sparse_coo_tensor(index, torch.full((n,), 2.0), check_invariants=True)
    A = rk.SparseOperator(matrix, learn_values=True)
    rk.solve(A, torch.ones(n), lam=1.0).x.sum().backward()
    assert distance(A.values.grad, torch.full((n,), -3 / 25)) < 1e-4


@pytest.mark.parametrize(
    "exact, backward", [(True, "unrolled"), (False, "unrolled"), (True, "implicit")]
)
@pytest.mark.parametrize("method", METHODS)
def test_gradcheck_follows_the_discrepancy_lam(method, exact, backward):
    A, b, _ = ill_posed(24, 24, decay=1)
    A = (A @ A.T).contiguous() if method == "gmres" else A
    options = steps_for(backward) | {"exact": exact, "tol": 0}

    def run(A, b, noise):
        result = rk.solve(A, b, method, rk.Discrepancy(noise), **options)
        assert result.lam > 0
        return result.x, result.lam

    assert gradcheck(run, leaves(A, b, 0.6 * b.norm()), fast_mode=True)


@pytest.mark.parametrize("rule", ["auto", "gcv", "wgcv"])
def test_other_rules_hold_lam_constant(rule):
    A, b = inputs = leaves(*ill_posed(60, 40, noise=0.1)[:2])
    result = rk.solve(A, b, lam=rule, max_iter=9, tol=0)
    assert_same_gradients(result.x, iterate(A, b, result.lam.item(), 9, "lsqr"), inputs)


@pytest.mark.parametrize("steps", [10, 30, 60])
def test_float32_gradient_on_the_reference_problem(steps):
    data = reference("seismic32.mat")
    found = {}
    for dtype in (torch.float32, torch.float64):
        A = rk.SparseOperator(data["A"], learn_values=True).to(dtype)
        b, lam = leaves(torch.tensor(data["b"].ravel(), dtype=dtype), torch.tensor(3, dtype=dtype))
        x = rk.Reconstruction(A, max_iter=steps)(b, lam=lam)
        losses = (
            (x - torch.tensor(data["x_true"].ravel())).square().sum(),
            x @ randn(1024).to(dtype),
        )
        found[dtype] = [
            g for f in losses for g in torch.autograd.grad(f, [b, lam, A.values], retain_graph=True)
        ]
    assert max(map(distance, *found.values())) < 1e-3


@pytest.mark.parametrize("backward", MODES)
@pytest.mark.parametrize("method", ["lsqr", "cgls", "lsmr"])
@allows_ignored_options
def test_zero_data_breakdown_and_early_stops_in_one_batch(method, backward):
    A, b, _ = ill_posed(50, 40, decay=1)
    data = torch.stack([b, 0 * b, torch.linalg.svd(A).U[:, 3], b.flip(0)])
    A, data, lam = inputs = leaves(A, data, [0.2, 0.3, 0.4, 5.0])
    result = rk.solve(A, data, method, lam, damped=True, backward=backward)
    assert len(set(result.iterations.tolist())) == 4
    wanted = torch.stack([tikhonov(A, *pair) for pair in zip(data, lam, strict=True)])
    assert_same_gradients(result.x, wanted, inputs, 1e-6)
    assert not any(g.any() for g in torch.autograd.grad(result.x, inputs, torch.zeros_like(wanted)))


@pytest.mark.parametrize("backward", MODES)
@pytest.mark.parametrize("method", METHODS)
@allows_ignored_options
def test_identity_psf(method, backward):
    psf, b, lam = inputs = leaves(
        torch.tensor([[0, 0, 0], [0, 1, 0], [0, 0, 0.0]]).double(), randn(5, 4), 0.5
    )
    A = rk.Blur(psf, (5, 4))
    wanted = tikhonov(dense(A), b.flatten(), lam).view(5, 4)
    assert_same_gradients(
        rk.solve(A, b, method, lam, damped=True, backward=backward).x, wanted, inputs
    )


@pytest.mark.parametrize("backward", MODES)
@pytest.mark.parametrize("lam", [0.0, 0.3])
def test_rank_deficient_operator(lam, backward):
    left, right, b = inputs = leaves(randn(12, 4), randn(4, 9, seed=1), randn(12, seed=2))
    A = left @ right
    wanted = tikhonov(A, b, lam) if lam else torch.linalg.pinv(A) @ b
    assert_same_gradients(rk.solve(A, b, lam=lam, backward=backward).x, wanted, inputs)


def test_implicit_gradient_warns_for_each_unconverged_solve():
    A, b = leaves(*ill_posed(60, 50, decay=3)[:2])
    with pytest.warns(rk.AccuracyWarning, match="forward solve"):
        x = rk.solve(A, b, lam=1e-3, max_iter=3, backward="implicit").x
    with pytest.warns(rk.AccuracyWarning, match="backward solve"):
        x.sum().backward()


@pytest.mark.parametrize("backward", MODES)
def test_a_users_operator_with_parameters_and_closures(backward):
    class Filter(rk.LinearOperator):
        def __init__(self, gain, hidden):
            super().__init__(8)
            self.gain, self.mix = gain, lambda x: x + hidden * x.roll(1, -1)

        def forward(self, x):
            return self.gain * self.mix(x)

    def run(gain, hidden, b):
        return rk.solve(Filter(gain, hidden.tanh()), b, lam=0.3, **steps_for(backward)).x

    assert gradcheck(run, leaves(randn(8), 0.4, randn(8, seed=1)), fast_mode=True)


@pytest.mark.slow
@pytest.mark.parametrize("backward", MODES)
@pytest.mark.parametrize("penalty", [None, "gradient", "laplacian", "matrix"])
def test_gradcheck_of_quadratic_penalties_and_weights(penalty, backward):
    def run(psf, b, lam, weights, prior, L):
        options = {
            "penalty": L if penalty == "matrix" else penalty,
            "weights": weights,
            "prior": prior,
        }
        return rk.solve(rk.Blur(psf, (4, 5)), b, lam=lam, **options, **steps_for(backward)).x

    inputs = (
        randn(3, 3),
        randn(2, 4, 5),
        [0.4, 0.7],
        randn(4, 5, seed=1).exp(),
        randn(4, 5, seed=2),
        randn(25, 20),
    )
    assert gradcheck(run, leaves(*inputs), fast_mode=True)


def test_gradcheck_of_a_general_penalty_with_the_discrepancy_lam():
    def run(b):
        rule = rk.Discrepancy(1.5)
        return rk.solve(
            ill_posed(12, 8, 1)[0], b, lam=rule, penalty="gradient", tol=1e-9, max_iter=300
        ).x

    A, b, _ = ill_posed(12, 8, 1)
    assert gradcheck(run, leaves(3 * b), fast_mode=True)


@pytest.mark.parametrize("backward", MODES)
def test_saved_memory_is_linear_in_the_steps_or_constant(backward):
    A = rk.Blur(torch.nn.Parameter(rk.gaussian_psf(1.0)), (40, 40))

    def saved_images(steps):
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(
            lambda t: sizes.append(t.numel()) or t, lambda t: t
        ):
            rk.solve(A, randn(40, 40).float(), lam=0.3, max_iter=steps, tol=0, backward=backward)
        return sum(sizes) / 1600

    assert saved_images(60) - saved_images(30) == pytest.approx(30 if backward == "unrolled" else 0)
