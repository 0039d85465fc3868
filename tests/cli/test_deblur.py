import io
import os
import signal
import struct
import subprocess
import sys
import time
import zlib
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import scipy.ndimage
import skimage.data
import tifffile
import torch
from PIL import Image, ImageCms, ImageOps

import torch_randkrylov as rk
from tests.support import distance
from torch_randkrylov.imaging.deblurring import blurred as posing

pytestmark = pytest.mark.slow

COLOUR = (
    scipy.ndimage.gaussian_filter(skimage.data.astronaut()[60:180:3, 150:300:3], (1, 1, 0)) // 2
    + 60
)
GREY = COLOUR[..., 0]
ALPHA = (np.arange(GREY.size) % 251).astype(np.uint8).reshape(GREY.shape)
PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
OPTIONS = "--psf gaussian:1 --lam 0.1"


def clean_result(cli, array, options=OPTIONS):
    np.save("clean.npy", array.astype(np.float32))
    cli(f"deblur clean.npy {options} -o wanted.npy")
    return np.load("wanted.npy")


def test_a_photograph_cut_from_a_larger_scene(cli):
    scene, frame = skimage.data.camera().astype(float), np.s_[64:-64, 64:-64]
    truth, blurred = scene[frame], scipy.ndimage.gaussian_filter(scene, 2)[frame]
    blurred += np.random.default_rng(0).normal(
        0, 0.01 * np.sqrt(np.mean(blurred**2)), blurred.shape
    )
    Image.fromarray(blurred.round().clip(0, 255).astype(np.uint8)).save("in.png")
    cli("deblur in.png --psf gaussian:2 -o out.png")
    sharp, border = (
        np.array(Image.open("out.png")),
        np.pad(np.zeros((368, 368), bool), 8, constant_values=True),
    )
    assert distance(sharp, truth) < 0.72 * distance(blurred, truth)
    assert distance(sharp[border], truth[border]) < 0.85 * distance(blurred[border], truth[border])
    assert sharp.mean() == pytest.approx(blurred.mean(), rel=0.005)


@pytest.mark.parametrize("suffix", ["png", "tif"])
@pytest.mark.parametrize("scale", [np.uint8(1), np.uint16(257)])
@pytest.mark.parametrize("with_alpha", [False, True])
@pytest.mark.parametrize("base", [GREY, COLOUR], ids=["grey", "colour"])
def test_depth_and_alpha_carry_over(cli, base, with_alpha, scale, suffix):
    stored = (np.dstack([base, ALPHA]) if with_alpha else base) * scale
    if suffix == "png":
        Path("in.png").write_bytes(imagecodecs.png_encode(np.ascontiguousarray(stored)))
    else:
        kind = "rgb" if base.ndim == 3 else "minisblack"
        extra = {"extrasamples": ["unassalpha"]} if with_alpha else {}
        tifffile.imwrite("in.tif", stored, photometric=kind, compression="lzw", **extra)
    cli(f"deblur in.{suffix} {OPTIONS} -o out.{suffix}")
    found = (
        imagecodecs.png_decode(Path("out.png").read_bytes())
        if suffix == "png"
        else tifffile.imread("out.tif")
    )
    assert found.dtype == stored.dtype and found.shape == stored.shape
    if with_alpha:
        assert (found[..., -1] == stored[..., -1]).all()
        found = found[..., :-1].squeeze()
    assert np.abs(found - clean_result(cli, base * scale)).max() <= 0.55


@pytest.mark.parametrize("source, target", [("png", "tif"), ("tif", "jpg"), ("jpg", "png")])
def test_the_colour_profile_carries_over(cli, source, target):
    Image.fromarray(COLOUR).save(f"in.{source}", icc_profile=PROFILE)
    cli(f"deblur in.{source} {OPTIONS} -o out.{target}")
    assert Image.open(f"out.{target}").info["icc_profile"] == PROFILE


@pytest.mark.parametrize("suffix", ["png", "tif"])
def test_a_palette_is_read_as_its_colours(cli, suffix):
    image = Image.fromarray(COLOUR).quantize(64)
    image.save(f"in.{suffix}")
    assert isinstance(
        cli(f"deblur in.{suffix} {OPTIONS} -o out.npy --json").records[0]["lam"], float
    )
    assert distance(np.load("out.npy"), clean_result(cli, np.array(image.convert("RGB")))) < 1e-6


@pytest.mark.parametrize("orientation", range(1, 9))
def test_exif_rotation(cli, orientation):
    exif = Image.Exif()
    exif[274] = orientation
    Image.fromarray(COLOUR).save("in.jpg", exif=exif)
    options = "--psf motion:5,30 --lam 0.1"
    cli(f"deblur in.jpg {options} -o out.npy")
    upright = np.array(ImageOps.exif_transpose(Image.open("in.jpg")))
    assert distance(np.load("out.npy"), clean_result(cli, upright, options)) < 1e-6


