"""What a user's editor and type checker see."""

import inspect
import re
import shutil
import subprocess
import sys
import zipfile

import pytest
from torch import nn

import torch_randkrylov as rk
from tests.support import ROOT

PROGRAM = """
import numpy as np
import torch
import torch_randkrylov as rk

A = rk.Blur(rk.gaussian_psf(1.5), (32, 32))
b: torch.Tensor = A(torch.rand(32, 32))
x: torch.Tensor = rk.solve(A, b, lam=rk.Discrepancy(0.1), penalty="tv", weights=np.ones(32)).x
x = rk.solve(np.eye(3), [1.0, 2.0, 3.0], callback=lambda progress: progress.step > 3).x
layer = rk.Reconstruction(A, lam=0.1, learn_lam=True, backward="implicit", tol=0)
x = layer(b, prior=b, max_iter=5)
x = rk.PlugAndPlay(A, torch.relu, lam=[0.1, 0.2], rounds=1, fixed_steps=True)(b)
result: rk.TaskResult = rk.deblur("photo.png", "auto", penalty="tv", nonnegative=True)
x = rk.tomo.reconstruct(rk.tomo.read_scan("scan.h5", dark=100), bin=2, slices=slice(4)).image
"""
MISSPELT = """
rk.solve(A, b, penalti="tv")
rk.Reconstruction(A, nonegative=True)
layer(b, max_iters=5)
rk.PlugAndPlay(A, torch.relu, fixed_step=True)
rk.deblur(b, "auto", flip=True)
rk.tomo.reconstruct("scan.h5", bins=2)
rk.solve(A, b, backward="implict")
"""


def exports():
    for module in (rk, rk.deepinv, rk.distributed, rk.tomo):
        yield from (getattr(module, name) for name in module.__all__)


@pytest.mark.parametrize("export", list(exports()), ids=lambda each: each.__name__)
def test_an_export_has_an_example_and_real_types(export):
    assert ">>>" in export.__doc__
    names = dir(export) if inspect.isclass(export) else ()
    own = [
        n
        for n in names
        if n in ("forward", "__init__") or not (n[0] == "_" or hasattr(nn.Module, n))
    ]
    for thing in [getattr(export, name) for name in own] or [export]:
        if inspect.isroutine(thing) and "torch_randkrylov" in str(getattr(thing, "__module__", "")):
            assert not re.search(r"\bAny\b", str(inspect.signature(thing))), thing


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """A folder with the contents of the wheel."""
    source, site = (tmp_path_factory.mktemp(name) for name in ("source", "site"))
    shutil.copytree(ROOT / "torch_randkrylov", source / "torch_randkrylov")
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    build = "from setuptools import build_meta; build_meta.build_wheel('.')"
    subprocess.run([sys.executable, "-c", build], cwd=source, check=True, capture_output=True)
    zipfile.ZipFile(next(source.glob("*.whl"))).extractall(site)
    return site


@pytest.mark.slow
def test_the_wheel_has_every_file_of_the_package(site):
    def files(root):
        found = (root / "torch_randkrylov").rglob("*.*")
        return {each.relative_to(root) for each in found if "__pycache__" not in each.parts}

    assert files(site) == files(ROOT)


@pytest.mark.slow
def test_a_strict_check_against_the_wheel(site, tmp_path):
    (tmp_path / "user.py").write_text(PROGRAM + MISSPELT)
    check = [sys.executable, "-m", "mypy", "--strict", "user.py"]
    done = subprocess.run(
        check, cwd=tmp_path, env={"PYTHONPATH": str(site)}, capture_output=True, text=True
    )
    first = PROGRAM.count("\n") + 2
    failed = {int(line) for line in re.findall(r"user.py:(\d+): error", done.stdout)}
    assert failed == set(range(first, first + MISSPELT.count("\n") - 1)), done.stdout
