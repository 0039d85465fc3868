"""Which calls are preconditioned, stop early, or reuse the noise probe."""

import numpy as np
import pytest
import scipy.fft
import torch

import torch_randkrylov as rk
from tests.support import distance, photograph, randn
from torch_randkrylov.imaging.problems import add_noise, layered_earth, relative_error
from torch_randkrylov.operators.spectra.transforms import Cosine


@pytest.fixture(scope="module")
def blurred():
    A = rk.Blur(rk.defocus_psf(3), (48, 48))
    return A, add_noise(A(photograph(size=48)), 0.01)[0]


@pytest.mark.parametrize(
    "options",
    [
        {"tol": 0},
        {"max_iter": 100},
        {"lam": 0},
        {"keep_basis": True},
        {"method": "rlsqr"},
        {"orthogonalize": "full"},
        {"lam": 0.1, "x0": 0.5},
        {"lam": "gcv"},
        {"penalty": "tv", "max_iter": 8},
    ],
    ids=str,
)
def test_a_call_that_fixes_its_steps_keeps_them(blurred, options):
    result = rk.solve(*blurred, **options)
    assert result.plan.preconditioner is None
    assert torch.equal(result.x, rk.solve(*blurred, precondition=False, **options).x)


def test_a_layer_is_preconditioned_only_if_it_asks(blurred):
    A, b = blurred
    plain, asking = (rk.Reconstruction(A, **o).solve(b) for o in ({}, {"precondition": "auto"}))
    assert (plain.plan.engine, asking.plan.preconditioner) == ("hybrid", "cosine")


def test_true_says_when_it_is_in_vain_and_auto_does_not(blurred):
    rk.solve(*blurred, method="rlsqr", precondition="auto")
    with pytest.warns(rk.OptionWarning, match="precondition has no effect: method='rlsqr'"):
        rk.solve(*blurred, method="rlsqr", precondition=True)


@pytest.mark.parametrize("shape", [(1, 1), (5, 8), (6, 7), (3, 4, 5)])
def test_the_cosine_transform_is_scipys(shape):
    values = randn(*shape)
    transform = Cosine(shape, values)
    modes, wanted = transform.modes(values), scipy.fft.dctn(values.numpy(), norm="ortho")
    is_new = transform.multiplicities[-1] > 0
    order = transform.frequencies[-1][is_new].argsort()
    assert distance(modes[..., is_new][..., order].abs(), np.abs(wanted)) < 1e-12
    assert distance(transform.values(modes), values) < 1e-12


class Counting(rk.LinearOperator):
    def __init__(self, A):
        super().__init__(A.in_shape, A.out_shape)
        self.A, self.factor, self.calls = A, 1.0, []

    def forward(self, x):
        self.calls.append(len(x))
        return self.factor * self.A(x)

    def adjoint(self, y):
        return self.factor * self.A.adjoint(y)

    def is_shared_by_samples(self):
        return True

    def solved(self, b, **options):
        self.calls = []
        return rk.solve(self, b, check=False, **options)


def seismic(size, rays):
    A, x = Counting(rk.RayTracing.seismic(size, rays, 2 * rays)), layered_earth(size)
    return A, add_noise(A(x), 0.04)[0], x


def test_the_probe_shares_the_products_and_is_then_kept():
    A, b, x = seismic(128, 48)
    first = A.solved(b)
    # The first product finds the rays that miss the image.
    assert A.calls[1:] == [2] * first.iterations
    second = A.solved(b)
    assert A.calls[1:] == [1] * first.iterations and distance(second.x, first.x) < 1e-4
    late = A.solved(b, precondition=False)
    assert first.iterations < late.iterations
    assert relative_error(first.x, x) < 1.01 * relative_error(late.x, x)


def test_the_probe_is_kept_though_products_differ_by_rounding():
    A, b, _ = seismic(128, 48)
    A.solved(b)
    A.factor = 1 + 2 * torch.finfo(b.dtype).eps
    assert [1] * A.solved(b).iterations == A.calls[1:]


def test_a_kept_probe_never_changes_the_answer():
    A, b, _ = seismic(32, 32)
    A.solved(b, max_iter=8)
    changes = [{}, {"seed": 1}, {"weights": 1.0 * (randn(*b.shape) > -1)}, {"max_iter": 10}, {}]
    for number, options in enumerate(changes):
        fresh = Counting(A.A)
        A.factor = fresh.factor = 2.0 if number == 4 else 1.0
        assert torch.equal(A.solved(b, **options).x, fresh.solved(b, **options).x)
