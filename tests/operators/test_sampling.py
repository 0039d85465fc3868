"""MRI, the non-uniform Fourier transform, downsampling and masks, held to their formulas."""

import math

import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck

import torch_randkrylov as rk
from tests.formulas import (
    FORMULAS,
    SCIPY_MODES,
    complex_randn,
    downsample_matrix,
    mri_matrix,
    nufft_matrix,
    pixels,
    radial,
    trajectory,
)
from tests.support import dense, distance, photograph, randn
from torch_randkrylov.operators.nufft import plans

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
SHAPES = [(6, 8), (7, 5), (6, 7), (4, 5, 6), (5, 3, 3)]


def assert_is(A, matrix, error=1e-10, dtype=torch.complex128):
    assert distance(dense(A, dtype), matrix) < error
    assert distance(dense(A.H, dtype), matrix.mH) < error
    with torch.no_grad():
        assert distance(dense(A.gram, dtype), matrix.mH @ matrix) < 2 * error


@pytest.fixture(params=["PyTorch", "in chunks", "FINUFFT"])
def nufft_path(request, monkeypatch):
    monkeypatch.setattr(plans, "_FINUFFT_FROM", [0 if request.param == "FINUFFT" else math.inf] * 3)
    if request.param == "FINUFFT":
        pytest.importorskip("finufft")
    elif request.param == "in chunks":
        monkeypatch.setattr(plans, "_MOST_WEIGHTS", 4000)


@pytest.mark.parametrize("coils", [None, 1, 2])
@pytest.mark.parametrize("shape", SHAPES)
def test_mri_is_its_formula(shape, coils):
    mask, maps = randn(*shape) > 0, coils and complex_randn(coils, *shape)
    assert_is(rk.MRI(mask, maps, ndim=None if coils else len(shape)), mri_matrix(mask, maps))


@pytest.mark.parametrize("lines", [(7,), (1, 7), (6, 1)])
def test_a_mask_of_lines(lines):
    mask, maps = randn(*lines) > 0, complex_randn(3, 6, 7)
    assert_is(rk.MRI(mask, maps), mri_matrix(mask, maps))


@pytest.mark.parametrize("masks", [(6, 7), (2, 6, 7), (2, 1, 6, 7), (2, 1, 1, 7)])
@pytest.mark.parametrize("maps", [(3, 6, 7), (2, 3, 6, 7)])
def test_each_sample_has_its_own_mask_and_maps(masks, maps):
    masks, maps, x = randn(*masks) > 0, complex_randn(*maps), complex_randn(2, 6, 7)
    found = rk.MRI(masks, maps)(x)
    for i in range(2):
        own = masks[i].squeeze(0) if masks.ndim > 2 else masks, maps.expand(2, 3, 6, 7)[i]
        assert distance(found[i], mri_matrix(*own) @ x[i].flatten()) < 1e-12


def test_depth_or_batch_is_asked_where_the_shapes_do_not_tell():
    for given in [(torch.ones(3, 4, 4),), (torch.ones(3, 4, 4), torch.ones(3, 3, 4, 4))]:
        with pytest.warns(UserWarning, match="ndim=2 for a batch"):
            assert rk.MRI(*given).in_shape == (3, 4, 4)
        assert rk.MRI(*given, ndim=2).batch_shape == (3,)
    with pytest.warns(UserWarning, match="one for each sample"):
        rk.MRI(torch.ones(3, 4, 4), torch.ones(3, 4, 4))


@pytest.mark.parametrize("coils", [None, 2])
@pytest.mark.parametrize("shape", [*SHAPES, (9,), (1, 4)])
def test_the_nufft_is_its_formula(shape, coils, nufft_path):
    k, maps = trajectory(25, len(shape)), coils and complex_randn(coils, *shape)
    assert_is(rk.NUFFT(k, shape, maps), nufft_matrix(k, shape, maps))
    assert_is(rk.NUFFT(k, shape, maps), nufft_matrix(k, shape, maps), 1e-5, torch.complex64)


