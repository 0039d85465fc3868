"""``tomo`` on scanner files and volumes."""

import os
import shutil
from pathlib import Path
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
import scipy.io
import tifffile
import torch

import torch_randkrylov as rk
from tests.phantoms import DISKS, noisy, picture, sinogram
from tests.support import distance
from torch_randkrylov.imaging import parts, tracing
from torch_randkrylov.operators.geometry import parallel_rays

pytestmark = pytest.mark.slow

SIZE, OFFSET, DEGREES = 40, -2.3, np.arange(0, 180, 3.0)
DENSITIES = np.array([0.02, 0.03, 0.04, 0.025, 0.035])
TRUTH = DENSITIES[:, None, None] * picture(SIZE)
INTEGRALS = DENSITIES[:, None] * sinogram(SIZE, DEGREES, offset=OFFSET)[:, None]


def frames():
    """Projections, flats and darks from an uneven detector with one dead pixel."""
    rng = np.random.default_rng(0)
    gain = 4e4 * rng.uniform(0.7, 1.3, INTEGRALS.shape[1:])
    gain[2, 17] = 0
    beams = gain * np.exp(-INTEGRALS), np.stack([gain] * 4), np.zeros((3, *gain.shape))
    return [rng.poisson(beam + 300).astype(np.uint16) for beam in beams]


def data_exchange(name="in.h5", axes="theta:y:x"):
    with h5py.File(name, "w") as file:
        for key, values in zip(("data", "data_white", "data_dark"), frames(), strict=True):
            values = values.swapaxes(0, 1) if axes[0] == "y" else values
            file.create_dataset(f"exchange/{key}", data=values, compression="gzip")
            file[f"exchange/{key}"].attrs["axes"] = axes
        file["exchange/theta"] = np.radians(DEGREES) if axes[0] == "y" else DEGREES
    return name


def nxtomo():
    data, flat, dark = frames()
    with h5py.File("frames.h5", "w") as file:
        file["all"] = np.concatenate([dark, flat[:2], data[:25], flat[2:], data[25:], data[:2]])
    keys = np.repeat([2, 1, 0, 1, 0, 3], [3, 2, 25, 2, 35, 2])
    angles = np.zeros(len(keys))
    angles[keys == 0] = np.radians(DEGREES)
    with h5py.File("in.nxs", "w") as file:
        detector = file.create_group("entry1/tomo/instrument/camera")
        detector.attrs["NX_class"] = np.bytes_("NXdetector")
        detector["data"], detector["image_key"] = h5py.ExternalLink("frames.h5", "all"), keys
        detector["x_pixel_size"], file["entry1/tomo/sample/rotation_angle"] = 1.0, angles
        detector["x_pixel_size"].attrs["units"] = "microns"
        file["entry1/tomo/sample/rotation_angle"].attrs["units"] = "radian"
    return "in.nxs"


def folder(names=("p{}.tif", "flat_{}.tif", "dark_{}.tif")):
    for name, stack in zip(names, frames(), strict=True):
        Path("in", name).parent.mkdir(parents=True, exist_ok=True)
        for number, frame in enumerate(stack):
            tifffile.imwrite(Path("in", name.format(number)), frame)
    Path("in/log.txt").write_text("not a projection")
    return "in"


def separate_files(suffix, **options):
    for name, stack in zip(("in", "open", "shut"), frames(), strict=True):
        if suffix == "npy":
            np.save(name, stack.astype(">u2"))
        else:
            tifffile.imwrite(f"{name}.tif", stack, photometric="minisblack", **options)
    return f"in.{suffix} --flat open.{suffix} --dark shut.{suffix}"


def loose_files():
    folder(("p{}.tif", "a/{}.tif", "b/{}.tif"))
    return " ".join(map(str, sorted(Path("in").glob("p*")))) + " --stack --flat in/a --dark 300"


def own_hdf5():
    with h5py.File("in.hdf5", "w") as file:
        file["raw/frames"], file["raw/turn"] = frames()[0], DEGREES
    fields = data_exchange("fields.h5")
    return f"in.hdf5 --angles-var raw/turn --flat {fields} --dark {fields}"


