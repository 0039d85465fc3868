"""Scans with the faults of real scanners, and sound ones that are left alone."""

import warnings

import numpy as np
import pytest
import scipy.ndimage

import torch_randkrylov as rk
from tests.phantoms import DISKS, cone_views, picture, sinogram
from tests.support import distance

SIZE, VIEWS, DENSITY, BEAM = 96, 120, 0.015, 8000
DEGREES = np.arange(VIEWS) * 1.5
FAN = {"geometry": "fan", "source_distance": 120}


def integrals(detectors=SIZE, degrees=DEGREES, offset=2.3, **more):
    return np.stack([DENSITY * sinogram(SIZE, degrees, detectors, offset, **more)] * 2, 1)


def measured(lines, beam=1.0, dose=BEAM):
    rng, frames = np.random.default_rng(0), (10, *lines.shape[1:])
    counts = rng.poisson(dose * np.reshape(beam, (-1, 1, 1)) * np.exp(-lines))
    dark = 100 + rng.normal(0, 2, frames).round()
    return {"scan": 100.0 + counts, "flat": 100.0 + rng.poisson(dose, frames), "dark": dark}


def noted(call, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = call(**{"angles": DEGREES} | options)
    return found, [str(each.message) for each in caught if "wider" not in str(each.message)]


def corrected(**options):
    found, notes = noted(rk.tomo.correct, remove_rings=False, **options)
    return found, found.values.numpy().swapaxes(0, 1), notes


@pytest.mark.slow
@pytest.mark.parametrize("dose", [100, BEAM, 1e6])
@pytest.mark.parametrize("views, detectors", [(20, 96), (120, 96), (120, 56), (360, 120)])
@pytest.mark.parametrize("disks", [DISKS, [[0, 0, 0.6, 1]], DISKS[1:] * [2, 1.5, 0.1, 20]])
def test_a_sound_scan_is_left_alone(dose, views, detectors, disks):
    degrees, disks = np.arange(views) * 180 / views, np.abs(disks) * [1, -1, 1, 1]
    given = measured(integrals(detectors, degrees, disks=disks), dose=dose) | {"angles": degrees}
    _, values, notes = corrected(**given)
    assert not [each for each in notes if "cannot be found" not in each]
    assert np.array_equal(values, corrected(**given, reject_outliers=False, align=False)[1])


BEAMS = {
    "exposure": 0.5,
    "fading": np.linspace(1, 0.7, VIEWS),
    "flicker": np.random.default_rng(1).normal(1, 0.05, VIEWS),
    "top-up": np.repeat([0.8, 1], VIEWS // 2),
}


@pytest.mark.parametrize("name", BEAMS)
def test_a_changing_beam_is_evened_out(name):
    _, values, (note,) = corrected(**measured(integrals(), BEAMS[name]))
    assert "evened out" in note and np.abs((values - integrals()).mean((1, 2))).max() < 0.02


@pytest.mark.parametrize("name", ["flicker", "top-up"])
def test_without_air_its_quick_changes_are(name):
    _, values, notes = corrected(**measured(integrals(56), BEAMS[name]))
    assert "evened out" in notes[0] and (values - integrals(56)).mean((1, 2)).std() < 0.02


def test_a_fading_beam_does_not_hide_the_axis_of_a_wide_object():
    assert corrected(**measured(integrals(56), BEAMS["fading"]))[0].offset == pytest.approx(
        2.3, abs=0.3
    )


@pytest.mark.parametrize("detectors", [SIZE, 56])
@pytest.mark.parametrize("level", [0, 102, BEAM + 100, 65535])
@pytest.mark.parametrize("frames", [[0, 77], list(range(40, 48))])
def test_lost_frames_get_no_weight(detectors, level, frames):
    given = measured(lines := integrals(detectors))
    given["scan"][frames] = level
    found, values, (note,) = corrected(**given)
    assert np.flatnonzero((found.weights == 0).all(2).all(0)).tolist() == frames
    assert f"{len(frames)} of its 120" in note and distance(values, lines) < 0.04


@pytest.mark.parametrize("kind, count", [("flat", 10), ("dark", 10), ("flat", 2), ("dark", 2)])
def test_a_bad_frame_of_a_field_is_left_out(kind, count):
    given = measured(integrals())
    given[kind] = given[kind][:count]
    given[kind][1] = given["scan"][0]
    _, values, (note,) = corrected(**given)
    assert f"1 of its {count} {kind}" in note and distance(values, integrals()) < 0.03


@pytest.mark.parametrize("detectors", [SIZE, 56])
def test_zingers_get_no_weight_and_are_counted(detectors):
    given, rng = measured(lines := integrals(detectors)), np.random.default_rng(2)
    is_hit = rng.random(lines.shape) < 0.003
    given["scan"][is_hit] = rng.uniform(15000, 60000, is_hit.sum())
    given["flat"][rng.random(given["flat"].shape) < 0.01] = 60000
    found, values, (note,) = corrected(**given)
    assert np.array_equal(found.weights.numpy().swapaxes(0, 1) == 0, is_hit)
    assert f"{is_hit.sum()} outlier" in note and distance(values, lines) < 0.025


def test_at_a_low_dose_a_zero_is_a_reading_and_a_dropout_is_not():
    counts = np.random.default_rng(0).poisson(20 * np.exp(-1.4 * integrals()))
    counts[5, 0, 1] = 0
    found, _, _ = corrected(scan=counts, flat=20.0, reject_outliers=False)
    is_out = found.weights.numpy().swapaxes(0, 1) == 0
    assert (counts == 0).sum() > 100 and np.argwhere(is_out).tolist() == [[5, 0, 1]]


@pytest.mark.slow
def test_metal_makes_no_streaks():
    disks = np.vstack([DISKS, [[0.2, -0.1, 0.06, 50], [-0.3, -0.3, 0.06, 50]]])
    truth, given = DENSITY * picture(SIZE, disks), measured(integrals(disks=disks))
    soft = (truth > 0) & ~scipy.ndimage.binary_dilation(truth > 0.15, iterations=4)
    ours, plain = (
        distance(noted(rk.tomo.reconstruct, **given, **more)[0].image[0][soft], truth[soft])
        for more in ({}, {"method": "fbp"})
    )
    assert ours < 0.7 * plain


def shaken(shifts, detectors):
    return np.vstack(
        [integrals(detectors, DEGREES[i, None], 2.3 + s) for i, s in enumerate(shifts)]
    )


@pytest.mark.parametrize("detectors, limit", [(SIZE, 0.2), (56, 0.5)])
def test_jitter_is_undone_unless_the_offset_is_given(detectors, limit):
    given = measured(shaken(np.random.default_rng(0).normal(0, 1, VIEWS), detectors))
    _, values, notes = corrected(**given, reject_outliers=False)
    _, as_it_is, advice = corrected(**given, reject_outliers=False, offset=2.3)
    assert "jitter" in notes[0] and "align=True" in advice[0]
    smooth = [
        scipy.ndimage.gaussian_filter1d(each - integrals(detectors), 2)
        for each in (values, as_it_is)
    ]
    assert np.diff(smooth[0], axis=0).std() < limit * np.diff(smooth[1], axis=0).std()


def test_a_slow_drift_is_named():
    (note,) = corrected(**measured(shaken(3 * np.sin(np.arange(VIEWS) / 8), SIZE)))[2]
    assert "may have moved" in note


@pytest.mark.parametrize("lean", [-2.0, 3.0])
def test_a_tilted_axis_is_set_upright(lean):
    upright = 0.01 * cone_views(64, DEGREES[::2], 1e6)
    leaning = scipy.ndimage.rotate(upright, lean, (1, 2), reshape=False)
    _, values, (note,) = corrected(scan=leaning, angles=DEGREES[::2], reject_outliers=False)
    assert float(note.split("by ")[1].split("°")[0]) == pytest.approx(lean, abs=0.2)
    assert distance(values, upright) < 0.4 * distance(leaning, upright)
    part = corrected(scan=leaning, angles=DEGREES[::2], reject_outliers=False, slices="20:40:9")[1]
    assert np.allclose(part, values[:, 20:40:9], atol=1e-5)


@pytest.mark.parametrize("detectors", [SIZE, 56])
def test_a_tilted_rod_shows_in_the_offsets_of_its_rows(detectors):
    rows = [integrals(detectors, offset=2.3 + 0.05 * (row - 19.5))[:, 0] for row in range(40)]
    found, values, (note,) = corrected(**measured(np.stack(rows, 1)))
    assert "tilted by 2." in note and found.offset == pytest.approx(2.3, abs=0.1)
    assert distance(values[:, [0, -1], 2:-2], integrals(detectors)[..., 2:-2]) < 0.025


def test_an_upright_volume_gets_no_note():
    assert not corrected(**measured(0.02 * cone_views(64, DEGREES, 1e6)))[2]


@pytest.mark.parametrize("turn, detectors", [(360, SIZE), (360, 56), (240, SIZE)])
@pytest.mark.parametrize("direction", [1, -1])
def test_a_fan_tells_its_direction_of_rotation(turn, detectors, direction):
    degrees = DEGREES * turn / 180
    given = measured(integrals(detectors, direction * degrees, source=120))
    found, _, notes = corrected(**given, **FAN, angles=degrees)
    assert np.array_equal(found.degrees, direction * degrees) and len(notes) == (direction < 0)
    assert found.offset == pytest.approx(2.3, abs=0.2)


@pytest.mark.parametrize("offset", [0, 4.6, -9])
@pytest.mark.parametrize("turn", [180, 360])
def test_only_a_full_turn_is_called_one(offset, turn):
    lines = integrals(degrees=DEGREES * turn / 180, offset=offset, disks=DISKS * [0.5, 1, 1, 1])
    notes = noted(rk.tomo.correct, scan=lines[:, 0], angles=None, layout="angle-rows")[1]
    assert any("0:360" in each for each in notes) == (turn == 360)


def test_an_axis_along_the_rows_is_named_and_can_be_read():
    upright = cone_views(48, DEGREES[::2], 1e6)
    notes = corrected(scan=upright.swapaxes(1, 2), angles=DEGREES[::2])[2]
    assert any('layout="angles,detectors,rows"' in each for each in notes)
    # With the angles last, no custom says which of the other two is which.
    values = corrected(scan=upright.T, angles=DEGREES[::2])[1]
    assert np.allclose(values, upright, atol=1e-4)
