import concurrent.futures
import functools
import io
import subprocess
import sys

import numpy as np
import pytest
import torch

import torch_randkrylov as rk
from tests.support import distance, randn
from torch_randkrylov.operators.projection import cpu, paths, planes, portable

pytestmark = pytest.mark.slow

GRAZING = [0, 45, 90, 135, 180, 270, -90, 1e-4, 90 - 1e-6, 90 + 2e-14, 26.565051177, 213.7]


@pytest.fixture(params=["numba", "torch"])
def path(request, monkeypatch):
    if request.param == "torch":
        monkeypatch.setattr(paths, "product", functools.partial(planes.product, portable))
        monkeypatch.setattr(portable, "_SCRATCH", 1 << 19)


def assert_same(build, batch=(), dtype=torch.float32):
    P, R = build(rk.Projector), build(rk.RayTracing)
    assert (P.in_shape, P.out_shape) == (R.in_shape, R.out_shape)
    x, y = randn(*batch, *P.in_shape).to(dtype), randn(*batch, *P.out_shape).to(dtype)
    limit = 5e-6 if dtype == torch.float32 else 1e-6  # RayTracing rounds its most grazing rays
    assert P(x).dtype == dtype
    assert distance(P(x), R(x)) < limit and distance(P.adjoint(y), R.adjoint(y)) < limit


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("seed", range(12))
def test_the_values_are_ray_tracings(path, seed, dtype):
    rng = np.random.default_rng(seed)
    size, detectors = rng.integers(1, 40, 2).tolist()
    angles = [*GRAZING, *rng.uniform(-360, 360, 5)]
    common = {"spacing": [1, 0.5, 0.1, 2.3][seed % 4], "offset": [0, 0.5, -3.21][seed % 3]}
    axis = (0.5, -1.25) if seed % 5 == 0 else (0, 0)
    # Under 0.71 of the side, the source passes through the image's corners.
    fan = {"source_distance": size * [0.51, 3][seed % 2], "detector_distance": 9.0 * (seed % 3)}
    for name, own in (("parallel_beam", {"axis": axis}), ("fan_beam", fan)):
        options = common | own | {"dtype": dtype}
        assert_same(
            lambda kind: getattr(kind, name)(size, angles, detectors, **options),  # noqa: B023
            dtype=dtype,
        )


@pytest.mark.parametrize("grid", [(7, 19), (16, 5)])
def test_segments_that_end_anywhere(path, grid):
    ends = 8 * randn(2, 400, 2)
    ends[:, :100] = ends[:, :100].round()
    ends[1, 100:150] = ends[0, 100:150] + 0.3 * randn(50, 2)
    ends[1, 150] = ends[0, 150]
    assert_same(lambda kind: kind(grid, *ends))
    assert_same(lambda kind: kind.seismic(grid[0], 5, 8))


@pytest.mark.parametrize("batch", [(3,), (2, 11)])
def test_batches_of_images_wider_than_a_band(path, batch):
    assert_same(lambda kind: kind.parallel_beam(cpu._BAND + 45, GRAZING, 30, spacing=11), batch)


def test_the_number_of_threads_is_torchs_and_calls_may_overlap(monkeypatch):
    P, pools = rk.Projector.parallel_beam(40, range(0, 180, 3), 57), []
    x, y = randn(40, 40).float(), randn(60, 57).float()
    alone = P(x), P.adjoint(y)
    monkeypatch.setattr(cpu, "_LEAST_TASK", 1)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    pool = concurrent.futures.ThreadPoolExecutor
    monkeypatch.setattr(cpu, "ThreadPoolExecutor", lambda n: pools.append(n) or pool(n))
    with pool(4) as callers:
        for found in callers.map(lambda _: (P(x), P.adjoint(y)), range(4)):
            assert max(map(distance, found, alone)) < 1e-6
    assert set(pools) == {3}


def cone(size=(5, 6, 7), detectors=(7, 8), **options):
    geometry = {"source_distance": 12, "detector_distance": 4, "spacing": (1.7, 1.3)}
    return rk.Projector.cone_beam(size, [0, 33, 90, 225], detectors, **geometry | options)


