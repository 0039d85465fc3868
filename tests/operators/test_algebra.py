"""Adjoints, sums, Gram operators and norms, held to dense algebra."""

import copy
import pickle

import pytest
import torch
from torch import nn

import torch_randkrylov as rk
from tests.formulas import FORMULAS, complex_randn
from tests.support import dense, distance, ill_posed, randn, tikhonov


class Own(rk.LinearOperator):
    def __init__(self, matrix):
        super().__init__(matrix.shape[1], matrix.shape[0])
        self.matrix = matrix

    def forward(self, x):
        return x @ self.matrix.T


@pytest.mark.parametrize("wrap", [rk.as_operator, Own])
def test_expressions_are_those_of_the_matrices(wrap):
    a, b = complex_randn(5, 4), complex_randn(5, 4, seed=1)
    A, B = wrap(a), wrap(b)
    for found, wanted in [
        (A.H, a.mH),
        (A + B, a + b),
        (sum([A, B, A]) - 2j * B, 2 * a + (1 - 2j) * b),
        (-A.gram, -a.mH @ a),
        ((A - B).H @ A + B.gram, (a - b).mH @ a + b.mH @ b),
    ]:
        assert distance(dense(found, a.dtype), wanted) < 1e-12
        assert distance(dense(found.H, a.dtype), wanted.mH) < 1e-12
        data = complex_randn(len(wanted))
        assert distance(rk.solve(found, data, lam=0.3).x, tikhonov(wanted, data, 0.3)) < 1e-9
        assert distance(found.norm(), torch.linalg.matrix_norm(wanted, 2)) < 1e-9
    assert A.H.H is A


def test_what_cannot_be_added_is_refused():
    A = rk.as_operator(torch.ones(3, 4))
    with pytest.raises(ValueError, match=r"\(4,\) to \(3,\) and \(3,\) to \(4,\)"):
        A + A.H
    for wrong in (lambda: A + torch.ones(3, 4), lambda: 1 + A):
        with pytest.raises(TypeError, match="as_operator"):
            wrong()


@pytest.mark.parametrize("name", FORMULAS)
def test_the_norm_and_its_gradient(name):
    formula = FORMULAS[name]
    source = formula.source.clone().requires_grad_()
    found, wanted = (
        formula.operator(source).norm(),
        torch.linalg.matrix_norm(formula.matrix(source), 2),
    )
    assert found.shape == () and distance(found, wanted) < 1e-6
    assert distance(*(torch.autograd.grad(each, source)[0] for each in (found, wanted))) < 1e-3


def test_norms_of_a_batch_of_a_crowded_spectrum_and_of_any_size():
    psfs = torch.stack([rk.gaussian_psf(1.0), 3 * rk.gaussian_psf(1.0), 0 * rk.gaussian_psf(1.0)])
    found = rk.Blur(psfs, (128, 128), "circular").norm()
    torch.testing.assert_close(found, torch.tensor([1.0, 3, 0]), rtol=3e-4, atol=0)
    matrix = ill_posed(50, 40)[0].float()
    for scale in (1e-12, 1e12):
        assert distance(rk.as_operator(scale * matrix).norm(), scale) < 1e-5


@pytest.mark.parametrize("name", ["H", "gram", "norm"])
@pytest.mark.parametrize(
    ("give", "value"),
    [
        (setattr, randn(3)),
        (setattr, 3),
        (setattr, nn.Parameter(randn(3))),
        (setattr, nn.Linear(2, 2)),
        (nn.Module.register_module, nn.Linear(2, 2)),
        (lambda A, *given: A.register_buffer(*given), randn(3)),
    ],
)
def test_a_user_s_operator_may_use_these_names_for_itself(name, give, value):
    give(A := Own(torch.eye(3)), name, value)
    assert getattr(A, name) is value
    for twin in (copy.deepcopy(A), pickle.loads(pickle.dumps(A))):
        assert type(getattr(twin, name)) is type(value)
    assert distance(rk.solve(A, torch.ones(3), lam=1.0).x, [0.5] * 3) < 1e-6
