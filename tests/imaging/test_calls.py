"""The tasks from Python, beside the command."""

import base64
import io
import json
import re
import warnings
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import tifffile
import torch
from PIL import Image

import torch_randkrylov as rk
from scripts.benchmarks.measured_data import FOLDER as MEASURED
from tests.phantoms import sinogram
from tests.support import distance, photograph, randn
from torch_randkrylov.cli.main import main
from torch_randkrylov.cli.parser import build_parser
from torch_randkrylov.imaging import keywords

pytestmark = pytest.mark.filterwarnings("ignore::torch_randkrylov.Note")
needs_measured = pytest.mark.skipif(not MEASURED.is_dir(), reason="no measured data is here")

SHARP = torch.stack([photograph(name, 64) for name in ("camera", "coins", "chelsea")])
BLURRED = rk.Blur(rk.gaussian_psf(1.2), (64, 64))(SHARP) + 0.005 * randn(3, 64, 64).float()
DEGREES = np.arange(0, 180, 4)
INTEGRALS = np.linspace(0.5, 1, 20)[:, None] * sinogram(32, DEGREES)[:, None] / 32


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def scan():
    with h5py.File("scan.h5", "w") as file:
        file["exchange/data"] = 100 + 1e4 * np.exp(-INTEGRALS)
        file["exchange/data_white"] = np.full((1, 20, 32), 1e4 + 100)
        file["exchange/data_dark"], file["exchange/theta"] = np.full((1, 20, 32), 100.0), DEGREES
    return "scan.h5"


def command(line, *more):
    assert main([*line.split(), *map(str, more), "-o", "command.npy"]) == 0
    return np.load("command.npy")


def test_every_flag_is_a_keyword():
    (commands,) = (each.choices for each in build_parser()._actions if each.dest == "command")
    own = {"help", "inputs", "psf", "format", "json", "timeout"}
    for name, typed in (("deblur", keywords.DeblurOptions), ("tomo", keywords.ScanOptions)):
        flags = {action.dest for action in commands[name]._actions}
        assert flags - own == set(typed.__annotations__) - {"progress"}


@pytest.mark.slow
@pytest.mark.parametrize(
    "flags, options",
    [
        ("", {}),
        ("--penalty tv --nonnegative", {"penalty": rk.TotalVariation(), "nonnegative": True}),
        (
            "--lam discrepancy:150 --boundary reflect",
            {"lam": rk.Discrepancy(150.0), "boundary": "reflect"},
        ),
        ("--max-memory 0.0005", {"max_memory": 0.0005}),
    ],
)
def test_a_photograph_in_any_form_gives_the_commands_image(flags, options, capsys):
    pixels = (255 * BLURRED).clamp(0, 255).byte()
    Image.fromarray(array := pixels.permute(1, 2, 0).numpy()).save("in.png")
    wanted = command(f"deblur in.png --psf gaussian:1.2 --json {flags}")
    record = json.loads(capsys.readouterr().out)
    for image in ("in.png", Path("in.png"), array, torch.from_numpy(array)):
        result = rk.deblur(image, "gaussian:1.2", **options)
        assert result.image.shape == wanted.shape and distance(result.image, wanted) < 1e-5
    same = record.keys() - {"input", "output", "seconds", "notes"}
    assert {key: result.summary()[key] for key in same} == {key: record[key] for key in same}
    for image in (pixels, pixels[None]):
        found = rk.deblur(image, "gaussian:1.2", **options).image
        assert found.shape == image.shape and distance(found, wanted.transpose(2, 0, 1)) < 1e-5


def test_a_stack_with_a_psf_in_an_array():
    stack, psf = BLURRED.repeat(3, 1, 1).numpy(), rk.gaussian_psf(0.8, size=5, ndim=3)
    np.save("psf.npy", psf)
    tifffile.imwrite("in.tif", stack, imagej=True, metadata={"axes": "ZYX", "spacing": 0.3})
    wanted = command("deblur in.tif --psf psf.npy")
    result = rk.deblur(stack, psf)
    assert distance(result.image, wanted) < 1e-5 and distance(result.psf, psf) < 1e-6
    rk.deblur("in.tif", "psf.npy").save("out.tif")
    with tifffile.TiffFile("out.tif") as file:
        assert file.imagej_metadata["spacing"] == 0.3 and distance(file.asarray(), wanted) < 1e-5