def cone_rays(angles, panel, source_distance, detector_distance, spacing, offset, row_offset):
    """Sources and unit directions as (x, y, z), worked out from the docstring."""
    turn = np.radians(angles)[:, None, None, None]
    across = np.cos(turn) * [1, 0, 0] + np.sin(turn) * [0, 1, 0]
    along = np.cross([0, 0, 1], across)
    rows, columns = np.indices(panel)[..., None]
    ends = detector_distance * along + (columns - (panel[1] - 1) / 2 - offset) * spacing[1] * across
    ends = ends - (rows - (panel[0] - 1) / 2 - row_offset) * spacing[0] * np.array([0, 0, 1])
    directions = ends + source_distance * along
    return -source_distance * along, directions / np.linalg.norm(directions, axis=-1, keepdims=True)


def test_cone_beam_gives_the_chords_of_ellipsoids(path):
    shape, angles, panel = (88, 112, 112), [0, 45, 101.3, 250], (30, 37)
    geometry = {"source_distance": 140, "detector_distance": 80, "spacing": (5.2, 4.8)}
    geometry |= {"offset": 1.5, "row_offset": -2.25}
    sources, directions = cone_rays(np.array(angles), panel, **geometry)
    down, back, right = np.ogrid[tuple(slice(0.25 - n / 2, n / 2, 0.5) for n in shape)]
    volume, chords = 0, 0
    for centre, radii in (((-12, 8, 10), (34, 24, 28)), ((24, -22, -18), (16, 22, 20))):
        scaled = [(p - c) / r for p, c, r in zip((right, -back, -down), centre, radii, strict=True)]
        volume = volume + (sum(each**2 for each in scaled) < 1)
        start, step = (sources - centre) / radii, directions / radii
        a, b, c = (step**2).sum(-1), (start * step).sum(-1), (start**2).sum(-1) - 1
        chords = chords + 2 * np.sqrt((b**2 - a * c).clip(0)) / a
    volume = torch.nn.functional.avg_pool3d(torch.from_numpy(volume).float()[None], 2)[0]
    assert distance(rk.Projector.cone_beam(shape, angles, panel, **geometry)(volume), chords) < 0.02


@pytest.mark.parametrize("depth", [4, 5])
def test_cone_beam_has_the_exact_length_in_each_voxel(path, depth):
    offsets, shape = {"offset": 0.3, "row_offset": 0.4}, (depth, 6, 7)
    geometry = {"source_distance": 4.2, "detector_distance": 9, "spacing": (1.7, 1.3)} | offsets
    sources, directions = cone_rays(np.array([0, 33, 90, 225]), (7, 8), **geometry)
    corners = np.indices(shape).reshape(3, -1).T - np.array(shape) / 2
    low = (corners[:, ::-1] + [0, 1, 1]) * [1, -1, -1]
    times = [(side - sources[..., None, :]) / directions[..., None, :] for side in (low, low + 1)]
    lengths = (np.maximum(*times).min(-1) - np.minimum(*times).max(-1).clip(0)).clip(0)
    x = randn(*shape)
    assert distance(cone(shape, **geometry)(x), lengths @ x.flatten().numpy()) < 1e-9


def test_the_cones_middle_plane_is_the_fan(path):
    x, options = randn(5, 9, 9).float(), {"source_distance": 12, "spacing": 0.9, "offset": 0.5}
    found = rk.Projector.cone_beam(x.shape, GRAZING, (7, 14), **options)(x)
    assert distance(found[:, 3], rk.RayTracing.fan_beam(9, GRAZING, 14, **options)(x[2])) < 1e-6


SMALL = {
    "parallel": lambda: rk.Projector.parallel_beam(5, [0, 30, 135], 6),
    "fan": lambda: rk.Projector.fan_beam(4, [0, 30, 135], 7, source_distance=5),
    "cone": lambda: cone((3, 3, 4), (3, 4)),
}


