import numpy as np
import pytest

from tests.phantoms import DISKS, noisy, sinogram
from tests.support import distance
from torch_randkrylov.imaging.corrections import axis, counts, rings, truncation

HALF_TURN = np.arange(180.0)
SCANS = {
    "half turn": (HALF_TURN, np.inf),
    "with its end, backwards": (np.linspace(90, -90, 151), np.inf),
    "across 360°": ((300 + HALF_TURN) % 360, np.inf),
    "golden angles": (np.arange(233) * 111.246 % 180, np.inf),
    "full turn": (np.arange(0, 360, 2.7), np.inf),
    "fan": (np.arange(0, 360, 2.0), 200),
    "short fan": (np.arange(0, 250, 1.5), 200),
}


@pytest.mark.parametrize("detectors", [128, 71])
@pytest.mark.parametrize("name", SCANS)
def test_the_axis_is_found_in_noise_and_under_truncation(name, detectors):
    degrees, source = SCANS[name]
    for seed, offset in enumerate(np.random.default_rng(0).uniform(-7, 7, 3)):
        data = noisy(sinogram(128, degrees, detectors, offset, source), 0.03, seed)[None]
        assert axis.find_offset(data, degrees, source) == pytest.approx(offset, abs=0.3)


def test_the_axis_of_a_limited_scan_and_of_one_that_sees_half_the_object():
    limited, full = np.arange(-70.0, 70), np.arange(0, 360.0, 2)
    found = axis.find_offset(noisy(sinogram(128, limited, 128, 4.3), 0.01)[None], limited)
    assert found == pytest.approx(4.3, abs=0.3)
    found = axis.find_offset(noisy(sinogram(128, full, 70, -24.4), 0.01)[None], full)
    assert found == pytest.approx(-24.4, abs=0.3)


def test_no_axis_is_made_up():
    narrow = np.arange(0, 60.0)
    assert axis.find_offset(sinogram(64, narrow)[None], narrow) is None
    assert axis.find_offset(sinogram(64, narrow, source=100)[None], narrow, 100) is None
    for data in (np.zeros((1, 180, 64)), np.random.default_rng(0).standard_normal((1, 180, 64))):
        assert axis.find_offset(data, HALF_TURN) is None


@pytest.mark.parametrize("seed", range(3))
def test_stripes_go_and_a_centred_tube_stays(seed):
    tube = np.vstack([DISKS, [0, 0, 0.9, 1], [0, 0, 0.85, -1]])
    clean, rng = sinogram(400, HALF_TURN, disks=tube)[None] / 200, np.random.default_rng(seed)
    offsets = 0.005 * rng.standard_normal(400)
    offsets[[150, 260, 261]] += [0.15, -0.1, -0.1]
    noise = 0.005 * rng.standard_normal(clean.shape)
    found = rings.stripes(clean + noise + offsets)
    assert distance(found, offsets) < 0.35
    assert np.abs(rings.stripes(clean + noise)).max() < 0.005


@pytest.mark.parametrize("has_flat", [True, False])
def test_counts_become_line_integrals_without_their_faults(has_flat):
    rng, wanted = np.random.default_rng(0), sinogram(100, HALF_TURN)[None] / 50
    gain = 1e5 * rng.uniform(0.8, 1.2, (1, 1, 100)) if has_flat else 1e5
    fading = 1 if has_flat else np.linspace(1, 0.6, 180)[:, None]
    dark = np.full((1, 1, 100), 90.0)
    raw = rng.poisson(gain * fading * np.exp(-wanted)) + dark
    raw[..., 40], raw[..., 55], raw[0, 7, 20], raw[0, 9, 30] = 91, 65535, 0, np.nan
    found = counts.line_integrals(raw, gain + dark if has_flat else None, dark)
    assert np.isnan(found[..., [40, 55]]).all() and np.isnan(found).sum() == 2 * 180 + 2
    assert distance(counts.filled(found), wanted) < 0.015


def test_the_shadow_of_a_slit_is_not_data():
    beam = np.r_[np.full(20, 3.0), np.full(60, 1e4)]
    raw, flat = np.random.default_rng(0).poisson(beam, (2, 1, 50, 80)) + 1.0
    found = counts.line_integrals(raw, flat.mean(1, keepdims=True), None)
    assert (np.isnan(found) == (beam < 10)).all()


def test_air_that_the_object_covers_at_some_angles():
    wanted = sinogram(100, HALF_TURN, disks=[[-0.6, 0, 0.45, 1], [0.6, 0, 0.45, 1]])[None] / 60
    assert wanted[0, 0, [0, -1]].min() > 0.3
    assert distance(counts.line_integrals(1e4 * np.exp(-wanted), None, None), wanted) < 0.03


def test_a_wide_disk_is_recognised_from_its_middle():
    data = sinogram(100, HALF_TURN, 50, disks=[[0, 0, 0.9, 2.5]])
    assert truncation.is_truncated(data[None])
    assert not truncation.is_truncated(noisy(sinogram(100, HALF_TURN), 0.2)[None])
    found = truncation.outer_disk(data.mean(0), np.arange(50) - 24.5)
    assert found == pytest.approx((45, 2.5), rel=0.01)
