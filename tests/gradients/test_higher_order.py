"""Second derivatives and forward-mode tangents are right, or raise."""

import pytest
import scipy.sparse.linalg
import torch
from torch.autograd import forward_ad, functional, grad, gradcheck, gradgradcheck

import torch_randkrylov as rk
from tests.support import distance, ill_posed, randn, tikhonov

MATRIX, DATA, _ = ill_posed(8, 6, decay=1)
INPUTS = {
    "A": MATRIX,
    "b": DATA,
    "lam": torch.tensor(0.3).double(),
    "prior": randn(6),
    "x0": randn(6, seed=1),
    "weights": randn(8).exp(),
    "penalty": randn(7, 6),
    "noise": 0.7 * DATA.norm(),
}


def solved_for(name, **options):
    def run(value):
        given = {"lam": rk.Discrepancy(value)} if name == "noise" else {name: value}
        return rk.solve(**{"A": MATRIX, "b": DATA, "lam": 0.3} | options | given).x

    return run


@pytest.mark.parametrize("options", [{"max_iter": 3}, {"backward": "implicit"}])
@pytest.mark.parametrize("name", INPUTS)
def test_a_second_derivative_of_a_solve_raises(name, options):
    run, value = solved_for(name, **options), INPUTS[name].clone().requires_grad_()
    for loss in (torch.sum, torch.linalg.vector_norm):
        (first,) = grad(loss(run(value)), value, create_graph=True)
        torch.testing.assert_close(first, grad(loss(run(value)), value)[0])
        with pytest.raises(NotImplementedError, match="no second derivative"):
            grad(first.square().sum() + value.sum(), value)
    with pytest.raises(NotImplementedError, match="no second derivative"):
        functional.jvp(run, value, value)


@pytest.mark.parametrize("options", [{}, {"nonnegative": True}])
@pytest.mark.parametrize("name", INPUTS)
def test_a_tangent_into_a_solve_raises(name, options):
    run, value = solved_for(name, **options), INPUTS[name]
    with pytest.raises(NotImplementedError, match="no forward-mode"), forward_ad.dual_level():
        run(forward_ad.make_dual(value, value))
    with pytest.raises(RuntimeError):
        torch.func.jvp(run, (value,), (value,))


def test_a_gradient_penalty_after_a_solve_needs_only_its_first_derivative():
    found = []
    for run in (
        lambda lam: rk.solve(MATRIX, DATA, lam=lam).x,
        lambda lam: tikhonov(MATRIX, DATA, lam),
    ):
        lam = INPUTS["lam"].clone().requires_grad_()
        x = run(lam)
        (slope,) = grad(x.tanh().sum(), x, create_graph=True)
        found += grad(slope.square().sum(), lam)
    assert distance(*found) < 1e-8


def sparse(values):
    return rk.SparseOperator(torch.ones(3, 3).triu().to_sparse()).with_values(values.flatten())


@pytest.mark.parametrize(
    "build, shape",
    [
        (lambda v: rk.Blur(v, (4, 5)), (4, 5)),
        (lambda v: rk.as_operator(v), (3,)),
        (sparse, (3,)),
        (lambda v: v.sum() * rk.Projector.parallel_beam(3, [10, 80], 4, dtype=v.dtype), (3, 3)),
        (
            lambda v: (
                v.sum() * rk.as_operator(scipy.sparse.linalg.aslinearoperator(MATRIX.numpy()))
            ),
            (6,),
        ),
    ],
)
def test_operators_give_both_rightly_or_raise(build, shape):
    inputs = [randn(2, 3).requires_grad_(), randn(2, *shape, seed=1).requires_grad_()]

    def run(values, x):
        A = build(values)
        return A.adjoint(A(x))

    assert gradgradcheck(run, inputs, fast_mode=True)
    try:
        assert gradcheck(run, inputs, fast_mode=True, check_forward_ad=True)
    except NotImplementedError as error:
        assert "jvp" in str(error) or "forward AD" in str(error)
