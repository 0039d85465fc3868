"""Microscopists' and MATLAB's stacks, and labelled tables, through the command."""

import gzip
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import tifffile
from matplotlib.axes import Axes
from PIL import Image
from scipy.ndimage import gaussian_filter

from tests.phantoms import sinogram
from tests.support import distance, randn

GIVEN = "--lam 0.1 --max-iter 8"


def cells(*shape):
    return (100 + 50 * gaussian_filter(randn(*shape).numpy(), 1, axes=(-1, -2))).astype(np.float32)


@pytest.mark.parametrize("axes", ["TZCYX", "CZTYX", "ZTYX"])
def test_a_series_is_deblurred_frame_by_frame(cli, axes):
    series = cells(*({"T": 3, "Z": 6, "C": 2}.get(axis, 16) for axis in axes))
    metadata = {"axes": axes, "PhysicalSizeZ": 0.2}
    tifffile.imwrite("in.tif", series, ome=True, photometric="minisblack", metadata=metadata)
    done = cli("deblur in.tif --psf gaussian:1,1 --max-iter 8 -o out.tif --precision double --json")
    assert np.shape(done.records[0]["lam"]) == (3, 2)[: len(axes) - 3] and "cut the PSF" in done.err
    with tifffile.TiffFile("out.tif") as made:
        assert made.series[0].axes == axes and 'PhysicalSizeZ="0.2"' in made.ome_metadata
        found = made.asarray()
    last = tuple(slice(None) if axis in "ZYX" else -1 for axis in axes)
    np.save("one.npy", series[last])
    cli("deblur one.npy --psf gaussian:1,1 --max-iter 8 --precision double -o alone.npy")
    assert found.dtype == np.float32 and distance(found[last].copy(), np.load("alone.npy")) < 1e-6


def test_three_slices_are_no_colours(cli, monkeypatch):
    tifffile.imwrite("in.tif", cells(3, 16, 16), imagej=True, metadata={"axes": "ZYX"})
    shapes = []
    monkeypatch.setattr(Axes, "imshow", lambda axes, values, **_: shapes.append(values.shape))
    cli(f"deblur in.tif --psf gaussian:1 {GIVEN} -o out.tif --plot")
    with tifffile.TiffFile("out.tif") as made:
        assert made.series[0].axes == "ZYX" and shapes == [(16, 16)] * 2
    cli.fails("deblur in.tif --psf gaussian:1 -o out.png", "cannot hold")


def test_depth_is_last_in_a_mat_file(cli):
    arrays = {
        "stack": cells(6, 16, 20),
        "psf": np.abs(randn(3, 5, 5).numpy()),
        "w": cells(6, 16, 20),
    }
    for name, array in arrays.items():
        np.save(name, array), scipy.io.savemat(f"{name}.mat", {name: np.moveaxis(array, 0, 2)})
    line = f"deblur stack.@ --psf psf.@ --psf-as-is --weights w.@ {GIVEN} -o out."
    cli(line.replace("@", "npy") + "npy")
    assert "last axis, of 6, as the depth" in cli(line.replace("@", "mat") + "mat").err
    cli(line.replace("@", "mat") + "tif")
    for found in (np.moveaxis(scipy.io.loadmat("out.mat")["x"], 2, 0), tifffile.imread("out.tif")):
        np.testing.assert_allclose(found, np.load("out.npy"), rtol=1e-5)


@pytest.mark.parametrize("shape", [(1, 1), (1, 9), (2, 2, 3)])
def test_the_smallest_images(cli, shape):
    Image.fromarray(np.full(shape, 77, np.uint8)).save("in.png")
    cli("deblur in.png --psf gaussian:1 -o out.png")
    assert np.array_equal(Image.open("out.png"), Image.open("in.png"))


ENDS = 10 * randn(60, 4).numpy()
RAYS = np.c_[0.5 * np.hypot(*(ENDS[:, :2] - ENDS[:, 2:]).T), ENDS]


