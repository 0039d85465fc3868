"""What HDF5, NeXus, MRC and folders say about a scan is honoured, or named."""

import itertools
import os
import sys
import warnings
from pathlib import Path

import h5py
import mrcfile
import numpy as np
import pytest
import tifffile

import torch_randkrylov as rk
from tests.phantoms import cone_views

DEGREES = np.arange(0, 180, 6.0)
COUNTS = np.rint(1e4 * np.exp(-0.02 * cone_views(24, DEGREES, 1e6)[:, 8:14])).astype("u2")
FLATS = np.full((2, 6, 24), 10000, "u2")
ROWS = COUNTS.swapaxes(0, 1)

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def notes_of(call, *given, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return call(*given, **options), " ".join(str(each.message) for each in caught)


def rows_of(name, **options):
    return rk.tomo.read_scan(name, **options).rows(range(6))


def nxtomo(frames=None, **more):
    """``more`` has further datasets as ``group__name=(values, attributes)``."""
    given = {
        "detector__data": (np.concatenate([FLATS, COUNTS]) if frames is None else frames, {}),
        "detector__image_key": ([1, 1] + [0] * 30, {}),
        "sample__rotation_angle": (np.r_[0, 0, DEGREES], {"units": "degree"}),
    }
    with h5py.File("in.nx", "w") as file:
        for key, (values, attributes) in (given | more).items():
            if values is not None:
                name = key.replace("__", "/").replace("detector/", "instrument/detector/")
                file[f"entry/{name}"] = values
                file[f"entry/{name}"].attrs.update(attributes)
    return "in.nx"


@pytest.mark.parametrize("order", list(itertools.permutations(range(3))))
def test_any_order_of_axes_as_stated_or_as_named(order):
    with h5py.File("in.h5", "w") as file:
        file["exchange/theta"] = DEGREES
        for name, frames in (("data", COUNTS), ("data_white", FLATS)):
            file[f"exchange/{name}"] = frames.transpose(order)
            file[f"exchange/{name}"].attrs["axes"] = ":".join(np.take(["theta", "y", "x"], order))
    np.save("in.npy", np.ascontiguousarray(COUNTS.transpose(order)))
    np.save("flat.npy", np.ascontiguousarray(FLATS.transpose(order)))
    layout = ",".join(np.take(["angles", "slices", "detectors"], order))
    for name, options in (("in.h5", {}), ("in.npy", {"layout": layout, "flat": "flat.npy"})):
        found = rk.tomo.correct(name, remove_rings=False, **options).values
        assert np.allclose(found, -np.log(ROWS / 1e4), atol=1e-5)


@pytest.mark.parametrize(
    "unit, per_turn", [("mrad", 2e3 * np.pi), ("Radians", 2 * np.pi), ("gon", 400), ("turns", 1)]
)
def test_units_of_angle(unit, per_turn):
    name = nxtomo(sample__rotation_angle=(DEGREES * per_turn / 360, {"units": unit}))
    assert np.allclose(rk.tomo.read_scan(name).degrees, DEGREES)
    listed = rk.tomo.read_scan(name, angles_var="entry/sample/rotation_angle")
    assert np.allclose(listed.degrees, DEGREES)


def test_an_unknown_unit_of_angle_is_refused_until_angles_are_given():
    name = nxtomo(sample__rotation_angle=(DEGREES, {"units": "steps"}))
    with pytest.raises(ValueError, match="'steps'"):
        rk.tomo.read_scan(name)
    assert np.allclose(rk.tomo.read_scan(name, angles=np.r_[0, 0, DEGREES]).degrees, DEGREES)


def half_turn(*axis):
    stated = {"transformation_type": "rotation", "vector": axis, "units": "degree"}
    return {"detector__transformations__r": (180, stated)}


@pytest.mark.parametrize(
    "stated, axes",
    [
        (half_turn(0, 1, 0), (2,)),
        (half_turn(1, 0, 0), (1,)),
        (half_turn(0, 0, 1), (1, 2)),
        ({"detector__x_flipped": (True, {})}, (2,)),
        ({"detector__y_flipped": (False, {})}, ()),
    ],
)
def test_mirrored_frames(stated, axes):
    name = nxtomo(np.flip(np.concatenate([FLATS, COUNTS]), axes), **stated)
    scan, notes = notes_of(rk.tomo.read_scan, name)
    assert np.array_equal(scan.rows([1, 2, 5]), ROWS[[1, 2, 5]])
    assert ("mirrored" in notes) == bool(axes)


def test_what_is_not_undone_is_named():
    quarter = {"transformation_type": "rotation", "vector": (0, 0, 1), "units": "degree"}
    name = nxtomo(
        detector__transformations__rz=(90, quarter),
        sample__z_translation=(np.arange(32.0), {"units": "mm"}),
        detector__x_pixel_size=(3.0, {"units": "furlong"}),
    )
    notes = notes_of(rk.tomo.read_scan, name)[1]
    assert "rz of 90°" in notes and "z_translation" in notes and "furlong" in notes


def test_pixel_mask_and_exposures():
    mask = np.zeros((6, 24), "u4")
    mask[2, 5], mask[3, 7] = 2, 1 << 31
    name = nxtomo(
        np.concatenate([2 * FLATS, COUNTS]),
        detector__pixel_mask=(mask, {}),
        detector__count_time=(np.r_[2, 2, np.ones(30)], {}),
    )
    found = rk.tomo.correct(name, remove_rings=False, reject_outliers=False)
    assert np.argwhere((found.weights == 0).any(1)).T.tolist() == [[2, 5]]
    assert np.allclose(found.values[3], -np.log(ROWS[3] / 1e4), atol=1e-5)


@pytest.mark.parametrize("at_sample", [None, 25.0, 100.0])
def test_a_cone_takes_its_distances_and_pixels_from_the_file(at_sample):
    name = nxtomo(
        detector__x_pixel_size=(100.0, {"units": "µm"}),
        detector__y_pixel_size=(0.2, {"units": "mm"}),
        sample__x_pixel_size=(at_sample, {"units": "um"}),
        detector__distance=(0.3, {"units": "m"}),
        instrument__source__distance=(-100.0, {"units": "mm"}),
    )
    found = rk.tomo.correct(name, geometry="cone", offset=0)
    assert (found.pixel_size, found.unit) == (pytest.approx(25), "um")
    assert found.operator.scanner.row_spacing == pytest.approx(2 * found.operator.scanner.spacing)
    assert rk.tomo.correct(name, offset=0).pixel_size == pytest.approx(at_sample or 100)


def test_angles_beside_the_plotted_frames_and_a_counter_with_keys():
    name = nxtomo(sample__rotation_angle=(None, {}), plot__stage_theta=(np.r_[0, 0, DEGREES], {}))
    with h5py.File(name, "a") as file:
        file["entry/plot/data"] = file["entry/instrument/detector/data"]
        file["entry/plot"].attrs["NX_class"] = "NXdata"
        file["entry/instrument/counter/image_key"] = np.zeros(32)
        file["entry/instrument/counter"].attrs["NX_class"] = "NXdetector"
    for variable in (None, "entry/plot/data"):
        scan = rk.tomo.read_scan(name, data_var=variable)
        assert np.array_equal(scan.degrees, DEGREES) and np.array_equal(scan.rows(range(6)), ROWS)


def virtual(name, source):
    layout = h5py.VirtualLayout(COUNTS.shape, "u2")
    layout[:] = h5py.VirtualSource(source, "exchange/data", COUNTS.shape)
    with h5py.File(name, "w") as file:
        file.create_virtual_dataset("exchange/data", layout)
    return name


def test_sources_are_followed_to_the_end():
    with h5py.File("frames.h5", "w") as file:
        file["exchange/data"] = COUNTS
    virtual("in.h5", virtual("middle.h5", os.path.abspath("moved/frames.h5")))
    assert np.array_equal(rows_of("in.h5"), ROWS)
    for spoil, words in (
        (lambda: h5py.File("frames.h5", "w").close(), "has no /exchange/data"),
        (lambda: Path("frames.h5").write_text("text"), "cannot be opened"),
        (lambda: os.remove("frames.h5"), "is missing"),
    ):
        spoil()
        with pytest.raises(ValueError, match=f"frames.h5, which {words}"):
            rows_of("in.h5")


def test_plug_in_compression():
    import hdf5plugin

    with h5py.File("in.h5", "w") as file:
        file.create_dataset("exchange/data", data=COUNTS, **hdf5plugin.Bitshuffle())
    assert np.array_equal(rows_of("in.h5"), ROWS)
    with h5py.File("in.h5", "w") as file:
        options = {"chunks": COUNTS.shape, "compression": 40000, "allow_unknown_filter": True}
        data = file.create_dataset("exchange/data", COUNTS.shape, "u2", **options)
        data.id.write_direct_chunk((0, 0, 0), b"packed")
    with pytest.raises(ValueError, match="filter 40000; hdf5plugin"):
        rows_of("in.h5")


@pytest.mark.parametrize("order", [(0, 1, 2), (0, 2, 1), (1, 0, 2)])
def test_mrc_with_its_axes_its_pixel_size_and_the_angles_beside_it(order):
    with mrcfile.new("in.mrc", np.ascontiguousarray(COUNTS.transpose(order))) as file:
        file.header.maps, file.header.mapr, file.header.mapc = np.take([3, 2, 1], order)
        file.voxel_size = 2.5
    np.savetxt("in.tlt", np.c_[np.arange(1, 31), DEGREES - 90, np.full(30, 0.2)])
    found = rk.tomo.correct("in.mrc", reject_outliers=False, offset=0, pad=0)
    assert np.array_equal(found.values, ROWS) and np.array_equal(found.degrees, DEGREES - 90)
    assert (found.pixel_size, found.unit) == (pytest.approx(0.25), "nm")


def test_serialem_angles_and_unsigned_bytes():
    with mrcfile.new("in.st", (COUNTS // 50).astype("u1").view("i1")) as file:
        file.set_extended_header((100 * DEGREES).astype("i2"))
        file.header.exttyp, file.header.dmax = b"SERI", 200
    with open("in.st", "r+b") as file:
        file.seek(128)
        file.write(np.array([2, 1], "i2").tobytes())
    scan = rk.tomo.read_scan("in.st")
    assert np.array_equal(scan.degrees, DEGREES) and np.array_equal(scan.rows(range(6)), ROWS // 50)


def test_mrc_that_is_cut_short_or_lacks_its_library(monkeypatch):
    mrcfile.new("in.mrc", COUNTS).close()
    os.truncate("in.mrc", 3000)
    with pytest.raises(ValueError, match="truncated"):
        rows_of("in.mrc")
    monkeypatch.setitem(sys.modules, "mrcfile", None)
    with pytest.raises(ValueError, match="pip install mrcfile"):
        rows_of("in.mrc")


def test_a_tiff_stack_brings_its_pixel_size_unless_lengths_are_in_pixels():
    stated = {"axes": "ZYX", "PhysicalSizeX": 650, "PhysicalSizeXUnit": "nm"}
    tifffile.imwrite("in.ome.btf", COUNTS, bigtiff=True, ome=True, metadata=stated)
    assert rk.tomo.correct("in.ome.btf").pixel_size == 650
    assert rk.tomo.correct("in.ome.btf", geometry="fan", source_distance=90).unit is None


@pytest.mark.parametrize(
    "pattern", ["s_{angle:.2f}_{n:03d}", "{n}_{angle:+.1f}deg", "t_{angle:.1f}"]
)
@pytest.mark.parametrize("has_log", [False, True])
def test_files_are_paired_with_the_angles_in_their_names(pattern, has_log):
    order = np.random.default_rng(0).permutation(30)
    os.makedirs("in/tiffs")
    for n, view in enumerate(order):
        name = pattern.format(angle=DEGREES[view] - 60.5, n=n)
        tifffile.imwrite(f"in/tiffs/{name}.tif", COUNTS[view])
    scan = rk.tomo.read_scan("in", angles=DEGREES[order] - 60.5 if has_log else None)
    assert np.allclose(np.sort(scan.degrees), DEGREES - 60.5)
    assert np.array_equal(scan.rows(range(6))[:, np.argsort(scan.degrees)], ROWS)


def test_fields_in_subfolders_and_a_choice_that_is_left_to_the_user():
    for folder, frames in (("a", COUNTS), ("flats", FLATS)):
        os.makedirs(f"in/{folder}")
        for n, frame in enumerate(frames):
            tifffile.imwrite(f"in/{folder}/img-{n}.tif", frame)
    assert np.allclose(
        rk.tomo.correct("in", remove_rings=False).values, -np.log(ROWS / 1e4), atol=1e-5
    )
    os.rename("in/flats", "in/b")
    with pytest.raises(ValueError, match=r"several subfolders \(a, b\)"):
        rows_of("in")
