import pytest
import torch

import torch_randkrylov as rk
from tests.support import distance, photograph
from torch_randkrylov.imaging.problems import add_noise, layered_earth
from torch_randkrylov.krylov.basis import Basis


@pytest.fixture
def vectors_held(monkeypatch):
    bases, build = [], Basis.__init__
    monkeypatch.setattr(Basis, "__init__", lambda self, *a: bases.append(self) or build(self, *a))
    return lambda: sum(len(chunk) for basis in bases for chunk in basis.chunks)


def blurred():
    x = photograph(size=96)
    A = rk.Blur(rk.gaussian_psf(2), x.shape)
    return A, add_noise(A(x), 0.003)[0], x


def test_bases_grow_with_the_steps_taken(vectors_held):
    result = rk.solve(*blurred()[:2], lam=0.5, max_iter=5000)
    assert result.iterations < 32 and vectors_held() <= 64


def test_none_with_a_fixed_lam_stores_no_basis(vectors_held):
    A, b, _ = blurred()
    x = rk.solve(A, b, lam=0.02, max_iter=140, tol=0, orthogonalize="none").x
    assert vectors_held() <= 13
    assert distance(x, rk.solve(A, b, lam=0.02, max_iter=140, tol=0, orthogonalize="full").x) < 1e-3


@pytest.mark.parametrize("lam", ["auto", "gcv", "noise", "fixed"])
@pytest.mark.parametrize("method", ["lsqr", "lsmr"])
@pytest.mark.parametrize("scene", ["blur", "seismic"])
@pytest.mark.slow
def test_a_capped_solve_ends_within_two_percent(scene, method, lam, vectors_held):
    A, b, x = blurred()
    if scene == "seismic":
        A, x = rk.RayTracing.seismic(48, 48, 48), layered_earth(48)
        b = add_noise(A(x), 0.01)[0]
    rule = {
        "noise": rk.Discrepancy((b - A(x)).norm()),
        "fixed": 0.02 if scene == "blur" else 3,
    }.get(lam, lam)
    capped = rk.solve(A, b, method, rule, tol=0, max_memory=16 * 4 * b.numel(), x_true=x)
    assert vectors_held() <= 16 + 2 * (lam == "auto")
    assert capped.history.error[-1] <= 1.02 * distance(rk.solve(A, b, method, rule, tol=0).x, x)


def test_a_solve_that_cannot_fit_says_so_before_any_product():
    class Untouchable(rk.LinearOperator):
        def forward(self, x):
            raise AssertionError

    with torch.no_grad(), pytest.raises(MemoryError, match=r"needs up to 16000\.\d GB.*max_memory"):
        rk.solve(Untouchable(10**6), torch.ones(10**6), max_iter=10**6)
    with pytest.raises(MemoryError, match="too small"):
        rk.solve(*blurred()[:2], max_memory=1000)