@pytest.mark.parametrize("tolerance", [1e-1, 1e-2, 3e-4, 1e-6, 1e-9, 1e-12])
@pytest.mark.parametrize("shape", [(33, 40), (12, 9, 16)])
def test_it_keeps_its_tolerance_and_its_adjoint_is_exact(shape, tolerance, nufft_path):
    k, x, y = trajectory(60, len(shape)), complex_randn(*shape), complex_randn(60, seed=1)
    A, matrix = rk.NUFFT(k, shape, tolerance=tolerance), nufft_matrix(k, shape)
    assert distance(A(x), matrix @ x.flatten()) < tolerance
    assert distance(A.adjoint(y), matrix.mH @ y) < tolerance
    assert distance(torch.vdot(y, A(x)), torch.vdot(A.adjoint(y).flatten(), x.flatten())) < 1e-12


def test_a_trajectory_that_is_changed_in_place_is_followed():
    A, x = rk.NUFFT(trajectory(20, 2), (6, 7)), complex_randn(6, 7)
    with torch.no_grad():
        A.gram(x), A.k.data.mul_(0.9)
        matrix = nufft_matrix(A.k, (6, 7))
        assert distance(A.gram(x), matrix.mH @ matrix @ x.flatten()) < 1e-9


def test_density_weights_undo_the_density():
    grid = 2 * math.pi * pixels((8, 7)) / torch.tensor([8, 7])
    assert distance(rk.NUFFT(grid.repeat(2, 1), (8, 7)).density_weights(), [0.5] * 112) < 1e-8
    window = torch.hann_window(32, dtype=torch.float64)
    A, x = rk.NUFFT(radial(60, 32), (32, 32)), photograph(size=32) * window * window[:, None]
    assert distance(A.adjoint(A.density_weights() * A(x)), x) < 0.1


@pytest.mark.parametrize("boundary", SCIPY_MODES)
@pytest.mark.parametrize(
    ("shape", "kernel", "factor"),
    [((8, 6), (3, 4), 2), ((7, 10), (2, 5), 3), ((5, 4, 6), (3, 2, 3), 2)],
)
def test_downsampling_is_its_formula(shape, kernel, factor, boundary):
    psf = randn(*kernel)
    matrix = downsample_matrix(psf, factor, shape, boundary)
    assert_is(rk.Downsample(psf, factor, shape, boundary), matrix, dtype=torch.float64)


@pytest.mark.parametrize("boundary", ["valid", "circular"])
def test_downsampling_with_channels_a_batch_and_two_factors(boundary):
    psfs, x = randn(2, 1, 3, 3), randn(2, 3, 9, 8)
    wanted = rk.Blur(psfs, (3, 9, 8), boundary)(x)[..., ::3, ::2]
    assert distance(rk.Downsample(psfs, (3, 2), (3, 9, 8), boundary)(x), wanted) < 1e-12


def test_a_mask_broadcasts_over_channels_and_samples():
    masks, x = randn(2, 1, 5, 4) > 0, randn(2, 3, 5, 4)
    assert torch.equal((A := rk.Mask(masks, (3, 5, 4)))(x), masks * x) and A.batch_shape == (2,)
    assert_is(rk.Mask(gains := complex_randn(5, 4)), gains.flatten().diag())


@pytest.mark.parametrize("adjoint", [False, True])
@pytest.mark.parametrize("name", FORMULAS)
def test_derivatives_of_the_products(name, adjoint):
    formula = FORMULAS[name]

    def product(x, source):
        A = formula.operator(source)
        return A.adjoint(x) if adjoint else A(x)

    A = formula.operator()
    x = randn(2, *(A.out_shape if adjoint else A.in_shape), dtype=formula.matrix().dtype)
    inputs = x.requires_grad_(), formula.source.clone().requires_grad_()
    assert gradcheck(
        product, inputs, fast_mode=True, check_forward_ad=True, check_batched_grad=False
    )
    assert gradgradcheck(product, inputs, fast_mode=True)


def test_each_sample_has_its_own_trajectory_under_vmap():
    ks, x = torch.stack([trajectory(9, 2, seed) for seed in (0, 1)]), complex_randn(2, 5, 4)
    found = torch.vmap(lambda k, image: rk.NUFFT(k, (5, 4))(image))(ks, x)
    wanted = [nufft_matrix(k, (5, 4)) @ image.flatten() for k, image in zip(ks, x, strict=True)]
    assert distance(found, torch.stack(wanted)) < 1e-10