def test_a_psf_keeps_its_dimensions():
    assert rk.deblur(BLURRED.repeat(2, 1, 1), np.ones((3, 3, 3)), lam=0.1).psf.shape == (3, 3, 3)
    assert rk.deblur(BLURRED, torch.ones(1, 1, 3, 3), lam=0.1).psf.shape == (3, 3)


def test_the_samples_of_a_batch_are_solved_apart_and_left_unchanged():
    batch = torch.stack([BLURRED, BLURRED.flip(0) + 0.03 * randn(3, 64, 64)])
    before, result = batch.clone(), rk.deblur(batch, "gaussian:1.2")
    assert result.image.dtype == torch.float64 and torch.equal(batch, before)
    assert distance(result.image[1], rk.deblur(batch[1], "gaussian:1.2").image) < 1e-5
    assert result.lam[1] > result.lam[0]
    assert distance(result.image[0], SHARP) < 0.8 * distance(BLURRED, SHARP)


def test_notes_are_warnings_at_the_callers_line_and_name_keywords():
    psf = np.fft.ifftshift(rk.gaussian_psf(1.2, size=15).numpy())
    with pytest.warns(rk.Note, match="FFT order.*`psf_as_is=True`") as caught:
        result = rk.deblur(BLURRED, psf)
    assert [str(each.message) for each in caught] == result.notes and caught[0].filename == __file__
    with pytest.warns(rk.OptionWarning, match="sketch has no effect"):
        rk.deblur(BLURRED, "gaussian:1.2", sketch="sparse", lam=0.1, penalty="tv")


def test_no_message_of_a_task_names_a_flag():
    for path in Path(rk.__file__).parent.glob("imaging/**/*.py"):
        code = re.sub(r'""".*?"""', "", path.read_text("utf-8"), flags=re.S)
        assert not re.search(r"--[a-z{]", code), path


@pytest.mark.parametrize(
    "options, error, words",
    [
        ({"lamb": 1}, TypeError, "unknown option 'lamb'"),
        ({"lam": -1}, ValueError, "lam: -1 is not"),
        ({"max_iter": 2.5}, ValueError, "max_iter: 2.5 is not"),
        ({"nonnegative": "no"}, TypeError, "True or False"),
        ({"boundary": "mirror"}, ValueError, "unknown boundary"),
        ({"gain": 2}, ValueError, 'noise="poisson"'),
        ({"weights": np.ones((5, 5))}, ValueError, r"weights: has shape \(5, 5\)"),
        ({"output": "nowhere/x.png"}, ValueError, "no folder"),
        ({"image": BLURRED / 0}, ValueError, "image: has .* NaN"),
        ({"image": np.ma.masked_less(BLURRED.numpy(), 0.2)}, ValueError, "masked array"),
        ({"image": np.ones(9)}, ValueError, "neither an image nor a stack"),
        ({"psf": 2.0}, TypeError, "psf must be a file, an array or a tensor"),
        ({"image": None}, TypeError, "image must be"),
    ],
)
def test_bad_input_names_its_cause(options, error, words):
    with pytest.raises(error, match=words):
        rk.deblur(**{"image": BLURRED, "psf": "gaussian:1"} | options)


def test_an_input_is_never_overwritten():
    np.save("in.npy", BLURRED)
    with pytest.raises(ValueError, match="it is an input"):
        rk.deblur("in.npy", "gaussian:1", output="in.npy")
    with pytest.raises(ValueError, match="it is an input"):
        rk.deblur("in.npy", "gaussian:1").save("./in.npy")


