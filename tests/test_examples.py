"""The examples and the benchmark, in their quick modes."""

import re
import subprocess
import sys

import pytest
from PIL import Image

from scripts.benchmarks.measured_data import FOLDER as MEASURED
from tests.support import ROOT, torchrun

pytestmark = pytest.mark.slow


def run(module, *arguments):
    command = [sys.executable, "-m", module, "--quick", *map(str, arguments)]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_every_figure_of_the_paper(tmp_path):
    assert "nan" not in run("examples.paper", "--out", tmp_path)
    assert len([Image.open(path).size for path in tmp_path.glob("paper-*.png")]) == 9


@pytest.mark.parametrize("task", ["blur", "tomography"])
def test_training(task, tmp_path):
    scores = re.findall(r": ([\d.]+) dB", run("examples.train_unrolled", task, "--out", tmp_path))
    assert len(scores) == 2 and min(map(float, scores)) > 20
    assert list(tmp_path.glob(f"runs/{task}/events*"))


def test_the_limited_view_network_resumes_and_is_scored(tmp_path):
    scans = [
        MEASURED / "htc" / name for name in ("htc2022_ta_sparse_example.mat", "ta_category7.mat")
    ]
    arguments = ["--out", tmp_path, *["--scans", *scans] * MEASURED.is_dir()]
    first, second = (run("examples.train_limited_view", *arguments) for _ in range(2))
    assert second == "resuming from step 20 of 20\n" + first
    errors = [float(each) for each in re.findall(r": (0\.\d+)", first)]
    assert len(errors) == 3 + 3 * MEASURED.is_dir() and errors[-1] < errors[-3]
    assert list(tmp_path.glob("runs/limited-view/events*"))


def test_modl_trains_and_is_scored(tmp_path):
    scan = ["--kspace", MEASURED / "mri" / "cartesian_ksp.npy"] * MEASURED.is_dir()
    errors = re.findall(r": (\d\.\d+)", run("examples.train_modl", "--out", tmp_path, *scan))
    assert len(errors) == 4 + 4 * MEASURED.is_dir() and float(errors[3]) < float(errors[0])
    assert list(tmp_path.glob("runs/modl/events*"))


def test_learning_where_to_smooth(tmp_path):
    scores = re.findall(r": ([\d.]+) dB", run("examples.learn_tv_weights", "--out", tmp_path))
    assert len(scores) == 2 and min(map(float, scores)) > 20
    assert list(tmp_path.glob("runs/tv-weights/events*"))


def test_learning_a_psf():
    assert float(run("examples.learn_psf").split()[-1]) == pytest.approx(1.8, abs=0.2)


def test_plug_and_play_in_deepinv(tmp_path):
    data, automatic, plugged = map(
        float, re.findall(r": ([\d.]+) dB", run("examples.deepinv_pnp", "--out", tmp_path))
    )
    # Even the best λ gains only 1.1 dB here without a denoiser.
    assert automatic > data + 0.7 and plugged > automatic + 1


def test_data_parallel_training():
    done = torchrun(2, "-m", "examples.train_distributed", "--quick")
    assert done.returncode == 0 and float(done.stdout.split()[-1]) > 1, done.stderr


def test_the_benchmark_prints_every_table():
    assert run("scripts.benchmarks").count("\n### ") == 49 + 3 * MEASURED.is_dir()
