"""Runs the samples in the README and the docs."""

import re
import shlex
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import tifffile
import torch
from astropy.io import fits
from PIL import Image
from skimage.transform import radon

import torch_randkrylov as rk
from tests.phantoms import sinogram
from tests.support import ROOT, photograph, randn, torchrun
from torch_randkrylov.cli.main import main
from torch_randkrylov.imaging.problems import add_noise, layered_earth
from torch_randkrylov.objective.rules import RULES

pytestmark = pytest.mark.slow

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return "\n".join(re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.S))


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_samples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(RULES, "entries", dict(RULES.entries))
    code = blocks(page, "python")
    Image.fromarray((255 * photograph(size=64)).byte().numpy()).save("photo.png")
    assert "assert" in code
    if "Start with torchrun" in code:
        Path("sample.py").write_text(code, "utf-8")
        done = torchrun(2, "sample.py", cwd=tmp_path)
        assert done.returncode == 0, done.stderr
    else:
        torch.manual_seed(0)
        exec(compile(code, page.name, "exec"), {"__name__": "sample"})


def write_scans():
    counts = 100 + 1e4 * np.exp(-sinogram(24, np.arange(0, 180, 6))[:, None].repeat(4, 1) / 24)
    with h5py.File("scan.h5", "w") as file:
        file["exchange/data"], file["exchange/data_white"] = counts, np.full((1, 4, 24), 1e4)
    Path("projections").mkdir()
    for number, frame in enumerate(counts):
        tifffile.imwrite(f"projections/{number}.tif", frame)
    tifffile.imwrite("flat.tif", np.full((4, 24), 1e4))


def test_command_samples(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    photo, earth = (255 * photograph(size=64)).byte().numpy(), layered_earth(32)
    Image.fromarray(photo).save("photo.png")
    Image.fromarray((999 * rk.gaussian_psf(1.0)).byte().numpy()).save("psf.png")
    fits.writeto("galaxy.fits", photo)
    fits.writeto("star.fits", rk.gaussian_psf(1.0).numpy())
    scipy.io.savemat("shake.mat", {"shot": {"y": photo, "f": rk.motion_psf(5, 20).numpy()}})
    tifffile.imwrite("stack.tif", np.stack([photo] * 10))
    A = rk.RayTracing.parallel_beam(32, range(0, 180, 6), 45)
    b = add_noise(A(earth), 0.01)[0].numpy()
    fan = rk.RayTracing.fan_beam(
        32, range(0, 360, 6), 48, source_distance=100, detector_distance=50
    )
    arrays = {"sinogram": b, "b": b, "fan": fan(earth), "radon": radon(np.pad(earth, 8))}
    arrays["cone"] = np.stack([arrays["fan"]] * 3, 1)
    write_scans()
    for name, array in arrays.items():
        np.save(name, array)
    scipy.sparse.save_npz("A.npz", A.to_scipy())
    scipy.io.savemat("problem.mat", {"A": A.to_scipy().astype(float), "b": b.ravel()})
    np.savetxt("rays.csv", randn(200, 5), delimiter=",")
    lines = [
        line
        for page in PAGES
        for line in blocks(page, "sh").splitlines()
        if line.startswith("randkrylov")
    ]
    assert len(lines) > 10
    for line in lines:
        words = shlex.split(line, comments=True)[1:]
        assert main(words) == 0 and Path(words[words.index("-o") + 1]).exists(), line


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\(([^)#]+)", page.read_text("utf-8")):
        assert (page.parent / target).exists(), target


def test_the_reference_names_every_export():
    text = (ROOT / "docs" / "reference.md").read_text("utf-8")
    for name in rk.__all__:
        assert f"`{name}`" in text and getattr(rk, name).__doc__
