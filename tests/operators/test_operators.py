"""Operators against SciPy, the reference matrices and analytic values."""

import math

import numpy as np
import pylops
import pytest
import scipy.ndimage
import scipy.signal
import scipy.sparse
import scipy.sparse.linalg
import torch

import torch_randkrylov as rk
from tests.support import dense, distance, randn, reference, tikhonov
from torch_randkrylov.operators.differences import Gradient, Laplacian

SCIPY_MODES = {
    "zero": "constant",
    "circular": "wrap",
    "replicate": "nearest",
    "reflect": "mirror",
    "symmetric": "reflect",
}
BOUNDARIES = [*SCIPY_MODES, "valid"]


def scipy_blur(x, psf, boundary):
    if boundary == "valid":
        return scipy.signal.convolve(x, psf, "valid", "direct")
    return scipy.ndimage.convolve(x, psf, mode=SCIPY_MODES[boundary])


class Shifts(rk.LinearOperator):
    def forward(self, x):
        return x[..., 1:, :] - 2 * x.roll(1, -1)[..., :-1, :]


def sparse_matrix():
    return scipy.sparse.random(15, 12, 0.3, "csr", random_state=0)


OPERATORS = {
    **{f"blur {b}": lambda b=b: rk.Blur(randn(4, 3), (2, 9, 8), b) for b in BOUNDARIES},
    **{f"volume {b}": lambda b=b: rk.Blur(randn(2, 3, 4), (5, 6, 7), b) for b in BOUNDARIES},
    "complex blur": lambda: rk.Blur(randn(3, 3, dtype=torch.complex128), (6, 7)),
    "psf beyond the image": lambda: rk.Blur(randn(9, 8), (3, 2)),
    "sparse": lambda: rk.SparseOperator(sparse_matrix(), (3, 4), (5, 3)),
    "complex sparse": lambda: rk.SparseOperator(sparse_matrix() * (1 + 2j)),
    "dense": lambda: rk.as_operator(randn(5, 6, dtype=torch.complex128), in_shape=(2, 3)),
    "scipy": lambda: rk.as_operator(scipy.sparse.linalg.aslinearoperator(sparse_matrix())),
    "seismic": lambda: rk.RayTracing.seismic(9, 4, 7),
    "parallel": lambda: rk.RayTracing.parallel_beam(8, [0, 31, 90], 11, offset=0.3),
    "fan": lambda: rk.RayTracing.fan_beam(8, [0, 45, 200], 9, source_distance=20),
    "autograd": lambda: Shifts((5, 4), (4, 4)),
    "gradient": lambda: Gradient((2, 4, 5), 2),
    "laplacian": lambda: Laplacian((3, 4, 5), 3),
    "algebra": lambda: rk.stack(
        2j * Shifts((5, 4), (4, 4)) @ rk.Blur(randn(2, 2), (5, 4)), Gradient((5, 4), 2)
    ),
}


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("name", OPERATORS)
def test_adjoint(name, dtype):
    A = OPERATORS[name]()
    x = randn(2, 3, *A.in_shape, seed=1, dtype=dtype)
    y = randn(2, 3, *A.out_shape, seed=2, dtype=A(x).dtype)
    kept = x.clone(), y.clone()
    left, right = (A(x).conj() * y).sum(), (x.conj() * A.adjoint(y)).sum()
    assert abs(left - right) < 1e-12 * A(x).norm() * y.norm()
    assert distance(A(x[1, 2]), A(x)[1, 2]) < 1e-14
    assert torch.equal(x, kept[0]) and torch.equal(y, kept[1])


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize("seed", range(10))
def test_blur_equals_scipy(seed, boundary):
    random = np.random.default_rng(seed)
    image = tuple(random.integers(7, 40 if seed % 3 else 12, 2 if seed % 3 else 3))
    x, psf = random.normal(size=image), random.normal(size=random.integers(1, 8, len(image)))
    assert distance(rk.Blur(psf, image, boundary)(x), scipy_blur(x, psf, boundary)) < 1e-13


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize("image, kernel", [((3, 250, 171), (7, 4)), ((20, 70, 41), (3, 6, 5))])
def test_a_separable_psf_gives_the_same_solve(image, kernel, boundary):
    psf = math.prod(torch.meshgrid(*[randn(k, seed=k) for k in kernel], indexing="ij"))
    A, x = rk.Blur(psf, image, boundary), randn(2, *image)
    with torch.no_grad():
        forward, adjoint = A.prepared_maps(torch.float64)
        y = forward(x)
        wanted = scipy_blur(x[1].numpy(), psf.numpy()[None][(0,) * (len(kernel) - 2)], boundary)
        assert distance(y[1], wanted) < 1e-13
        assert distance(adjoint(y), A.adjoint(y)) < 1e-13