@pytest.mark.parametrize(
    "heading, separator",
    [
        ("# t sx sy rx ry", " "),
        ("% survey 3\n% columns: t sx sy rx ry\n% in metres", "\t"),
        ("t,sx,sy,rx,ry\ns,m,m,m,m", ","),
        ("t (s) sx (m) sy (m) rx (m) ry (m)", " "),
        ("travel time  source x  source y  receiver x  receiver y", "  "),
        ("#time [ms];sx;sy;rx;ry\n[ms];[m];[m];[m];[m]", ";"),
    ],
)
def test_a_ray_tables_names_are_found(cli, heading, separator):
    np.savetxt("rays.txt.gz", RAYS, delimiter=separator, header=heading, comments="")
    cli("tomo rays.txt.gz --geometry rays --max-iter 8 -o x.npy")
    np.testing.assert_allclose(np.load("x.npy"), 0.5, rtol=1e-3)


def test_a_ray_table_says_what_it_lacks_or_assumes(cli):
    np.savetxt("rays.csv", ENDS, "%g,%g,%g,%g,", header="sx,sy,rx,ry,t", comments="")
    cli.fails("tomo rays.csv --geometry rays -o x.npy", "line 2, column 5: the cell is empty")
    np.savetxt("rays.txt", np.roll(RAYS, -1, 1), header="a b c d e")
    assert "took its columns as" in cli(f"tomo rays.txt --geometry rays {GIVEN} -o x.npy").err


def test_a_sinograms_labels_are_no_data(cli):
    angles = np.arange(10, 190, 9)
    values, numbers = sinogram(24, angles).astype(np.float32), ",".join(map(str, range(24)))
    np.save("plain", values), np.savetxt("angles.tlt", angles)
    cli(f"tomo plain.npy --angles angles.tlt {GIVEN} -o wanted.npy")
    for table, header, flags in [
        (values, numbers, "--angles angles.tlt"),
        (np.c_[range(20), values], f",{numbers}", "--angles angles.tlt"),
        (np.c_[angles, values], "Angle (deg)," + numbers.replace(",", ",d"), ""),
        (np.c_[range(20), np.radians(angles), values], ",theta [rad]" + ",d" * 24, ""),
    ]:
        np.savetxt("in.csv", table, "%.9f", ",", header=header, comments="")
        cli(f"tomo in.csv {flags} {GIVEN} -o x.npy")
        assert distance(np.load("x.npy"), np.load("wanted.npy")) < 1e-4
    np.savetxt("in.csv", np.c_[angles, values], delimiter=",")
    assert (
        "first column rises evenly" in cli(f"tomo in.csv --layout angle-rows {GIVEN} -o x.npy").err
    )


@pytest.mark.parametrize(
    "text",
    [
        ",0\n0,2.5\n1,3.5\n2,4\n",
        "Survey\n,0\n0,2.5\n1,3.5\n2,4\n",
        "0\n2.5\n3.5\n4\n",
        '"","b"\n"1",2.5\n"2",3.5\n"3",4\n',
    ],
)
def test_data_as_pandas_and_r_write_it(cli, text):
    Path("A.csv").write_text("0,1,2\n1,0,0\n0,0,1\n")
    Path("b.csv.gz").write_bytes(gzip.compress(text.encode()))
    cli("solve A.csv b.csv.gz --lam 0 -o x.npy")
    np.testing.assert_allclose(np.load("x.npy"), [3.5, -5.5, 4])


@pytest.mark.parametrize("text", [",0\n0,\n1,\n2,\n", ",b\n0,\n1,3.5\n2,4\n"])
def test_labels_do_not_stand_in_for_missing_data(cli, text):
    np.save("A.npy", np.eye(3)), Path("b.csv").write_text(text)
    done = cli.call("solve A.npy b.csv -o x.npy")
    assert done.code == 1 and "line 2 has 1 values where the heading has 2" in done.err
