"""Pixels as their files mean them, and calibration that comes out as it went in."""

import itertools
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import ExifTags, Image

from tests.support import photograph
from torch_randkrylov.imaging.files.arrays import Wanted
from torch_randkrylov.imaging.files.checks import FileError
from torch_randkrylov.imaging.files.images import read_picture
from torch_randkrylov.imaging.files.output import write_result

pytestmark = pytest.mark.filterwarnings("ignore::torch_randkrylov.Note")

GREY = (255 * photograph(size=24)).byte().numpy()[:, :20]
COLOUR = np.stack([GREY, GREY[::-1], GREY[:, ::-1]], -1)
SIZES = {"T": 2, "Z": 5, "C": 3, "Y": 6, "X": 7}
ORDERS = ["".join(p) + "YX" for n in range(4) for p in itertools.permutations("TZC", n)]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(name):
    return read_picture(Path(name), Wanted())


def copied(name, to):
    write_result(Path(to), read(name))


def write_imagej(name, array, axes, **options):
    """ImageJ's ``order`` lists the axes from the fastest on."""
    sizes = dict(zip(axes, array.shape, strict=True))
    order = axes[-3::-1] + "".join(axis for axis in "CZT" if axis not in axes)
    counts = [
        f"{key}={sizes.get(axis, 1)}"
        for key, axis in (("channels", "C"), ("slices", "Z"), ("frames", "T"))
    ]
    lines = ["ImageJ=1.54f", f"images={array[..., 0, 0].size}", *counts, "hyperstack=true"]
    lines += [f"order={order.lower()}", "unit=\\u00B5m", "spacing=0.2", "finterval=1.5", ""]
    options |= {
        "resolution": ((200, 13), (100, 7)),
        "resolutionunit": 1,
        "photometric": "minisblack",
    }
    tifffile.imwrite(name, array, description="\n".join(lines), metadata=None, **options)


@pytest.mark.parametrize("dtype", ["u1", "u2", "f4"])
@pytest.mark.parametrize("axes", ORDERS)
@pytest.mark.parametrize("kind", ["imagej", "ome"])
def test_a_stack_keeps_its_axes_voxel_size_and_dtype(kind, axes, dtype):
    array = np.random.default_rng(0).integers(0, 255, [SIZES[axis] for axis in axes]).astype(dtype)
    order = "<>"[len(axes) % 2]
    if kind == "imagej":
        tags = tifffile.imagej_metadata_tag({"Info": "a cell", "Ranges": (1.0, 9.0)}, order)
        write_imagej("in.tif", array, axes, byteorder=order, extratags=tags)
    else:
        sizes = {"PhysicalSizeX": 0.065, "PhysicalSizeZ": 200.0, "PhysicalSizeZUnit": "nm"}
        metadata = {"axes": axes, "Name": "Zelle ß", **sizes}
        tifffile.imwrite(
            "in.tif", array, ome=True, photometric="minisblack", metadata=metadata, byteorder=order
        )
    picture = read("in.tif")
    assert "Z" not in axes or picture.values.shape[-3] == SIZES["Z"]
    copied("in.tif", "out.tif")
    with tifffile.TiffFile("in.tif") as given, tifffile.TiffFile("out.tif") as made:
        (series,) = made.series
        assert (series.kind, series.axes, series.dtype) == (kind, axes, array.dtype)
        assert np.array_equal(series.asarray(), array)
        assert made.pages.first.resolution == given.pages.first.resolution
        assert made.imagej_metadata == given.imagej_metadata
        if kind == "ome":
            ours, theirs = (
                tifffile.xml2dict(f.ome_metadata)["OME"]["Image"] for f in (made, given)
            )
            assert ours == theirs and "UUID" not in made.ome_metadata


