"""Operators that are not linear, or whose adjoint is wrong, and real images with complex data."""

import gc

import numpy as np
import pylops
import pytest
import scipy.sparse.linalg
import torch
import torch.nn.functional as F
from torch.autograd import gradcheck

import torch_randkrylov as rk
from tests.support import distance, photograph, randn, tikhonov

SHAPE = (24, 24)
SHAKE = randn(5, 5).float().abs().tril()
BLUR = rk.Blur(SHAKE / SHAKE.sum(), SHAPE, "zero")
IMAGE = photograph(size=24)
MASK = (randn(*SHAPE) > -0.3) * randn(*SHAPE, seed=1).abs()
FILTER = randn(*SHAPE, dtype=torch.complex64)


class Own(rk.LinearOperator):
    def __init__(self, forward, shape=SHAPE, out_shape=None):
        super().__init__(shape, out_shape)
        self.map, self.products = forward, 0

    def forward(self, x):
        self.products += 1
        return self.map(x)


class Pair(Own):
    def __init__(self, forward, adjoint, *shapes):
        super().__init__(forward, *shapes)
        self.back = adjoint

    def adjoint(self, y):
        self.products += 1
        return self.back(y)


def assert_refused(A, b, words):
    for call in (rk.check_operator, rk.solve, lambda A, b: rk.Reconstruction(2 * A)(b)):
        with pytest.raises(ValueError, match=words):
            call(A, b)


@pytest.mark.parametrize(
    "after, scale, words",
    [
        (lambda y: y + 0.1, 1, "background"),
        (lambda y: y + 1e-2, 1e4, "background"),
        (lambda y: (-y).exp(), 1, "exp"),
        (lambda y: y.clamp(0, 1), 1, "clamp"),
        (lambda y: y.clamp(max=4095), 4000, "saturated"),
        (lambda y: y.relu(), 1e-6, "ReLU"),
        (lambda y: y.abs(), 1, "abs"),
        (lambda y: y * y, 1, "power"),
        (lambda y: y * (1 + 0.3 * torch.randn(y.shape)), 1, "noise"),
        (lambda y: torch.stack([y, y.flip(-1), y.flip(-2)]).median(0).values, 1, "median"),
    ],
)
def test_what_is_not_linear_is_refused_with_its_cause(after, scale, words):
    A = Own(lambda x: after(BLUR(x)))
    assert_refused(A, A(scale * IMAGE), f"Own is not linear.*{words}")
    with pytest.raises(ValueError, match="not linear"):
        rk.solve(A, A(scale * IMAGE), "gmres")
    with pytest.raises(ValueError, match="not linear"):
        rk.solve(BLUR, scale * IMAGE, lam=0.1, penalty=A)


VALID, FLIPPED = (rk.Blur(psf, SHAPE, "valid") for psf in (SHAKE, SHAKE.flip(0, 1)))


@pytest.mark.parametrize(
    "A, words",
    [
        (Pair(BLUR, BLUR), "flip the PSF"),
        (Pair(VALID, FLIPPED.adjoint, SHAPE, VALID.out_shape), "conjugate transpose"),
        (Pair(BLUR, lambda y: BLUR.adjoint(y) * 1.3), "1.3 times"),
        (Pair(BLUR, lambda y: -BLUR.adjoint(y)), "-1 times"),
        (Pair(BLUR, torch.zeros_like), "adjoint"),
        (Pair(torch.fft.fft2, torch.fft.ifft2), "0.001736 times"),
        (
            Pair(lambda x: FILTER * x.roll(1, -1), lambda y: (FILTER * y).roll(-1, -1)),
            "conjugate it",
        ),
        (Own(lambda x: FILTER * x.conj()), "real numbers only"),
    ],
)
def test_a_wrong_adjoint_is_refused_with_its_cause(A, words):
    assert_refused(A, A(IMAGE), words)
    with pytest.raises(ValueError, match=words):
        rk.check_operator(A)


def test_a_mildly_unmatched_pair_solves_with_one_warning():
    astra = pytest.importorskip("astra")
    geometry = astra.create_proj_geom("parallel", 1.0, 70, np.linspace(0, np.pi, 40, False))
    forward, back = (
        astra.OpTomo(astra.create_projector(kind, geometry, astra.create_vol_geom(48, 48)))
        for kind in ("strip", "line")
    )
    A = scipy.sparse.linalg.LinearOperator(forward.shape, forward.matvec, back.rmatvec, dtype="f4")
    x = photograph(size=48).flatten()
    with pytest.warns(rk.AccuracyWarning, match="does not quite match"):
        first = rk.solve(A, A @ x.numpy(), lam=3.0, max_iter=15).x
    assert distance(first, x) < 0.15
    assert torch.equal(rk.solve(A, A @ x.numpy(), lam=3.0, max_iter=15).x, first)


def test_a_neglected_boundary_or_low_precision_gets_a_warning():
    smooth = rk.Blur(rk.gaussian_psf(1.0), SHAPE, "reflect")
    for A, words in [
        (Pair(smooth, smooth), "does not quite match"),
        (Pair(lambda x: smooth(x).bfloat16().float(), smooth.adjoint), "linear only to"),
    ]:
        with pytest.warns(rk.AccuracyWarning, match=words):
            rk.check_operator(A)