def test_floats_are_kept_and_any_change_is_reported(cli):
    values = (GREY - 100.0).astype(">f4") * 1e4
    tifffile.imwrite("in.tif", values)
    assert cli(f"deblur in.tif {OPTIONS} -o out.tif").err == ""
    assert distance(tifffile.imread("out.tif"), clean_result(cli, values)) < 1e-6
    assert "are stored as 0 to 65535" in cli(f"deblur in.tif {OPTIONS} -o out.png").err
    Image.fromarray(255 * (GREY > 130).astype(np.uint8)).save("edges.png")
    assert "clipped" in cli(f"deblur edges.png {OPTIONS} -o out.png").err


@pytest.mark.parametrize("layout", ["one series", "page by page", "channels"])
def test_a_stack_with_a_3d_psf(cli, layout):
    truth = scipy.ndimage.gaussian_filter(np.random.default_rng(0).random((14, 24, 20)), 0.8) * 1e3
    psf = rk.gaussian_psf(1.0, size=5, ndim=3).numpy()
    stack = scipy.ndimage.convolve(truth, psf).astype(np.float32)
    tifffile.imwrite("psf.tif", psf * 7, photometric="minisblack")
    if layout == "channels":
        tifffile.imwrite(
            "in.tif", np.stack([stack, 2 * stack], 1), imagej=True, metadata={"axes": "ZCYX"}
        )
    for part in {"one series": [stack], "page by page": stack}.get(layout, []):
        tifffile.imwrite("in.tif", part, append=True)
    cli("deblur in.tif --psf psf.tif -o out.tif --plot")
    found = tifffile.imread("out.tif")
    assert distance(found[:, 0] if layout == "channels" else found, truth) < 0.5 * distance(
        stack, truth
    )
    cli.fails("deblur in.tif --psf psf.tif -o out.png", "write .tif or .npy")


@pytest.mark.parametrize("name", ["psf.png", "psf.npy", "psf.csv"])
def test_an_even_psf_of_any_scale_or_as_rgb(cli, name):
    psf = np.array([[0, 9, 30, 2], [5, 200, 90, 0]], np.uint8)
    Image.fromarray(np.dstack([psf] * 3)).save("psf.png")
    np.save("psf.npy", psf * 1e-3)
    np.savetxt("psf.csv", psf, delimiter=";")
    np.save("in.npy", scipy.ndimage.convolve(GREY.astype(float), psf / psf.sum()))
    cli(f"deblur in.npy --psf {name} --lam 1e-3 --boundary symmetric -o out.npy")
    assert distance(np.load("out.npy"), GREY) < 0.01


@pytest.mark.parametrize(
    "flags", ["--penalty tv --nonnegative", "--penalty laplacian", "--method gmres", "--lam gcv"]
)
def test_solver_flags_and_dead_pixels(cli, flags):
    blurred = scipy.ndimage.gaussian_filter(GREY.astype(float), 1.5) + np.random.default_rng(
        0
    ).normal(0, 0.3, GREY.shape)
    np.save("in.npy", np.where(ALPHA == 7, np.nan, blurred))
    Image.fromarray(255 * (ALPHA != 7).astype(np.uint8)).save("mask.png")
    cli(f"deblur in.npy --psf gaussian:1.5 --weights mask.png {flags} -o out.npy")
    assert distance(np.load("out.npy"), GREY) < 0.8 * distance(blurred, GREY)


def test_one_bad_file_does_not_lose_the_others(cli, monkeypatch):
    names, built, blur = ["a.png", "bad.png", 'c <b>"\n.png'], [], posing.Blur
    monkeypatch.setattr(posing, "Blur", lambda *args: built.append(args[2:]) or blur(*args))
    for name in names:
        Image.fromarray(GREY).save(name)
    Path("bad.png").write_bytes(Path("bad.png").read_bytes()[:200])
    done = cli.call(f"deblur {OPTIONS} -o out --json --logdir logs", *names)
    assert done.code == 1 and sorted(os.listdir("out")) == [names[0], names[2]]
    assert [record["input"] for record in done.records] == names and "truncated" in done.records[1][
        "error"
    ]
    assert built.count(("valid",)) == 1 and len(os.listdir("logs")) == 2


def png_claiming(side):
    Image.fromarray(GREY).save(file := io.BytesIO(), "PNG")
    content = file.getvalue()
    header = b"IHDR" + struct.pack(">II", side, side) + content[24:29]
    return content[:12] + header + struct.pack(">I", zlib.crc32(header)) + content[33:]


