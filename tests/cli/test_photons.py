import numpy as np
import torch

import torch_randkrylov as rk
from tests.support import distance, photograph


def test_a_cameras_counts_are_deblurred_in_its_own_units(cli):
    x = 400 * photograph(size=64)
    mean = (rk.Blur(rk.gaussian_psf(1.5), x.shape)(x) + 20) / 2
    b = 2 * torch.poisson(mean, torch.Generator().manual_seed(0)) + 100
    np.save("b.npy", b.numpy())
    line = "deblur b.npy --psf gaussian:1.5 -o x.npy --gain 2 --offset 100 --background 20"
    cli.fails(line, "apply to --noise poisson only")
    (summary,) = cli(f"{line} --noise poisson --json").records
    assert summary["penalty"] == "sqrt-gradient" and summary["notes"] == []
    assert distance(np.load("x.npy"), x) < 0.8 * distance(b - 120, x)


def test_a_long_solve_without_a_terminal_gives_signs_of_life(cli, monkeypatch):
    monkeypatch.setattr("torch_randkrylov.imaging.run.QUIET", 0.01)
    np.save("in.npy", np.random.default_rng(0).poisson(50 * np.outer(*[np.hanning(64)] * 2)))
    said = cli("deblur in.npy --psf gaussian:1 --noise poisson -o out.npy").err
    assert "progress: out.npy: solving for 00:0" in said
