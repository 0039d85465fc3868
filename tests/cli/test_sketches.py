"""The paper's methods from the command line."""

import numpy as np
import pytest
import torch

import torch_randkrylov as rk
from tests.phantoms import sinogram
from tests.support import distance, ill_posed, iterate, photograph


@pytest.fixture
def problem(cli):
    A, b, _ = ill_posed(150, 150, decay=1)
    np.save("A.npy", A), np.save("b.npy", b)
    return A, b


SOLVE = "solve A.npy b.npy -o x.npy --lam 0.1 --tol 0 --max-iter 12"


@pytest.mark.parametrize("method", ["lsqr", "lsmr", "cgls", "gmres"])
def test_each_randomized_method_gives_the_classical_iterate(cli, problem, method):
    assert "12 steps (12 sketched)" in cli(f"{SOLVE} --method r{method}").out
    assert distance(np.load("x.npy"), iterate(*problem, 0.1, 12, method)) < 1e-9


@pytest.mark.parametrize("text, size", [("70", 70), ("0.5", 75), ("heuristic", 49)])
def test_the_flags_choose_the_sketch_and_the_finish(cli, problem, text, size):
    flags = f"--method rlsqr --no-exact --sketch gaussian --sketch-size {text} --seed 3 --json"
    assert cli(f"{SOLVE} {flags}").records[0]["sketched_steps"] == 12
    sketches = (rk.GaussianSketch(150, size, seed).matrix.T.double() for seed in (12, 14))
    assert distance(np.load("x.npy"), iterate(*problem, 0.1, 12, "lsqr", *sketches)) < 1e-9


def test_notes_and_errors_name_the_flags(cli, problem):
    done = cli(f"{SOLVE} --method rlsqr --sketch-size 40 --penalty tv")
    assert "--method has no effect" in done.err and "--sketch-size has no effect" in done.err
    assert "sketched" not in done.out and not cli(f"{SOLVE} --penalty tv").err
    assert "raise --sketch-size or use --exact" in cli(f"{SOLVE} --no-exact --sketch-size 5").err
    for size in ("0", "1.5", "many"):
        cli.fails(f"{SOLVE} --sketch-size {size}", "--sketch-size")
    cli.fails(f"{SOLVE} --no-exact --nonnegative", "--no-exact")
    cli.fails("solve max_iter.npy b.npy -o x.npy", "max_iter.npy")


def test_photographs_and_volumes_take_them_too(cli):
    np.save(
        "photo.npy",
        rk.Blur(rk.gaussian_psf(1.0), (48, 48))(photograph(size=48))
        + 0.01 * torch.randn(48, 48, generator=torch.Generator().manual_seed(0)),
    )
    assert "sketched)" in cli("deblur photo.npy --psf gaussian:1 --method rgmres -o x.npy").out
    np.save("stack.npy", np.stack([sinogram(24, np.arange(0, 180, 6))] * 5, 1))
    line = "tomo stack.npy --layout projections --offset 0 --lam 2 --json"
    (plain,), (sketched,) = (
        cli(f"{line} --method {m} -o {m}.npy").records for m in ("lsqr", "rlsqr")
    )
    assert plain["sketched_steps"] == 0 and sketched["sketched_steps"] == sketched["iterations"]
    assert distance(np.load("rlsqr.npy"), np.load("lsqr.npy")) < 1e-3
    for flags in ("--penalty tv", "--nonnegative", "--penalty gradient"):
        assert "effect" not in cli(f"{line} {flags} --max-iter 5 -o other.npy").err
