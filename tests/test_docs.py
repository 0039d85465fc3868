"""Runs the samples in the README and the docs."""

import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import tifffile
from astropy.io import fits
from PIL import Image
from skimage.transform import radon

import torch_randkrylov as rk
from scripts.pages import run_page
from tests.phantoms import sinogram
from tests.support import ROOT, photograph, randn, torchrun
from torch_randkrylov.cli.main import main
from torch_randkrylov.imaging.problems import add_noise, layered_earth
from torch_randkrylov.objective.rules import RULES

pytestmark = pytest.mark.slow

MANUAL = [page for page in sorted((ROOT / "docs").rglob("*.md")) if page.parent.name != "api"]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *MANUAL]


def blocks(page, language):
    return "\n".join(re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.S))


def write_photo():
    Image.fromarray((255 * photograph(size=64)).byte().numpy()).save("photo.png")


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_samples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(RULES, "entries", dict(RULES.entries))
    write_photo()
    assert "assert" in page.read_text("utf-8")
    if "Start with torchrun" in (code := blocks(page, "python")):
        Path("sample.py").write_text(code, "utf-8")
        done = torchrun(2, "sample.py", cwd=tmp_path)
        assert done.returncode == 0, done.stderr
    else:
        run_page(page, quick=True)


def test_a_page_gets_its_pictures_redrawn_and_its_checks_run(tmp_path):
    page = tmp_path / "page.md"
    drawing = (
        "```python\nimport matplotlib.pyplot as plt\nplt.figure(figsize=(2, 1))\nplt.show()\n```"
    )
    page.write_text(f"{drawing}\n![A figure](figure.png)\n<!-- quick: assert False -->")
    run_page(page, quick=False)
    assert Image.open(tmp_path / "figure.png").size == (180, 90)
    with pytest.raises(AssertionError):
        run_page(page, quick=True)
    page.write_text(drawing)
    with pytest.raises(ValueError, match="no picture"):
        run_page(page, quick=True)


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
    write_photo()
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


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text("utf-8"), flags=re.S)


def anchors(page):
    titles = re.findall(r"^#+ (.*)", prose(page), re.M)
    return {"", *(re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles)}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere_in_plain_markdown(page):
    for name, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", prose(page)):
        assert (target := page.parent / name if name else page).exists(), name
        assert not anchor or anchor in anchors(target), f"{name}#{anchor}"


def test_every_picture_is_shown():
    text = "".join(page.read_text("utf-8") for page in PAGES)
    assert [p.name for p in (ROOT / "docs" / "images").iterdir() if p.name not in text] == []


def test_the_site_builds_without_a_warning_and_has_every_export(tmp_path):
    source, site = shutil.copytree(ROOT / "docs", tmp_path / "docs"), tmp_path / "site"
    command = [sys.executable, "-m", "sphinx", "-q", "-W", "--keep-going", source, site]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    listed = (site / "reference.html").read_text("utf-8")
    names = [f"{m}.{n}" for m in ("tomo", "deepinv", "distributed") for n in getattr(rk, m).__all__]
    for name in (*rk.__all__, *names):
        assert f'href="api/{name}.html"' in listed
        assert "&gt;&gt;&gt;" in (site / "api" / f"{name}.html").read_text("utf-8"), name
    assert "<math" in (site / "concepts.html").read_text("utf-8")
    assert "tikhonov" in (site / "searchindex.js").read_text("utf-8")