def matlab():
    data, flat, dark = frames()
    scipy.io.savemat("in.mat", {"b": data.transpose(1, 2, 0), "flat": flat, "turn": DEGREES})
    return "in.mat --angles-var turn --flat in.mat --dark 300"


@pytest.mark.parametrize(
    "write",
    [
        data_exchange,
        lambda: data_exchange(axes="y:theta:x"),
        nxtomo,
        folder,
        loose_files,
        own_hdf5,
        matlab,
        lambda: separate_files("npy"),
        lambda: separate_files("tif", byteorder=">"),
        lambda: separate_files("tif", compression="zlib"),
    ],
)
def test_a_raw_scan_needs_no_further_flag(cli, write):
    done = cli(f"tomo {write()} -o out.tif --json")
    assert distance(tifffile.imread("out.tif"), TRUTH) < 0.11
    (record,) = done.records
    assert record["offset"] == pytest.approx(OFFSET, abs=0.1) and record["slices"] == 5
    assert "get no weight" in done.err and "doubtful" not in done.err


def test_slices_share_one_lam_however_they_are_batched(cli, monkeypatch):
    scales = np.linspace(0, 1, 21)[:, None]
    np.save("in.npy", noisy(scales * sinogram(24, DEGREES)[:, None], 0.03))
    monkeypatch.setattr(parts, "QUIET", 0)
    done = cli("tomo in.npy --offset 0 --penalty identity -o all.npy --json --plot --logdir log")
    assert "16 of 21 slices" in done.err and " left" in done.err
    cli("tomo in.npy --offset 0 --penalty identity -o few.mat --max-memory 5e-4")
    A = rk.RayTracing.parallel_beam(24, DEGREES, 24)
    wanted = rk.solve(A, np.load("in.npy").swapaxes(0, 1), lam=done.records[0]["lam"]).x
    for found in (np.load("all.npy"), scipy.io.loadmat("few.mat")["x"]):
        assert distance(found, wanted) < 0.02
    assert Path("all-plot.png").exists() and len(os.listdir("log")) == 1


def test_a_first_look_with_angles_spelled_out(cli):
    degrees = DEGREES + 1 / 3
    np.save("in.npy", DENSITIES[:, None] * sinogram(SIZE, degrees)[:, None])
    angles = ",".join(map(str, degrees))
    done = cli(f"tomo in.npy --angles {angles} --method fbp -o x.tif --json --plot --logdir log")
    assert distance(tifffile.imread("x.tif"), TRUTH) < 0.12 and Path("x-plot.png").exists()
    assert [done.records[0][key] for key in ("method", "lam", "slices")] == ["fbp", None, 5]


def test_a_failure_between_batches_leaves_no_file(cli, monkeypatch):
    np.save("in.npy", np.repeat(INTEGRALS, 4, 1))
    solved, calls = parts._solved, []

    def interrupted(*args, **kwargs):
        if calls:
            assert len(list(Path().glob(".*.part"))) == 1
            raise KeyboardInterrupt
        return calls.append(1) or solved(*args, **kwargs)

    monkeypatch.setattr(parts, "_solved", interrupted)
    assert cli.call("tomo in.npy --lam 1 -o out.tif").code == 130 and os.listdir() == ["in.npy"]


@pytest.mark.parametrize(
    "order, flags",
    [((0, 1, 2), ""), ((1, 0, 2), "--layout sinograms"), ((1, 0, 2), "--angles 0:180:3")],
)
def test_chosen_slices_of_a_stack_in_either_order(cli, order, flags):
    np.save("in.npy", INTEGRALS.transpose(order))
    cli(f"tomo in.npy {flags} --slices 1::2 -o two.npy")
    cli(f"tomo in.npy {flags} --slices 4 -o one.npy")
    assert distance(np.load("two.npy"), TRUTH[1::2]) < 0.09 and np.load("one.npy").ndim == 3
    assert distance(np.load("one.npy"), TRUTH[4]) < 0.09