@pytest.mark.parametrize(
    "line, words",
    [
        ("missing.png --psf gaussian:1 -o o.png", "no such file"),
        ("cut.png --psf gaussian:1 -o o.png", "truncated"),
        ("cut.jpg --psf gaussian:1 -o o.png", "truncated"),
        ("cut.tif --psf gaussian:1 -o o.tif", "truncated"),
        ("cut-pages.tif --psf gaussian:1 -o o.tif", "truncated"),
        ("cut.npy --psf gaussian:1 -o o.png", "truncated"),
        ("huge.png --psf gaussian:1 -o o.png", "the limit is"),
        ("huge.npy --psf gaussian:1 -o o.png", "the limit is"),
        ("nan.npy --psf gaussian:1 -o o.png", "NaN"),
        ("in.png --psf zeros.npy -o o.png", "all zeros"),
        ("in.png --psf large.npy -o o.png", "larger than the image"),
        ("in.png --psf gaussian:1e9 -o o.png", "larger than the image"),
        ("in.png --psf gaussian:-1 -o o.png", "gaussian:SIGMA"),
        ("in.png --psf gauss:1 -o o.png", "neither a file"),
        ("in.png --psf gaussian:1,1 -o o.png", "not a stack"),
        ("in.png --psf gaussian:1 -o in.png", "never overwritten"),
        ("in.png --psf gaussian:1 -o link.png", "never overwritten"),
        ("in.png --psf gaussian:1 -o .", "never overwritten"),
        ("in.png --psf large.npy -o large.npy", "never overwritten"),
        ("in.png --psf gaussian:1 -o o.png --plot cut.png", "would overwrite"),
        ("in.png --psf gaussian:1 -o nowhere/o.png", "no folder"),
        ("in.png --psf gaussian:1 -o o.gif", "end its name"),
        ("in.png cut.png --psf gaussian:1 -o o.png", "need a folder"),
        ("in.png --psf gaussian:1 -o o.png --lam -1", "--lam"),
        pytest.param(
            "in.png --psf gaussian:1 -o o.png --device cuda",
            "no CUDA device",
            marks=pytest.mark.skipif(torch.cuda.is_available(), reason="has a CUDA device"),
        ),
    ],
)
def test_bad_input_gets_one_line(cli, line, words):
    for name in ("in.png", "cut.png", "cut.jpg"):
        Image.fromarray(COLOUR).save(name)
    Image.fromarray(GREY).save(
        "cut-pages.tif", save_all=True, append_images=[Image.fromarray(GREY)] * 6
    )
    tifffile.imwrite("cut.tif", np.stack([GREY] * 7))
    arrays = {
        "cut": GREY,
        "nan": GREY * np.nan,
        "zeros": np.zeros((3, 3)),
        "large": np.ones((99, 99)),
    }
    for name, array in arrays.items():
        np.save(name, array)
    for path in Path().glob("cut*"):
        path.write_bytes(path.read_bytes()[: path.stat().st_size * 4 // 7])
    Path("huge.png").write_bytes(png_claiming(10**6))
    with open("huge.npy", "wb") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<f4", "fortran_order": False, "shape": (10**6,) * 2}
        )
    os.symlink("in.png", "link.png")
    cli.fails(f"deblur {line}", words)


def test_an_interrupted_write_keeps_the_old_file(cli, monkeypatch):
    def interrupted(file, array):
        file.write(b"half")
        raise KeyboardInterrupt

    Image.fromarray(GREY).save("in.png")
    Path("out.npy").write_bytes(b"old")
    monkeypatch.setattr(np, "save", interrupted)
    cli.fails(f"deblur in.png {OPTIONS} -o out.npy", "interrupted")
    assert Path("out.npy").read_bytes() == b"old"


def test_ctrl_c_during_a_solve(cli):
    Image.fromarray(skimage.data.camera()).save("in.png")
    line = "deblur in.png --psf gaussian:2 --lam .01 --tol 0 --penalty tv"
    line += " --max-iter 9000 -o o.png --logdir log"
    process = subprocess.Popen(
        [sys.executable, "-m", "torch_randkrylov", *line.split()],
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    )
    while process.poll() is None and not any(p.stat().st_size > 1000 for p in Path().glob("log/*")):
        time.sleep(0.1)
    process.send_signal(signal.SIGINT)
    assert "interrupted" in process.communicate(timeout=60)[1] and process.returncode == 130
    assert sorted(os.listdir()) == ["in.png", "log"]


def test_help_does_not_import_torch():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "torch_randkrylov", "deblur", "--help"],
        capture_output=True,
        text=True,
    )
    assert "--psf" in done.stdout and not [
        x for x in done.stderr.splitlines() if x.endswith((" torch", " numpy"))
    ]


@pytest.mark.parametrize("problem", ["blur", "seismic"])
def test_demo(cli, problem):
    done = cli(f"demo {problem} --size 64 --plot")
    assert all(word in done.out for word in ("error 0.", "λ", "steps", "stop:", " s on "))
    assert Image.open(f"demo-{problem}.png").size == (3 * 70 + 6, 76 + 12)
    assert Image.open(f"demo-{problem}-plot.png").width > 1000