def smooth_coils(size, count=4):
    along, turns = (
        torch.linspace(-1, 1, size),
        torch.arange(count)[:, None, None] * math.tau / count,
    )
    distances = (along[:, None] - turns.cos()).square() + (along - turns.sin()).square()
    maps = torch.exp(-distances / 2 + 1j * (turns + along * turns.cos()))
    return maps / maps.norm(dim=0)


@pytest.mark.parametrize("size", [64, 65])
def test_coil_maps_are_found_from_each_sample_s_own_centre(size):
    offsets, maps = torch.arange(size) - size // 2, smooth_coils(size)
    radii = torch.hypot(offsets[:, None] * 1.0, offsets * 1.0)
    image = (photograph(size=size) + 0.5) * (radii < 24)
    masks = torch.stack([(offsets % 3 == 0) | (offsets.abs() < reach) for reach in (7, 20)])
    kspace = rk.MRI(masks[:, None, None], maps)(image)
    found = rk.estimate_coil_maps(kspace)
    assert max(distance(each[:, radii < 20], maps[:, radii < 20]) for each in found) < 0.05
    assert not found[..., 0, 0].any()
    assert distance(found[0], rk.estimate_coil_maps(1e-25 * kspace[0])) < 1e-4
    with pytest.raises(ValueError, match="fftshift"):
        rk.estimate_coil_maps(torch.fft.ifftshift(kspace, (-2, -1)))


def test_casting_a_network_keeps_the_phase_of_the_maps():
    A = rk.MRI(torch.ones(6, 7), maps := complex_randn(2, 6, 7)).to(torch.float32)
    assert A.maps.dtype == torch.complex64 and distance(A.maps, maps) < 1e-6


K, MAPS = trajectory(20, 2), torch.ones(3, 6, 8, dtype=torch.complex64)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: rk.MRI(torch.ones(6, 7), MAPS), r"maps are of size \(6, 8\)"),
        (lambda: rk.MRI(torch.ones(1, 1, 8, 1), MAPS), r"mask\[..., 0\]"),
        (lambda: rk.MRI(torch.ones(6, 8), MAPS[0]), "coils, 6, 8"),
        (lambda: rk.MRI(torch.ones(8)), "too few axes"),
        (lambda: rk.MRI(torch.ones(4, 1, 6, 8), MAPS.expand(2, 3, 6, 8)), "batch"),
        (lambda: rk.MRI(torch.ones(8), torch.view_as_real(MAPS)), r"view_as_complex\(maps\)"),
        (lambda: rk.MRI(torch.ones(8), MAPS)(torch.ones(6, 8, 2)), r"view_as_complex\(x\)"),
        (lambda: rk.solve(rk.MRI(torch.ones(8), MAPS), torch.ones(3, 6, 8, 2)), "view_as_complex"),
        (lambda: rk.estimate_coil_maps(torch.ones(3, 6, 8, 2)), "view_as_complex"),
        (lambda: rk.estimate_coil_maps(MAPS[0]), "axis for the coils"),
        (lambda: rk.MRI(torch.ones(8), MAPS * torch.nan), "maps has 144 non-finite"),
        (lambda: rk.NUFFT(K.T, (6, 8)), "pass k.T"),
        (lambda: rk.NUFFT(K.view(4, 5, 2), (6, 8)), r"k.reshape\(-1, 2\)"),
        (lambda: rk.NUFFT(K, (6, 8, 4)), r"needs \(N, 3\)"),
        (lambda: rk.NUFFT(torch.view_as_complex(K), (6, 8)), "view_as_real"),
        (lambda: rk.NUFFT(K, (6, 7), MAPS), "coils, 6, 7"),
        (lambda: rk.NUFFT(K, (6, 8), tolerance=0), "tolerance"),
        (lambda: rk.NUFFT(K / math.tau, (6, 8)), "cycles per pixel"),
        (lambda: rk.NUFFT(K * 64 / math.tau, (64, 64)), "in samples"),
        (lambda: rk.Downsample(torch.ones(3, 3), 1.5, (6, 8)), "whole number"),
        (lambda: rk.Downsample(torch.ones(3, 3), (1, 2, 2), (3, 6, 8)), "blurs 2 axes"),
        (lambda: rk.Mask(torch.ones(6, 7), (3, 6, 8)), "does not broadcast"),
    ],
)
def test_a_wrong_shape_or_unit_is_named(call, cause):
    with pytest.raises((ValueError, TypeError, UserWarning), match=cause):
        call()