@pytest.mark.parametrize("precision", ["single", "double"])
def test_binning_keeps_the_values_the_axis_and_the_pixel_size(cli, precision):
    np.save("in.npy", np.repeat(sinogram(90, DEGREES, 92, 4.6)[:, None], 7, 1) / 2)
    cli(f"tomo in.npy --bin 3 --offset 4.6 --spacing 0.5mm --precision {precision} -o out.tif")
    with tifffile.TiffFile("out.tif") as file:
        assert distance(file.asarray(), np.stack([picture(30)] * 2)) < 0.09
        stated = file.imagej_metadata or file.shaped_metadata[0]
        assert (stated["unit"], stated["spacing"]) == ("mm", 1.5)
        per_unit = file.pages[0].get_resolution()[0]
        assert per_unit == pytest.approx(1 / 1.5 if file.is_imagej else 1 / 0.15)


@pytest.mark.parametrize(
    "lengths",
    [
        "--spacing 0.3mm --source-distance 2cm --detector-distance 10000um",
        "--spacing 0.3 --source-distance 20 --detector-distance 10 --pixel-size 0.2mm",
    ],
)
def test_a_fan_in_physical_units_and_radians(cli, lengths):
    np.save("in.npy", 0.2 * sinogram(SIZE, 2 * DEGREES, offset=1.7, source=100))
    np.savetxt("turn.txt", np.radians(2 * DEGREES))
    cli(f"tomo in.npy --geometry fan {lengths} --angles turn.txt --radians --offset auto -o x.mat")
    found = scipy.io.loadmat("x.mat", simplify_cells=True)
    assert distance(found["x"], picture(SIZE)) < 0.09
    assert found["unit"] == "mm" and found["pixel_size"] == pytest.approx([0.2, 0.2])


def test_a_cone_beam_scan(cli):
    z, y, x = np.indices((16, 24, 24)) - np.array([6.0, 10, 13])[:, None, None, None]
    truth = np.exp(-((z**2 / 16 + y**2 / 16 + x**2 / 36) ** 2))
    geometry = {"source_distance": 50, "detector_distance": 25, "spacing": 1.5, "offset": 1.2}
    np.save("in.npy", rk.Projector.cone_beam(truth.shape, 2 * DEGREES, (16, 24), **geometry)(truth))
    lengths = "--source-distance 50 --detector-distance 25 --spacing 1.5"
    cli(f"tomo in.npy --geometry cone {lengths} -o out.tif")
    assert distance(tifffile.imread("out.tif"), truth) < 0.05


@pytest.mark.parametrize("flags", ["", "--nonnegative --max-iter 30"])
def test_a_wide_object_is_padded_in_a_scan_and_on_request(cli, flags):
    data, wanted = noisy(sinogram(96, DEGREES, SIZE), 0.01), picture(96)[28:-28, 28:-28]
    np.save("scan.npy", np.stack([data, 2 * data], 1))
    np.save("plain.npy", data)
    cli(f"tomo scan.npy {flags} -o scan.tif")
    cli(f"tomo plain.npy {flags} --layout angle-rows --pad auto -o plain.tif")
    for found in (tifffile.imread("scan.tif")[1] / 2, tifffile.imread("plain.tif")):
        assert distance(found, wanted) < 0.2


def test_a_full_turn_about_one_end_of_the_detector_sees_it_all(cli):
    np.save("in.npy", sinogram(60, np.arange(0, 360, 3), 36, offset=12)[:, None])
    assert "wider" not in cli("tomo in.npy --angles 0:360 -o out.npy").err
    assert distance(np.load("out.npy"), picture(60)) < 0.1
    np.save("plain.npy", np.load("in.npy")[:, 0])
    assert "--pad auto" in cli("tomo plain.npy --angles 0:360:3 --offset 12 -o out.npy").err
    assert np.load("out.npy").shape == (36, 36)


PLAIN = {
    "--transmission": np.rint(4e4 * np.exp(-sinogram(SIZE, DEGREES) / 30)),
    "--offset auto": sinogram(SIZE, DEGREES, offset=3),
    "--pad auto": sinogram(2 * SIZE, DEGREES, SIZE),
    "--angles 0:360": sinogram(SIZE, 2 * DEGREES),
}


@pytest.mark.parametrize("flag", PLAIN)
def test_a_plain_sinogram_is_solved_as_it_is_with_a_note_that_names_the_cure(cli, flag):
    data = noisy(PLAIN[flag], 0.005)
    np.save("in.npy", data)
    assert flag in cli("tomo in.npy --layout angle-rows --lam 2 -o out.npy").err
    A = rk.RayTracing.parallel_beam(SIZE, DEGREES, SIZE)
    assert distance(np.load("out.npy"), rk.solve(A, data, lam=2.0).x) < 1e-3
    assert "looks" not in cli(f"tomo in.npy --layout angle-rows {flag} -o out.npy").err


