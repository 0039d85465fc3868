"""Filtered back-projection, against analytic projections, scikit-image and ASTRA."""

import numpy as np
import pytest
import scipy.ndimage
import skimage.transform
import torch

import torch_randkrylov as rk
from tests.phantoms import cone_views, picture, sinogram, volume
from tests.support import distance, randn

SIZE, HALF, FULL = 64, np.arange(0, 180, 1.5), np.arange(0, 360, 1.5)
INSIDE = np.hypot(*(np.indices((SIZE, SIZE)) - 31.5)) < 30
UNEVEN = np.random.default_rng(0).permutation(
    np.r_[0:60:0.25, 60:180:1.5] + 360 * (np.r_[:320] % 2)
)
FILTERS = {"ramp": "ram-lak", "shepp-logan": "shepp-logan", "cosine": "cosine", "hann": "hann"}


def smooth_error(x, wanted):
    """Of the values, whatever the sharpness of the edges."""
    return distance(*(scipy.ndimage.gaussian_filter(np.asarray(v), 1.5) for v in (x, wanted)))


@pytest.mark.parametrize("model", ["exact", "fourier"])
@pytest.mark.parametrize(
    ("degrees", "detectors", "offset"),
    [(HALF, 64, 0), (FULL, 64, 1.3), (UNEVEN, 70, -2), (np.r_[0:250:1.5], 64, 0), (FULL, 40, 11)],
    ids=["half", "full", "uneven", "overlapping", "one side"],
)
def test_parallel_beams(degrees, detectors, offset, model):
    A = rk.Projector.parallel_beam(SIZE, degrees, detectors, offset=offset, model=model)
    x = A.fbp(sinogram(SIZE, degrees, detectors, offset)).numpy()
    assert smooth_error(x * INSIDE, picture(SIZE)) < 0.025


@pytest.mark.parametrize("kind", [rk.Projector, rk.RayTracing])
@pytest.mark.parametrize("degrees", [FULL, np.r_[30:255:1.0], -np.r_[0:280:1.0]], ids=len)
def test_fans_and_their_short_scans(degrees, kind):
    A = kind.fan_beam(SIZE, degrees, 70, source_distance=90, detector_distance=45, spacing=1.5)
    x = A.fbp(sinogram(SIZE, degrees, 70, source=90)).numpy()
    assert smooth_error(x * INSIDE, picture(SIZE)) < 0.025


def test_a_cone():
    A = rk.Projector.cone_beam(32, FULL[::3], 32, source_distance=100)
    assert smooth_error(A.fbp(cone_views(32, FULL[::3], 100)), volume(32)) < 0.05


@pytest.mark.parametrize("name", [*FILTERS, "hamming"])
def test_it_is_scikit_images(name):
    b = skimage.transform.radon(picture(63), HALF)
    wanted = skimage.transform.iradon(b, HALF, filter_name=name)
    x = rk.Projector.parallel_beam(63, HALF, 63).fbp(b.T, filter=name).numpy()
    assert distance(x * (wanted != 0), wanted) < (1e-3 if name == "ramp" else 1e-2)


@pytest.mark.parametrize("name", FILTERS)
def test_it_agrees_with_astra(name):
    pytest.importorskip("astra")
    from scripts.benchmarks.tomography import Astra

    b = np.float32(sinogram(SIZE, HALF))
    (wanted,) = Astra(SIZE, HALF, SIZE).images("FBP", b, FilterType=FILTERS[name])
    x = rk.Projector.parallel_beam(SIZE, HALF, SIZE).fbp(b, filter=name).numpy()
    assert distance(x[INSIDE], wanted[INSIDE]) < 0.03


@pytest.mark.parametrize("model", ["exact", "fourier"])
def test_extended_rows_leave_no_rim(model):
    A, b = rk.Projector.parallel_beam(32, HALF, 32, model=model), sinogram(SIZE, HALF, 32)
    seen, wanted = np.hypot(*(np.indices((32, 32)) - 15.5)) < 15.5, picture(SIZE)[16:48, 16:48]
    plain, extended = ((A.fbp(b, extend=n).numpy() - wanted)[seen].std() for n in (0, 8))
    assert extended < 0.3 * plain


SMALL = {
    "parallel": lambda: rk.Projector.parallel_beam(5, range(0, 180, 45), 6),
    "fourier": lambda: rk.Projector.parallel_beam(5, range(0, 180, 45), 6, model="fourier"),
    "cone": lambda: rk.Projector.cone_beam(3, range(0, 360, 90), (3, 4), source_distance=9),
}


@pytest.mark.parametrize("name", SMALL)
def test_derivatives_batches_and_complex_data(name):
    A = SMALL[name]()
    b = randn(2, *A.out_shape).requires_grad_()
    assert torch.autograd.gradcheck(A.fbp, b, check_forward_ad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(lambda b: A.fbp(b, extend=2).square(), b, fast_mode=True)
    both = A.fbp(b)
    assert distance(torch.vmap(A.fbp)(b), both) < 1e-9 and A.fbp(b[:0]).shape == (0, *A.in_shape)
    assert distance(A.fbp(torch.complex(*b)), torch.complex(*both)) < 1e-9


@pytest.mark.slow
@pytest.mark.parametrize("name", SMALL)
def test_it_compiles_whole(name):
    A = SMALL[name]()
    b = randn(2, *A.out_shape).float().requires_grad_()
    found = [way(b) for way in (torch.compile(A.fbp, fullgraph=True, backend="aot_eager"), A.fbp)]
    assert distance(*found) < 1e-3
    assert distance(*(torch.autograd.grad(x.square().sum(), b)[0] for x in found)) < 1e-3


def test_what_it_refuses():
    A = SMALL["parallel"]()
    with pytest.raises(ValueError, match="holds only its rays"):
        rk.Projector.seismic(4, 2, 2).fbp(torch.ones(2, 2))
    with pytest.raises(ValueError, match="filter"):
        A.fbp(torch.ones(4, 6), filter="hanning")
    with pytest.raises(ValueError, match="out_shape"):
        A.fbp(torch.ones(6, 4))