def test_a_flat_psf_blurs_each_channel_and_a_batch_each_sample():
    x, psfs = randn(2, 3, 8, 9), randn(2, 1, 3, 4, seed=1)
    blurred = rk.Blur(psfs, (3, 8, 9))(x)
    assert distance(blurred[1, 2], scipy_blur(x[1, 2], psfs[1, 0], "symmetric")) < 1e-13
    assert distance(rk.Blur(psfs[1, 0], (3, 8, 9))(x[1]), blurred[1]) < 1e-13


def test_a_subclass_that_changes_forward_gets_its_own_adjoint():
    class Vignetted(rk.Blur):
        def forward(self, x):
            return super().forward(x) * torch.arange(1, 6)

    A, b = Vignetted(randn(3, 3), (4, 5)), randn(4, 5)
    assert distance(rk.solve(A, b, lam=0.5).x, tikhonov(dense(A), b.flatten(), 0.5)) < 1e-9


def test_psfs_have_their_analytic_moments():
    def moments(psf):
        offsets = torch.arange(len(psf)) - len(psf) // 2
        x, y = offsets, -offsets[:, None]
        return [float((psf * f).sum()) for f in (1, x, y, x * x + y * y, x * y)]

    assert moments(rk.gaussian_psf(2)) == pytest.approx([1, 0, 0, 8, 0], abs=0.01)
    assert moments(rk.defocus_psf(6)) == pytest.approx([1, 0, 0, 18, 0], abs=0.25)
    assert moments(rk.motion_psf(21, 45)) == pytest.approx(
        [1, 0, 0, 21**2 / 12, 21**2 / 24], rel=0.02, abs=1e-5
    )
    assert distance(rk.motion_psf(5)[2], torch.full((5,), 0.2)) < 1e-6


@pytest.mark.parametrize("name", ["seismic32.mat", "parallel32.mat"])
def test_ray_matrices_equal_the_reference(name):
    data = reference(name)
    if "angles_deg" in data:
        A = rk.RayTracing.parallel_beam(32, data["angles_deg"].ravel(), 45)
    else:
        A = rk.RayTracing.seismic(32, 32, 64)
    column_major = np.arange(1024).reshape(32, 32).ravel("F")
    assert A.columns.dtype == torch.int32
    assert abs(A.to_scipy()[:, column_major] - data["A"]).max() < 1e-7


def test_any_rays_agree_with_fine_sampling():
    starts, ends, image = 5 * randn(40, 2), 5 * randn(40, 2, seed=1), randn(6, 9, seed=2)
    ends[0], ends[1, 0], ends[2, 1] = starts[0], starts[1, 0], starts[2, 1]
    points = torch.lerp(
        starts[:, None], ends[:, None], (torch.arange(20000.0).double()[:, None] + 0.5) / 20000
    )
    column, row = (points[..., 0] + 4.5).floor().long(), (3 - points[..., 1]).floor().long()
    inside = (column >= 0) & (column < 9) & (row >= 0) & (row < 6)
    wanted = (image[row.clamp(0, 5), column.clamp(0, 8)] * inside).mean(1) * (ends - starts).norm(
        dim=1
    )
    assert distance(rk.RayTracing((6, 9), starts, ends)(image), wanted) < 1e-3