def test_ome_planes_that_name_their_file_are_not_looked_for_there():
    array = np.stack([GREY, GREY // 2])
    planes = "".join(
        f'<TiffData FirstZ="{z}" IFD="{z}"><UUID FileName="in.tif">u</UUID></TiffData>'
        for z in range(2)
    )
    sizes = 'SizeX="20" SizeY="24" SizeZ="2" SizeC="1" SizeT="1"'
    xml = (
        '<?xml version="1.0"?><OME UUID="u"><Image ID="Image:0"><Pixels ID="Pixels:0" Type="uint8" '
        f'DimensionOrder="XYZCT" {sizes}>{planes}</Pixels></Image></OME>'
    )
    tifffile.imwrite("in.tif", array, description=xml, metadata=None)
    copied("in.tif", "out.tif")
    Path("in.tif").unlink()
    with tifffile.TiffFile("out.tif") as made:
        assert made.is_ome and "in.tif" not in made.ome_metadata
        assert np.array_equal(made.asarray(), array)


def test_imagejs_colour_table_is_kept_and_not_applied():
    table = 257 * np.random.default_rng(0).integers(0, 256, (3, 256)).astype(np.uint16)
    tifffile.imwrite("in.tif", GREY, imagej=True, colormap=table)
    assert np.array_equal(read("in.tif").values, GREY)
    copied("in.tif", "out.tif")
    with tifffile.TiffFile("out.tif") as made:
        assert np.array_equal(made.pages.first.colormap, table)


@pytest.mark.parametrize("orientation", [1, 6])
@pytest.mark.parametrize(
    "names", list(itertools.product(["jpg", "png", "tif"], repeat=2)), ids="-".join
)
def test_exif_and_dpi_carry_over(names, orientation):
    tag, exif = ExifTags.Base, Image.Exif()
    exif.update({tag.Make: "Maker", tag.Copyright: "All mine", tag.Orientation: orientation})
    exif[ExifTags.IFD.Exif] = {tag.ExposureTime: 0.004, tag.DateTimeOriginal: "2020:01:02 03:04:05"}
    exif[ExifTags.IFD.GPSInfo] = {ExifTags.GPS.GPSLatitudeRef: "N"}
    Image.fromarray(COLOUR).save("in.jpg", exif=exif, dpi=(300, 150))
    copied("in.jpg", f"first.{names[0]}"), copied(f"first.{names[0]}", f"second.{names[1]}")
    with Image.open(f"second.{names[1]}") as image:
        found, turn = image.getexif(), slice(None, None, 1 if orientation == 1 else -1)
        assert (found[tag.Make], found[tag.Copyright]) == ("Maker", "All mine")
        assert found.get(tag.Orientation, 1) == 1 and image.size == (20, 24)[turn]
        assert found.get_ifd(ExifTags.IFD.Exif)[tag.ExposureTime] == pytest.approx(0.004)
        assert found.get_ifd(ExifTags.IFD.GPSInfo)[ExifTags.GPS.GPSLatitudeRef] == "N"
        assert tuple(map(float, image.info["dpi"])) == pytest.approx((300, 150)[turn], abs=0.02)


def write_associated(name):
    alpha = np.linspace(80, 255, 20).astype(np.uint8) + np.zeros((24, 1), np.uint8)
    multiplied = np.rint(COLOUR * (alpha[..., None] / 255)).astype(np.uint8)
    tifffile.imwrite(name, np.dstack([multiplied, alpha]), extrasamples=["assocalpha"])


def write_few_bits(name, bits):
    rows = np.unpackbits(GREY[..., None], -1)[..., :bits].reshape(24, -1)
    tifffile.imwrite(name, np.packbits(rows, -1), metadata=None)
    with tifffile.TiffFile(name, mode="r+b") as file:
        file.pages.first.tags["BitsPerSample"].overwrite(bits)
        file.pages.first.tags["ImageWidth"].overwrite(20)


@pytest.mark.parametrize(
    "write",
    [
        lambda name: Image.fromarray(COLOUR).convert("YCbCr").save(name, compression="tiff_lzw"),
        lambda name: tifffile.imwrite(name, COLOUR, compression="jpeg"),
        lambda name: Image.fromarray(np.dstack([COLOUR, GREY // 2])).convert("RGBA").save(name),
        lambda name: tifffile.imwrite(
            name, np.dstack([COLOUR, GREY // 2]), photometric="separated"
        ),
        write_associated,
        *(lambda name, bits=bits: write_few_bits(name, bits) for bits in (1, 2, 4)),
    ],
)
def test_a_tiff_is_read_as_pillow_shows_it(write):
    write("in.tif")
    values = read("in.tif").values
    with Image.open("in.tif") as image:
        shown = np.asarray(image.convert("RGB")).astype(int)
    assert np.abs(np.moveaxis(shown, -1, 0) - values).max() <= 2


@pytest.mark.parametrize("largest", [15, 255, 4095, 65535])
@pytest.mark.parametrize("kind", [2, 3, 5, 6])
def test_netpbm_values_are_read_as_stored(kind, largest):
    values = (COLOUR if kind in (3, 6) else GREY).astype(int) * largest // 255
    raw = values.astype(">u2" if largest > 255 else "u1").tobytes()
    body = raw if kind > 3 else " ".join(map(str, values.ravel())).encode()
    Path("in.ppm").write_bytes(f"P{kind}\n# a camera\n20 24\n{largest}\n".encode() + body)
    assert np.array_equal(read("in.ppm").in_file_order()[0], values)
    Path("in.ppm").write_bytes(Path("in.ppm").read_bytes()[:-30])
    with pytest.raises(FileError, match="truncated"):
        read("in.ppm")


def test_an_animation_is_refused_and_jfif_is_a_jpeg():
    first, second = map(Image.fromarray, (COLOUR, COLOUR[::-1]))
    first.save("in.webp", save_all=True, append_images=[second])
    with pytest.raises(FileError, match="animation"):
        read("in.webp")
    first.save("in.jfif", "JPEG")
    assert read("in.jfif").values.shape == (3, 24, 20)
