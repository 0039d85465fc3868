"""A full disk, and inputs that cannot fit into memory."""

import subprocess
import sys

import numpy as np
import pytest
import tifffile
import torch

from tests.support import ROOT, randn
from torch_randkrylov.core import memory
from torch_randkrylov.imaging.files.output import OUTPUT_SUFFIXES

needs_linux = pytest.mark.skipif(sys.platform != "linux", reason="these limits are Linux's")

DRIVER = """
import resource, sys
from torch_randkrylov.cli.main import main
import torch_randkrylov.cli.runner, torch_randkrylov.imaging.plot
used = 1024 * int(open("/proc/self/status").read().split("VmSize:")[1].split()[0])
name, limit = sys.argv[1], int(sys.argv[2]) + used * (sys.argv[1] == "RLIMIT_AS")
resource.setrlimit(getattr(resource, name), (limit, limit))
print(*(main(line.split()) for line in sys.argv[3:]))
"""


def limited(folder, name, limit, lines):
    """Each line's exit code and error, from a process of its own."""
    code = f"import sys; sys.path.insert(0, {str(ROOT)!r})" + DRIVER
    command = [sys.executable, "-B", "-c", code, name, str(limit), *lines]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    errors = [line for line in done.stderr.splitlines() if "randkrylov: error:" in line]
    return list(zip(done.stdout.splitlines()[-1].split(), errors, strict=True))


@needs_linux
@pytest.mark.slow
@pytest.mark.parametrize("limit", [100, 9000])
def test_an_output_that_the_disk_cuts_short_is_an_error_and_no_file(tmp_path, limit):
    np.save(tmp_path / "in.npy", randn(128, 128))
    np.save(tmp_path / "scan.npy", randn(12, 9, 20).abs())
    (tmp_path / "x.tif").write_text("earlier")
    names = [f"x{suffix}" for suffix in OUTPUT_SUFFIXES] + ["volume.tif", "volume.npy"]
    lines = [
        ("tomo scan.npy --offset 0" if "volume" in name else "deblur in.npy --psf gaussian:1")
        + f" --lam 0.1 --max-iter 2 -o {name}"
        for name in names
    ]
    for name, (code, error) in zip(
        names, limited(tmp_path, "RLIMIT_FSIZE", limit, lines), strict=True
    ):
        assert code == "1" and f"cannot write {name}: File too large" in error
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in.npy", "scan.npy", "x.tif"]
    assert (tmp_path / "x.tif").read_text() == "earlier"


@needs_linux
@pytest.mark.slow
def test_what_cannot_fit_under_a_ulimit_is_refused_by_its_header(tmp_path):
    # Too large even for tiles.
    tifffile.imwrite(tmp_path / "big.tif", np.zeros((12000, 12000), np.uint8), compression="zlib")
    (tmp_path / "wide.mtx").write_text(
        "%%MatrixMarket matrix coordinate real general\n2 50000000 1\n1 1 1\n"
    )
    np.save(tmp_path / "b.npy", np.ones(2))
    np.save(tmp_path / "sinogram.npy", np.ones((180, 64)))
    lines = ["deblur big.tif --psf gaussian:1", "solve wide.mtx b.npy", "tomo big.tif"]
    lines += ["deblur sinogram.npy --psf big.tif", "solve sinogram.npy big.tif"]
    lines = [
        f"{line} -o x.npy" for line in (*lines, "tomo sinogram.npy --layout angle-rows --size 4096")
    ]
    for code, error in limited(tmp_path, "RLIMIT_AS", 10**9, lines):
        assert code == "1" and "needs up to" in error and "MB is free" in error


@pytest.mark.parametrize("version", [1, 2])
def test_a_containers_limit_counts_less_what_is_in_use(tmp_path, monkeypatch, version):
    line, folder, limit, used, cached = {
        1: ("4:memory:/a/b", "memory", "limit_in_bytes", "usage_in_bytes", "total_inactive_file"),
        2: ("0::/a/b", "", "max", "current", "inactive_file"),
    }[version]
    for name, most in (("a", "5000"), ("a/b", "max" if version == 2 else str(2**63))):
        (group := tmp_path / folder / name).mkdir(parents=True)
        (group / f"memory.{limit}").write_text(most)
        (group / f"memory.{used}").write_text("3000\n")
        (group / "memory.stat").write_text(f"anon 1\nactive_file 7\n{cached} 500\n")
    (tmp_path / "own").write_text(f"2:cpu,cpuacct:/\n{line}\n")
    monkeypatch.setattr(memory, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(memory, "_GROUPS", tmp_path)
    assert memory.available_memory(torch.device("cpu")) == 2500