@pytest.mark.parametrize("disks", [DISKS, DISKS[1:] * [2, 1.5, 1, 1], [[0, 0, 0.6, 1]]])
def test_a_sound_sinogram_gets_no_note(cli, disks):
    for number in range(2):
        np.save(f"s{number}", noisy(sinogram(SIZE, DEGREES, disks=disks), 0.03, number))
    assert not cli("tomo s0.npy s1.npy --angles 0:180:3 -o out").err


def test_single_projections_get_a_note(cli):
    for number in range(2):
        np.save(f"p{number}", np.repeat(INTEGRALS[number], 4, 0))
    assert "--stack" in cli.call("tomo p0.npy p1.npy -o out").err
    cli.fails("tomo p0.npy p1.npy -o out.tif", "--stack")


def test_the_matrix_is_stored_only_where_it_pays_and_fits():
    def kind(size, pairs=60, slices=1, cap=3e9):
        rays = parallel_rays(size, np.arange(180), size)
        return tracing.quicker_kind(
            (size, size), *rays[:2], pairs, slices, torch.device("cpu"), cap
        )

    assert kind(64) is kind(300, pairs=600) is rk.RayTracing
    assert kind(300) is kind(300, 600, slices=16) is kind(64, cap=1e6) is rk.Projector


@pytest.mark.parametrize(
    "flags, words",
    [
        ("-o out.png", "cannot hold 5 slices"),
        ("--slices 7", "none of its rows 0 to 4"),
        ("--slices 1:a", "START:STOP"),
        ("--bin 50", "exceeds"),
        ("--angles 0:180:2", "gives 90 angles"),
        ("--angles angles.txt", "no such file"),
        ("--flat small.npy", "the flat fields have shape (4, 40)"),
        ("--dark 60000", "nearly all of its readings"),
        ("--dark 5 --no-transmission", "no use"),
        ("--data-var exchange/nothing", "exchange/data_dark"),
        ("--spacing 2furlong", "none of m, cm"),
        ("--geometry fan --source-distance 9cm", "need --spacing"),
        (
            "--geometry fan --source-distance 9cm --spacing 1mm --pixel-size 1",
            "--pixel-size a unit",
        ),
        ("--geometry cone --source-distance 90 --slices 1", "--slices needs"),
        ("--angles 0:30 --offset auto", "give --offset a number"),
    ],
)
def test_bad_flags_get_one_line(cli, flags, words):
    np.save("small.npy", np.ones((4, SIZE)))
    cli.fails(f"tomo {data_exchange()} -o out.tif {flags}", words)


def test_bad_files_get_one_line(cli):
    nxtomo(), os.remove("frames.h5")
    cli.fails("tomo in.nxs -o out.tif", "frames.h5, which is missing")
    Path("cut.h5").write_bytes(Path(data_exchange()).read_bytes()[:3000])
    cli.fails("tomo cut.h5 -o out.tif", "truncated")
    np.save("cut.npy", INTEGRALS), os.truncate("cut.npy", 5000)
    cli.fails("tomo cut.npy -o out.tif", "truncated")
    os.mkdir("empty")
    cli.fails("tomo empty -o out.tif", "no projections")
    cli.fails(f"tomo {folder()} -o in/p3.tif", "never overwritten")
    tifffile.imwrite("in/p7.tif", np.ones((6, 6)))
    cli.fails("tomo in -o out.tif", "p7.tif: has shape (6, 6)")
    tifffile.imwrite("in/preview.tif", np.ones((6, 6)))
    cli.fails("tomo in -o out.tif", "several series")


def test_a_flat_field_that_is_too_dark_gets_a_note(cli):
    assert "right --flat" in cli(f"tomo {data_exchange()} --flat 9000 --slices 0 -o out.tif").err


def test_a_volume_that_the_disk_cannot_hold_is_refused_at_once(cli, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda path: SimpleNamespace(free=9000))
    cli.fails(f"tomo {data_exchange()} -o out.tif", "needs 0.032 MB")
