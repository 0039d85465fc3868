import copy
import io

import numpy as np
import pytest
import torch

import torch_randkrylov as rk
from tests.phantoms import sinogram
from tests.support import dense, distance, randn, tikhonov

DEGREES = np.arange(0, 180, 7.0)


def build(size, degrees, detectors, **options):
    return rk.Projector.parallel_beam(size, degrees, detectors, model="fourier", **options)


@pytest.mark.parametrize("seed", range(8))
def test_a_gaussians_projections_and_the_adjoint(seed):
    rng = np.random.default_rng(seed)
    (size, detectors), spacing = rng.integers([40, 15], [50, 90]).tolist(), rng.uniform(0.6, 1.8)
    offset, centre, axis = rng.normal(0, 2), rng.normal(0, 2, 2), rng.normal(0, 1, 2) * (seed % 2)
    A = build(size, DEGREES, detectors, spacing=spacing, offset=offset, axis=tuple(axis))
    row, column = np.indices((size, size)) - (size - 1) / 2
    x = np.exp(-((column - centre[0]) ** 2 + (row + centre[1]) ** 2) / 18)
    turns, (right, up) = np.radians(DEGREES)[:, None], centre - axis
    places = (np.arange(detectors) - (detectors - 1) / 2 - offset) * spacing
    # Square pixels add their own variance.
    apart, variance = places - right * np.cos(turns) - up * np.sin(turns), 9 + 1 / 12
    wanted = 9 * np.sqrt(2 * np.pi / variance) * np.exp(-(apart**2) / (2 * variance))
    assert distance(A(torch.tensor(x)), wanted) < 1e-4
    assert distance(A(torch.tensor(x).float()), wanted) < 2e-3
    x, y = randn(2, *A.in_shape), randn(2, *A.out_shape)
    assert distance((A(x) * y).sum(), (x * A.adjoint(y)).sum()) < 1e-10


@pytest.mark.parametrize(("size", "detectors"), [(9, 15), (10, 16), (10, 9)])
@pytest.mark.parametrize("weights", [None, (len(DEGREES), 1)])
def test_solves_match_dense_algebra_with_the_convolution_or_without(size, detectors, weights):
    A = build(size, DEGREES, detectors, offset=0.3)
    b, matrix = randn(*A.out_shape), dense(A)
    assert distance(dense(A.gram), matrix.T @ matrix) < 1e-8
    w = torch.ones(1, 1) if weights is None else randn(*weights).abs()
    rows = w.expand(A.out_shape).flatten()
    wanted = tikhonov(rows[:, None] * matrix, rows * b.flatten(), 2.0)
    found = rk.solve(A, b, lam=2.0, weights=None if weights is None else w, tol=1e-9).x
    assert distance(found, wanted) < 1e-6


def test_angles_and_offset_have_derivatives():
    given = torch.tensor([10.0, 75.0, 130.0]).double(), torch.tensor(0.3).double(), randn(6, 6)

    def through(angles, offset, x):
        A = build(6, angles, 8, offset=offset)
        return A.adjoint(A(x)), A.fbp(A(x))

    assert torch.autograd.gradcheck(through, [each.requires_grad_() for each in given], atol=1e-4)


def test_an_offset_is_learned_through_the_solve():
    b, offset = (
        torch.tensor(sinogram(24, 2 * DEGREES, 30, 1.2)).float(),
        torch.nn.Parameter(torch.zeros(())),
    )
    A = build(24, 2 * DEGREES, 30, offset=offset)
    optimizer = torch.optim.Rprop(A.parameters(), 0.3)
    for _ in range(14):
        optimizer.zero_grad()
        (A(rk.solve(A, b, lam=3.0).x) - b).square().sum().backward()
        optimizer.step()
    assert offset.item() == pytest.approx(1.2, abs=0.05)


def test_changed_or_stored_geometry_is_followed():
    A, other, x = build(12, DEGREES, 14), build(12, DEGREES + 3, 14, offset=1), randn(12, 12)
    before, file = A(x), io.BytesIO()
    torch.save(A, file)
    twin = copy.deepcopy(A)
    A.load_state_dict(other.state_dict())
    assert distance(A(x), other(x)) < 1e-9 and distance(A.fbp(before), other.fbp(before)) < 0.01
    for kept in (twin, torch.load(io.BytesIO(file.getvalue()), weights_only=False)):
        assert distance(kept(x), before) < 1e-12
    assert distance(other.of_angles(slice(3, 9))(x), other(x)[3:9]) < 1e-9


def test_inference_mode_leaves_nothing_behind():
    A, x = build(12, DEGREES, 14), randn(12, 12).requires_grad_()
    with torch.inference_mode():
        A(x)
    assert distance(torch.autograd.grad(A(x).sum(), x)[0], dense(A).sum(0)) < 1e-9


def test_an_unknown_model_is_named():
    with pytest.raises(ValueError, match="model"):
        rk.Projector.parallel_beam(4, [0, 90], 4, model="fft")