@pytest.mark.parametrize("scale", [0, 1e-25, 1, 1e25])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex64])
@pytest.mark.parametrize("seed", range(4))
def test_a_right_operator_passes(seed, dtype, scale):
    m, n = 1 + 17 * seed, 40 - 13 * seed
    M = randn(m, n, seed=seed, dtype=dtype) * 1e4 ** (seed - 1.5)
    for A in (Own(lambda x: x @ M.T, n, m), scipy.sparse.linalg.aslinearoperator(M.numpy()), 0 * M):
        found = rk.check_operator(A, scale * randn(2, m, dtype=dtype))
        assert max(found[:2]) < 1e-4 and not found.has_real_image


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
@pytest.mark.parametrize("kind", [Own, Pair])
def test_the_test_takes_four_products_once(kind, dtype):
    def products(A, **options):
        before, state = A.products, torch.get_rng_state()
        with torch.no_grad():
            rk.solve(A, IMAGE.to(dtype), lam=0.1, max_iter=5, tol=0, weights=2.0, **options)
        assert torch.equal(state, torch.get_rng_state())
        return A.products - before

    def build():
        return Own(BLUR) if kind is Own else Pair(BLUR, BLUR.adjoint)

    A = build()
    assert [products(A), products(A)] == [11 + 4, 11]
    assert products(build(), check=False) == 11 + dtype.is_complex
    del A
    gc.collect()
    assert products(build()) == 11 + 4


def test_a_built_in_operator_is_not_tested_unless_it_is_changed(monkeypatch):
    A = rk.stack(rk.RayTracing.seismic(24, 5, 6) @ BLUR, 2 * rk.Blur(SHAKE, SHAPE))
    b = A(IMAGE)
    with monkeypatch.context() as patch:
        patch.setattr("torch_randkrylov.operators.checking.verdict.Probe", None)
        assert rk.solve(A, b + 0j, lam=0.1, max_iter=3, penalty="gradient").x.is_complex()
    A.parts[1].parts[0].register_forward_hook(lambda _, x, y: y + 1)
    with pytest.raises(ValueError, match="Blur is not linear"):
        rk.solve(A, b)
    assert rk.solve(A, b, max_iter=3, check=False).iterations == 3


def fourier(x):
    return MASK * torch.fft.fft2(x, norm="ortho")


MATRIX = randn(300, 576, dtype=torch.complex128) / 24
REAL_IMAGES = {
    "real part": lambda: Own(lambda x: fourier(x.real)),
    "own adjoint": lambda: Pair(fourier, lambda y: torch.fft.ifft2(MASK * y, norm="ortho").real),
    "real FFT": lambda: Own(lambda x: torch.fft.rfft2(x, norm="ortho"), SHAPE, (24, 13)),
    "matrix": lambda: Pair(lambda x: x @ MATRIX.T, lambda y: (y @ MATRIX.conj()).real, 576, 300),
    "PyLops": lambda: rk.as_operator(pylops.signalprocessing.FFT(SHAPE, real=True)),
    "composed": lambda: Own(lambda x: fourier(x.real)) @ BLUR,
}


@pytest.mark.parametrize("options", [{}, {"check": False}, {"method": "rlsmr", "damped": True}])
@pytest.mark.parametrize("name", REAL_IMAGES)
def test_a_real_image_gets_the_real_least_squares_answer(name, options):
    A = REAL_IMAGES[name]()
    basis = torch.eye(576, dtype=torch.complex128 if name == "matrix" else torch.float64)
    M = (A.of_real_image if name == "PyLops" else A)(basis.view(-1, *A.in_shape)).flatten(1).T
    weights = randn(*A.out_shape, seed=2).exp() / 3
    b = randn(*A.out_shape, dtype=torch.complex128)
    M, data = weights.view(-1, 1) * M, (weights * b).flatten()
    M, data = torch.cat([M.real, M.imag]), torch.cat([data.real, data.imag])
    result = rk.solve(A, b, lam=0.3, max_iter=400, prior=0.5 + 0j, weights=weights, **options)
    assert result.x.dtype == torch.float64 and result.x.shape == A.in_shape
    assert distance(result.x, 0.5 + tikhonov(M, data - 0.5 * M.sum(1), 0.3)) < 1e-7
    assert result.residual.item() == pytest.approx((M @ result.x.flatten() - data).norm().item())
    assert rk.check_operator(A, b).has_real_image


def test_a_real_image_has_gradients_bounds_and_a_noise_level():
    def run(gain, b):
        A = Own(lambda x: gain * torch.fft.rfft(x), 6, 4)
        return rk.solve(A, b, lam=0.4, max_iter=3, tol=0).x

    inputs = [randn(4, seed=s, dtype=torch.complex128).requires_grad_() for s in (1, 2)]
    assert gradcheck(run, inputs, fast_mode=True)
    A = Own(lambda x: torch.fft.fft2(F.avg_pool2d(x.real[:, None], 3, 1, 1)[:, 0], norm="ortho"))
    b = A(IMAGE[None])[0] + 0.02 * randn(*SHAPE, dtype=torch.complex64)
    result = rk.solve(A, b, nonnegative=True)
    assert result.x.min() >= 0 and result.noise_level == pytest.approx(0.02, rel=0.2)
    with pytest.raises(ValueError, match="real part"):
        rk.solve(Own(lambda x: fourier(x.real)), b, "gmres")