def test_fan_beam_sees_a_disc_as_geometry_says_and_tends_to_parallel():
    centres = torch.arange(128) - 63.5
    disc = (torch.hypot(centres, centres[:, None]) < 40).float()
    fan = rk.RayTracing.fan_beam(
        128, [17], 41, source_distance=150, detector_distance=50, spacing=2
    )
    miss = 150 * torch.sin(torch.atan((torch.arange(41) - 20) * 2 / 200))
    assert distance(fan(disc), 2 * (40**2 - miss**2).sqrt()) < 0.01
    x, scan = randn(16, 16), (16, [10, 100, 250], 21)
    far = rk.RayTracing.fan_beam(*scan, source_distance=1e7, offset=1.3)
    assert distance(far(x), rk.RayTracing.parallel_beam(*scan, offset=1.3)(x)) < 1e-4


@pytest.mark.parametrize(
    "form", ["coo", "csc", "lil", "dia", "torch coo", "torch csr", "torch csc", "integer"]
)
def test_every_sparse_format(form):
    matrix = (10 * sparse_matrix()).ceil()
    full = torch.from_numpy(matrix.toarray())
    if form.startswith("torch"):
        matrix = getattr(full, f"to_sparse_{form[-3:]}")()
    else:
        matrix = matrix.astype(int) if form == "integer" else matrix.asformat(form)
    assert torch.equal(dense(rk.as_operator(matrix)), full)


def test_pylops_operator_keeps_its_shapes():
    peer = pylops.Smoothing2D((3, 5), (8, 9))
    A, b = rk.as_operator(peer), randn(8, 9)
    assert A.in_shape == A.out_shape == (8, 9)
    wanted = tikhonov(torch.from_numpy(peer.todense()), b.flatten(), 0.2)
    assert distance(rk.solve(peer, b, lam=0.2).x, wanted) < 1e-9


def test_undersampled_fourier_operator():
    mask = randn(8, 8) > 0

    class Scanner(rk.LinearOperator):
        def forward(self, x):
            return mask * torch.fft.fft2(x, norm="ortho")

    b = mask * randn(8, 8, dtype=torch.complex128)
    assert (
        distance(rk.solve(Scanner((8, 8)), b, lam=0.5).x, torch.fft.ifft2(b, norm="ortho") / 1.25)
        < 1e-12
    )


def out_of_range():
    matrix = sparse_matrix()
    matrix.indices[0] = 12
    return matrix


@pytest.mark.parametrize(
    "build, words",
    [
        (lambda: rk.Blur(torch.ones(3, 3), (8, 8), "mirror"), "unknown boundary"),
        (lambda: rk.Blur(torch.ones(3), (8, 8)), "2 or 3 dimensions"),
        (lambda: rk.Blur(torch.ones(3, 3), (8,)), "image_shape"),
        (lambda: rk.Blur(torch.ones(9, 9), (8, 8), "valid"), "larger than the image"),
        (lambda: rk.Blur(torch.ones(3, 3) / 0, (8, 8)), "non-finite"),
        (lambda: rk.Blur(torch.ones(3, 3), (8, 8))(torch.ones(8, 9)), r"shape \(8, 9\)"),
        (lambda: rk.Blur(torch.ones(2, 3, 3), (8, 8))(torch.ones(3, 8, 8)), "batch shape"),
        (lambda: rk.SparseOperator(sparse_matrix(), (5, 5)), "25 entries but the matrix has 12"),
        (lambda: rk.SparseOperator(out_of_range()), "invalid indices"),
        (lambda: rk.RayTracing.fan_beam(8, [0], 4, source_distance=1), "outside the image"),
        (lambda: rk.RayTracing.parallel_beam(8, [math.nan], 4), "non-finite"),
        (lambda: rk.gaussian_psf(0), "positive"),
        (lambda: rk.solve(Shifts((5, 4)), torch.ones(5, 4)), "declared shapes"),
    ],
)
def test_bad_operators_name_their_cause(build, words):
    with pytest.raises(ValueError, match=words):
        build()