def test_a_result_shows_itself(capsys):
    result = rk.deblur(BLURRED, "gaussian:1.2", progress=True, max_iter=5, plot="plot.png")
    assert "step" in capsys.readouterr().err and Image.open("plot.png").width > 1000
    page = result._repr_html_()
    shown = Image.open(io.BytesIO(base64.b64decode(re.search('base64,(.*?)"', page)[1])))
    assert shown.width == 2 * shown.height and f"λ {result.lam:.4g}" in page


def test_a_scan_gives_the_commands_volume_and_streams_to_a_file(scan):
    wanted = command("tomo scan.h5 --spacing 0.5mm")
    result = rk.tomo.reconstruct(scan, spacing="0.5mm")
    assert distance(result.image, wanted) < 1e-5 and abs(result.offset) < 0.3
    assert (result.slices, result.pixel_size, result.unit) == (20, 0.5, "mm")
    for name in ("volume.tif", "volume.npy"):
        streamed = rk.tomo.reconstruct(rk.tomo.read_scan(scan), spacing="0.5mm", output=name)
        assert distance(streamed.image, wanted) < 1e-5
    for each in (result, streamed):
        each.save("volume.mat")
        assert scipy.io.loadmat("volume.mat")["pixel_size"].ravel().tolist() == [0.5] * 3


def test_a_scan_in_arrays_or_in_a_list_of_files(scan):
    wanted = rk.tomo.reconstruct(scan, slices=slice(2, 6), bin=2).image
    counts = 100 + 1e4 * np.exp(-INTEGRALS)
    for number, frame in enumerate(counts):
        np.save(f"p{number}.npy", frame)
    given = {"flat": np.full((20, 32), 1e4 + 100), "dark": 100, "angles": torch.tensor(DEGREES)}
    for source in (counts, torch.tensor(counts), list(Path().glob("p*.npy"))):
        assert (
            distance(rk.tomo.reconstruct(source, slices="2:6", bin=2, **given).image, wanted) < 1e-5
        )


def test_a_corrected_scan_comes_with_its_operator(scan):
    opened = rk.tomo.read_scan(scan)
    assert opened.shape == (20, 45, 32) and opened.rows([3]).min() > 100
    found = rk.tomo.correct(opened, offset=0, remove_rings=False)
    assert distance(found.values, INTEGRALS.swapaxes(0, 1)) < 1e-5 and found.weights is None
    x = rk.Reconstruction(found.operator, lam=0.5, max_iter=99, tol=1e-6)(found.values[7])
    wanted = rk.tomo.reconstruct(scan, offset=0, remove_rings=False, slices=7, lam=0.5).image
    assert distance(x, wanted) < 1e-2
    assert rk.tomo.correct(opened, slices=7).values.shape == (1, 45, 32)
    with pytest.raises(ValueError, match="give `angles` to read_scan"):
        rk.tomo.correct(opened, angles="0:360")


def test_a_task_leaves_the_process_as_it_was():
    Image.fromarray((255 * SHARP[0]).byte().numpy()).save("in.png")
    before = Image.MAX_IMAGE_PIXELS, list(warnings.filters)
    rk.deblur("in.png", "defocus:1", lam=0.2)
    assert (Image.MAX_IMAGE_PIXELS, warnings.filters) == before and before[0]


@needs_measured
@pytest.mark.slow
def test_measured_data_gives_the_commands_images():
    tooth = MEASURED / "tooth" / "tooth.h5"
    assert distance(rk.tomo.reconstruct(tooth, bin=2).image, command("tomo --bin 2", tooth)) < 1e-5
    content = scipy.io.loadmat(MEASURED / "crosshole" / "AM13_data.mat")
    np.savetxt("rays.csv", rays := np.hstack([content["S"], content["R"], content["d_obs"]]))
    wanted = command("tomo rays.csv --geometry rays")
    for result in (rk.tomo.travel_times(rays), rk.tomo.reconstruct("rays.csv", geometry="rays")):
        assert distance(result.image, wanted) < 1e-5 and result.penalty == "gradient"
