import numpy as np
import pytest
import scipy.ndimage
import tifffile
import torch
from skimage.transform import radon

import torch_randkrylov as rk
from tests.support import distance
from torch_randkrylov.imaging import task

pytestmark = pytest.mark.slow


def blobs(size):
    image = np.zeros((size, size))
    image[14:22, 16:36], image[22:34, 16:21] = 1, 0.5
    return scipy.ndimage.gaussian_filter(image, 1.2)


@pytest.mark.parametrize("circle", [True, False])
@pytest.mark.parametrize("size", [48, 49, 50])
def test_skimage_sinograms_come_out_upright_and_aligned(cli, size, circle):
    truth = blobs(size)
    np.save("in.npy", radon(truth * (truth > 1e-4), np.arange(0, 180, 3), circle=circle))
    cli(f"tomo in.npy --layout skimage --angles 0:180 --size {size} -o out.tif")
    found = tifffile.imread("out.tif")
    assert distance(found, truth) < 0.05
    np.testing.assert_allclose(*map(scipy.ndimage.center_of_mass, (found, truth)), atol=0.05)


@pytest.mark.parametrize("angles", ["-90:90", "-90:90:3.75", "angles.txt"])
@pytest.mark.parametrize("detectors", [48, 57])
def test_a_transposed_sinogram_is_recognised(cli, detectors, angles):
    degrees = np.arange(-90, 90, 3.75)
    np.savetxt("angles.txt", degrees)
    sinogram = rk.RayTracing.parallel_beam(48, degrees, detectors, offset=2.5)(blobs(48)).numpy()
    np.save("rows.npy", sinogram)
    np.save("columns.npy", sinogram.T)
    done = cli(
        f"tomo rows.npy columns.npy --angles {angles} --offset 2.5 --size 48 -o out --format npy"
    )
    assert done.err.count("transposed") == 1 and "columns.npy" in done.err
    assert (
        max(distance(np.load(f"out/{name}.npy"), blobs(48)) for name in ("rows", "columns")) < 0.03
    )


def test_fan_beam_with_the_operator_built_once(cli, monkeypatch):
    built = []
    monkeypatch.setattr(task, "quicker_kind", lambda *_: built.append(1) or rk.RayTracing)
    A = rk.RayTracing.fan_beam(48, range(0, 360, 4), 72, source_distance=100, detector_distance=50)
    for name in "ab":
        np.save(name, A(blobs(48)).numpy())
    cli("tomo a.npy b.npy --geometry fan --source-distance 100 --detector-distance 50 -o out")
    assert distance(tifffile.imread("out/b.tif"), blobs(48)) < 0.03 and len(built) == 1


def test_a_ray_table_in_its_own_units_and_column_order(cli):
    ends = torch.rand(2, 900, 2, generator=torch.Generator().manual_seed(0)).double() * 30 - 15
    slowness = 1 + torch.arange(96.0).double().view(8, 12) / 50
    times = 25 * rk.RayTracing((8, 12), *ends)(slowness)
    table = torch.cat([times[:, None], *(25 * ends + torch.tensor([150, -100]))], 1)
    np.savetxt("rays.csv", table, delimiter=";", header="Time (s);sx;sy;rx;ry", comments="")
    cli("tomo rays.csv --geometry rays --extent 0 300 -200 0 --size 12 -o out.npy --plot")
    assert distance(np.load("out.npy"), slowness) < 1e-2


def test_a_ray_table_gets_a_smooth_field_unless_lam_or_a_penalty_is_given(cli):
    depths = np.linspace(-7.9, 7.9, 12)
    ends = np.array([[[-6, source], [6, receiver]] for source in depths for receiver in depths])
    A = rk.RayTracing((16, 12), ends[:, 0], ends[:, 1], dtype=torch.float64)
    slowness = 7 + np.sin(np.arange(16) / 4)[:, None] * np.ones(12)
    times = A(slowness).numpy() + 0.2 * np.random.default_rng(0).standard_normal(144)
    np.save("rays.npy", np.column_stack([ends.reshape(-1, 4), times]))
    line = "tomo rays.npy --geometry rays --extent -6 6 -8 8 --size 16 -o out.npy"
    done = cli(line)
    assert "--penalty gradient" in done.out and "doubtful" not in done.err
    assert distance(np.load("out.npy"), slowness) < 0.01
    for flags, lam in (("--lam 0.5", 0.5), ("--penalty identity", "auto")):
        assert cli(f"{line} {flags} --json").records[0]["penalty"] == "identity"
        assert distance(np.load("out.npy"), rk.solve(A, times, lam=lam).x) < 0.01


@pytest.mark.parametrize("is_bent", [False, True])
def test_times_that_straight_rays_cannot_explain_get_a_note(cli, is_bent):
    starts, ends = np.triu_indices(20, 1)
    # Over a fast layer, the first arrivals at a distance have dived into it.
    times = np.minimum(ends - starts, 3 + (ends - starts) / 3 if is_bent else np.inf)
    np.save("rays.npy", np.column_stack([starts, starts / 50, ends, ends / 50, times]))
    assert ("as when they bend" in cli("tomo rays.npy --geometry rays -o out.npy").err) == is_bent
    assert "straight" not in cli("tomo rays.npy --geometry rays --lam 30 -o out.npy").err
    cli.fails("tomo rays.npy --geometry rays --size 1000000 -o out.npy", "lower --size")


@pytest.mark.parametrize(
    "flags, words",
    [
        ("--angles 0:180:2", "gives 90 angles"),
        ("--angles 0:3.14", "not radians"),
        ("--angles 0:x", "START:STOP"),
        ("--angles 0:180:9 --layout angle-columns", "transposed"),
        ("", "pass --layout"),
        ("--geometry fan", "--source-distance"),
        ("--source-distance 90", "needs --geometry fan"),
        ("--geometry rays", "5 columns"),
        ("--layout angle-rows --size 1000000", "lower --size"),
    ],
)
def test_bad_input_gets_one_line(cli, flags, words):
    np.save("in.npy", np.random.default_rng(0).random((20, 24)))
    cli.fails(f"tomo in.npy {flags} -o out.tif", words)