@pytest.mark.parametrize("name", SMALL)
def test_adjoint_and_gradients(path, name):
    P = SMALL[name]()
    for dtype, limit in ((torch.complex128, 1e-13), (torch.float32, 1e-5)):
        x, y = randn(2, *P.in_shape, dtype=dtype), randn(2, *P.out_shape, dtype=dtype)
        left, right = (P(x).conj() * y).sum(), (x.conj() * P.adjoint(y.conj().conj())).sum()
        assert abs(left - right) < limit * P(x).norm() * y.norm()
    for product, shape in ((P, P.in_shape), (P.adjoint, P.out_shape)):
        x = randn(2, *shape).requires_grad_()
        assert torch.autograd.gradcheck(product, x, check_forward_ad=True, fast_mode=True)
        assert torch.autograd.gradgradcheck(product, x, fast_mode=True)
        assert product(x[:0]).shape[0] == 0


@pytest.mark.parametrize("backward", ["unrolled", "implicit"])
def test_a_layer_trains_as_on_the_stored_matrix(backward):
    found = []
    for kind in (rk.Projector, rk.RayTracing):
        A = kind.parallel_beam(8, range(0, 180, 20), 11, dtype=torch.float64)
        b = randn(3, 9, 11).requires_grad_()
        x = rk.Reconstruction(A, lam=3.0, max_iter=30, backward=backward)(b)
        found.append([x.detach(), *torch.autograd.grad(x.square().sum(), b)])
    assert max(map(distance, *found)) < 1e-8


@pytest.mark.parametrize("name", SMALL)
def test_it_is_saved_cast_and_moved_whole(name):
    P, file = SMALL[name](), io.BytesIO()
    x = randn(*P.in_shape)
    expected = P(x)
    torch.save(P.half(), file)
    file.seek(0)
    assert torch.equal(torch.load(file, weights_only=False)(x), expected)
    assert not P.state_dict() and not list(P.buffers())
    # Nothing can be read back from this device.
    assert P.to("meta").adjoint(P(x.to("meta"))).is_meta
    with pytest.raises(ValueError, match="move both to one device"):
        P(x)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")
@pytest.mark.parametrize("name", SMALL)
def test_cuda_agrees_with_the_cpu(name):
    P = SMALL[name]()
    x = randn(3, *P.in_shape).float()
    expected = P.adjoint(P(x))
    assert distance(P.cuda().adjoint(P(x.cuda())).cpu(), expected) < 1e-5


def test_numba_is_imported_at_the_first_product():
    code = "import sys, torch_randkrylov as rk; rk.Projector.parallel_beam(4, [0], 4)"
    subprocess.run([sys.executable, "-c", f"{code}; assert 'numba' not in sys.modules"], check=True)


@pytest.mark.parametrize(
    "build",
    [
        lambda angles: rk.RayTracing.parallel_beam(4, angles, 4),
        lambda angles: rk.Projector.fan_beam(4, angles, 4, source_distance=9),
        lambda angles: rk.Projector.cone_beam(4, angles, 4, source_distance=9),
    ],
)
def test_radians_get_a_warning(build, recwarn):
    build([30]), build([0, 10])
    assert not recwarn
    with pytest.warns(UserWarning, match="radians") as caught:
        build(np.linspace(0, 2 * np.pi, 9))
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    "options, words",
    [
        ({"size": (4, 4)}, "size must be one number or 3"),
        ({"detectors": (4, 4, 4)}, "detectors must be"),
        ({"spacing": (1, 1, 1)}, "spacing must be"),
        ({"spacing": 9}, "at most 35°"),
        ({"row_offset": np.nan}, "offset must be finite"),
        ({"source_distance": 3}, "outside the image"),
        ({"size": 40000, "source_distance": 1e5}, "at most 32768"),
    ],
)
def test_a_bad_cone_is_refused(options, words):
    with pytest.raises(ValueError, match=words):
        cone(**options)


def test_a_far_detector_sees_what_one_at_the_axis_does(path):
    x, scan = (
        torch.rand(1500, 4, 4, generator=torch.Generator().manual_seed(0)),
        ([0, 50], (1500, 4)),
    )
    near = rk.Projector.cone_beam(x.shape, *scan, source_distance=5000)
    far = rk.Projector.cone_beam(
        x.shape, *scan, source_distance=5000, detector_distance=2495000, spacing=500
    )
    assert distance(far(x), near(x)) < 1e-3
