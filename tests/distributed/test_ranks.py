import json
import os

import numpy as np
import pytest
import scipy.sparse

import torch_randkrylov as rk
from tests.phantoms import noisy, sinogram
from tests.support import distance, torchrun
from torch_randkrylov.cli.main import main
from torch_randkrylov.imaging.problems import add_noise, layered_earth

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("ranks", [2, 3])
def test_answers_collectives_training_and_bad_data(ranks):
    done = torchrun(ranks, "-m", "tests.distributed.worker")
    assert done.stdout.count("finished") == ranks, done.stderr[:4000]


@pytest.mark.parametrize("how", ["dies", "hangs"])
def test_a_lost_rank_is_an_error_on_the_others(how):
    done = torchrun(2, "-m", "tests.distributed.worker", how)
    assert done.stdout.count("finished") == 1, done.stderr[:4000]


@pytest.mark.parametrize(
    "line",
    [
        "solve A.npz b.npy bad.npy --shape 24 24",
        "tomo b.npy --angles 0:180:6 --size 24",
        "demo seismic --size 24 --penalty identity",
    ],
)
def test_the_command_gives_one_processs_result(line, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    A = rk.RayTracing.parallel_beam(24, range(0, 180, 6), 35)
    scipy.sparse.save_npz("A.npz", A.to_scipy())
    np.save("b.npy", add_noise(A(layered_earth(24)), 0.03)[0].numpy())
    np.save("bad.npy", np.full(1050, np.nan))
    is_demo = line.startswith("demo")
    words = [*line.split(), "--precision", "double", "--json", *["--format", "npy"] * (not is_demo)]
    code = main([*words, "-o", "one.npy" if is_demo else "one/"])
    output = ["-o", "two.npy" if is_demo else "two/", "--logdir", "log"]
    done = torchrun(2, "-m", "torch_randkrylov", *words, *output, cwd=tmp_path)
    assert bool(done.returncode) == bool(code) == ("bad" in line), done.stderr[:4000]
    assert len([json.loads(each) for each in done.stdout.splitlines()]) == 1 + ("bad" in line)
    assert len(list(tmp_path.glob("log/**/events*"))) == 1
    suffix = ".npy" if is_demo else "/b.npy"
    assert distance(np.load(f"two{suffix}"), np.load(f"one{suffix}")) < 1e-8
    assert is_demo or os.listdir("two") == ["b.npy"]


def test_ranks_share_a_volumes_slices_and_agree_on_a_ray_table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data = np.linspace(1, 2, 33)[:, None] * sinogram(16, np.arange(0, 180, 6))[:, None]
    np.save("volume.npy", noisy(data, 0.02))
    np.save("bad.npy", np.full_like(data, np.nan))
    np.save("rays.npy", np.random.default_rng(0).random((60, 5)))
    for line, name in (("bad.npy volume.npy", "volume"), ("rays.npy --geometry rays", "rays")):
        words = ["tomo", *line.split(), "--precision", "double", "--format", "npy"]
        code = main([*words, "-o", "one/"])
        done = torchrun(2, "-m", "torch_randkrylov", *words, "-o", "two/", cwd=tmp_path)
        assert bool(done.returncode) == bool(code) == ("bad" in line), done.stderr[:4000]
        assert distance(np.load(f"two/{name}.npy"), np.load(f"one/{name}.npy")) < 1e-4
