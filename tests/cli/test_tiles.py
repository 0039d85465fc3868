"""Pictures beyond --max-memory are solved in tiles, and look as if they were not."""

import itertools

import numpy as np
import pytest
import tifffile
import torch

import torch_randkrylov as rk
from tests.support import photograph, randn
from torch_randkrylov.imaging.deblurring.tiles import paste, tiles_of


def blurred(psf, size):
    scene = torch.stack([photograph(name, size) for name in ("camera", "coffee", "astronaut")])
    b = 255 * rk.Blur(psf, scene.shape)(scene) + 1.5 * randn(*scene.shape).float()
    return b.round().clamp(0, 255).byte().permute(1, 2, 0).numpy()


def tiled_and_whole(cli, *flags, cap=0.006):
    summaries = [
        cli(f"deblur in.tif --json -o {output} --max-memory {gigabytes}", *flags).records[0]
        for output, gigabytes in (("tiled.npy", cap), ("whole.npy", 9))
    ]
    assert summaries[0]["tiles"] > 1 and summaries[1]["tiles"] is None
    return *summaries, np.abs(np.load("tiled.npy") - np.load("whole.npy"))


@pytest.mark.slow
@pytest.mark.parametrize("boundary", ["unknown", "symmetric", "circular", "zero"])
@pytest.mark.parametrize("psf", ["gaussian:1.5", "defocus:2", "motion:5,30"])
def test_tiles_differ_by_less_than_a_level(cli, boundary, psf):
    kind, numbers = psf.split(":")
    values = getattr(rk, f"{kind}_psf")(*map(float, numbers.split(",")))
    tifffile.imwrite("in.tif", blurred(values, 360))
    # At a border that is given, the default stop leaves some levels to go, with or without tiles.
    flags = f"--psf {psf} --boundary {boundary} --penalty identity" + " --lam 0.1" * (
        boundary != "unknown"
    )
    tiled, whole, difference = tiled_and_whole(cli, *flags.split())
    assert tiled["lam"] == pytest.approx(whole["lam"], rel=1e-3) and difference.max() < 1


@pytest.mark.slow
def test_a_large_picture_has_the_lam_of_the_whole(cli):
    tifffile.imwrite("in.tif", blurred(rk.defocus_psf(4), 1300))
    tiled, whole, difference = tiled_and_whole(
        cli, "--psf=defocus:4", "--penalty=identity", "--plot", cap=0.06
    )
    assert tiled["lam"] == pytest.approx(whole["lam"], rel=1e-3) and difference.max() < 1
    assert tiled["residual"] == pytest.approx(whole["residual"], rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    "flags",
    [
        "--penalty tv",
        "--nonnegative",
        "--weights w.npy",
        "--lam gcv",
        "--lam discrepancy:950",
        "--lam 0.1 --method gmres --max-iter 10",
    ],
)
def test_every_kind_of_solve_can_be_tiled(cli, flags):
    tifffile.imwrite("in.tif", blurred(rk.gaussian_psf(1.5), 360))
    np.save("w.npy", 1.0 * (randn(360, 360) > -1.5))
    tiled, whole, difference = tiled_and_whole(cli, "--psf", "gaussian:1.5", *flags.split())
    assert tiled["lam"] == pytest.approx(whole["lam"], rel=0.1) and difference.mean() < 1


@pytest.mark.slow
@pytest.mark.parametrize("psf", ["gaussian:1", "gaussian:1,0.7"])
def test_each_frame_and_channel_of_a_series_has_its_own_lam(cli, psf):
    frames = randn(2, 12, 2, 150, 150).cumsum(-1).cumsum(-2).float()
    frames[1] += 20 * randn(12, 2, 150, 150, seed=1)
    tifffile.imwrite("in.tif", frames.numpy(), imagej=True, metadata={"axes": "TZCYX"})
    tiled, whole, difference = tiled_and_whole(
        cli, "--psf", psf, "--plot", "--tol", "1e-4", cap=0.004
    )
    np.testing.assert_allclose(tiled["lam"], whole["lam"], rtol=0.02)
    assert difference.max() < 0.004 * float(frames.max() - frames.min())


@pytest.mark.parametrize(("seed", "wraps"), itertools.product(range(15), [False, True]))
def test_tiles_put_any_picture_together_again(seed, wraps):
    random = np.random.default_rng(seed)
    shape, overlap = (tuple(random.integers(1, n, 2).tolist()) for n in (300, 40))
    picture, found = random.random(shape), np.zeros(shape)
    tiles = tiles_of(shape, overlap, [n // 2 for n in overlap], 1, random.integers(1, 20000), wraps)
    for spans in tiles:
        index = (np.array(span.solved) % n for span, n in zip(spans, shape, strict=True))
        paste(found, picture[np.ix_(*index)], spans)
    np.testing.assert_allclose(found, picture)
    counted = sum(np.prod([s.own.stop - s.own.start for s in spans]) for spans in tiles)
    assert counted == pytest.approx(picture.size)
