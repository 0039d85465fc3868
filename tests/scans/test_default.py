"""What a scan gets unasked, on analytic projections, beside back-projection."""

import numpy as np
import pytest
import scipy.ndimage
import torch

import torch_randkrylov as rk
from tests.phantoms import cone_views, noisy, picture, sinogram, volume
from tests.support import distance

pytestmark = pytest.mark.slow


def errors(b, truth, **options):
    """The default's result, and its error over that of the best filter."""
    result = rk.tomo.reconstruct(b, **options)
    filters = "ramp", "cosine", "hann"
    classic = [rk.tomo.reconstruct(b, method="fbp", filter=f, **options).image for f in filters]
    return result, distance(result.image, truth) / min(distance(x, truth) for x in classic)


@pytest.mark.parametrize(
    ("size", "views", "noise", "source"),
    [(64, 20, 0.01, np.inf), (64, 180, 0.1, 100), (130, 40, 0.1, np.inf), (420, 300, 0.05, np.inf)],
)
def test_it_beats_back_projection_and_keeps_values(size, views, noise, source):
    is_fan, truth = source < np.inf, picture(size)
    degrees = np.arange(views) * (360 if is_fan else 180) / views
    b = np.float32(noisy(sinogram(size, degrees, source=source), noise))
    fan = {"geometry": "fan", "source_distance": source} if is_fan else {}
    result, ratio = errors(b, truth, angles=degrees, **fan)
    assert not result.notes
    assert ratio < 0.6 and (result.penalty, result.nonnegative) == ("tv", True)
    assert result.projector == ("fourier" if size > 128 else "exact")
    dense = scipy.ndimage.binary_erosion(truth == 2, iterations=2)
    assert np.asarray(result.image)[dense].mean() == pytest.approx(2, 0.02)


def test_fine_texture_survives():
    y, x = np.indices((256, 256)) - 127.5
    atoms = np.cos(x / 2) * np.cos(y / 2) * (np.hypot(x, y) < 100)
    fine, degrees = 0.3 * atoms + (np.hypot(x, y) < 110), np.arange(0, 180, 2.0)
    b = rk.Projector.parallel_beam(256, degrees, 256)(torch.tensor(fine).float()).numpy()
    image = rk.tomo.reconstruct(
        noisy(b.reshape(90, 128, 2).mean(2) / 2, 0.02), angles=degrees
    ).image
    pattern = atoms.reshape(128, 2, 128, 2).mean((1, 3))
    assert (np.asarray(image) * pattern).sum() / (pattern**2).sum() > 0.8 * 0.3


def test_a_signed_object_keeps_its_sign():
    disks, degrees = np.array([[-0.3, 0, 0.25, 1], [0.35, 0.1, 0.3, -1]]), np.arange(0, 180, 3.0)
    b = noisy(sinogram(64, degrees, disks=disks), 0.05)
    result, ratio = errors(b, picture(64, disks), angles=degrees)
    assert ratio < 0.8 and not result.nonnegative


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_the_unit_does_not_matter(scale):
    b = np.float32(noisy(sinogram(48, np.arange(0, 180, 5.0)), 0.03))
    plain, scaled = (rk.tomo.reconstruct(b * each, angles="0:180").image for each in (1, scale))
    assert distance(scaled / scale, plain) < 1e-3


@pytest.mark.filterwarnings("ignore::torch_randkrylov.Note")
def test_a_wide_object_gets_no_rim_and_few_steps():
    b = np.float32(noisy(sinogram(200, np.arange(0, 180, 1.5), 110), 0.02))
    result = rk.tomo.reconstruct(b, angles="0:180", pad="auto")
    seen = np.hypot(*(np.indices((110, 110)) - 54.5)) < 55
    assert (np.asarray(result.image) - picture(200)[45:155, 45:155])[seen].std() < 0.08
    assert result.iterations < 40


def test_the_identity_is_one_keyword_away():
    degrees = np.arange(0, 180, 6.0)
    b = np.float32(noisy(sinogram(130, degrees), 0.03))
    result = rk.tomo.reconstruct(b, angles=degrees, penalty="identity")
    wanted = rk.solve(rk.Projector.parallel_beam(130, degrees, 130), b, lam="auto").x
    assert distance(result.image, wanted) < 1e-3 and result.projector == "exact"


def test_slices_get_the_same_images_however_they_are_batched():
    densities = np.linspace(0.5, 1, 6)[:, None]
    b = noisy(densities * sinogram(32, np.arange(0, 180, 4.0))[:, None], 0.03)
    whole, apart = (rk.tomo.reconstruct(b, offset=0, max_memory=cap) for cap in (3, 6e-4))
    assert distance(apart.image, whole.image) < 1e-4 and apart.lam == pytest.approx(whole.lam, 1e-3)
    assert distance(whole.image, densities[..., None] * picture(32)) < 0.08


@pytest.mark.filterwarnings("ignore:`max_memory` is exceeded")
@pytest.mark.parametrize(
    ("options", "apart"), [({}, 0.01), ({"method": "fbp"}, 1e-5), ({"lam": 3.0}, 0.01)]
)
def test_slabs_make_up_the_whole_cone(options, apart):
    b = np.float32(noisy(cone_views(40, degrees := np.arange(0, 360, 9.0), 200), 0.05))
    given = {"geometry": "cone", "source_distance": 200, "layout": "projections", **options}
    whole, slabs = (
        rk.tomo.reconstruct(b, angles=degrees, max_memory=cap, **given) for cap in (3, 5e-3)
    )
    assert slabs.slabs > 1 and whole.slabs is None and distance(slabs.image, whole.image) < apart
    assert distance(whole.image, volume(40)) < (0.25 if options else 0.08)


@pytest.mark.parametrize(
    ("options", "said"),
    [({"method": "fbp", "lam": 1}, "takes no `lam`"), ({"filter": "hann"}, 'method="fbp"')],
)
def test_options_that_do_not_go_together(options, said):
    with pytest.raises(ValueError, match=said):
        rk.tomo.reconstruct(np.ones((8, 10)), **options)
