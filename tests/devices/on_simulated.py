"""On the simulated device all gives what it does on the CPU. ``test_simulated`` runs this."""

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
import torch

import torch_randkrylov as rk
from tests.devices.simulated import DEVICE, TRANSFERS, Factories
from tests.formulas import FORMULAS
from tests.phantoms import sinogram
from tests.support import distance, photograph, randn
from torch_randkrylov.cli import devices
from torch_randkrylov.cli.main import main
from torch_randkrylov.krylov.methods import method_names
from torch_randkrylov.krylov.orthogonalize import POLICIES
from torch_randkrylov.objective.penalties import PENALTIES
from torch_randkrylov.objective.rules import RULES

SHAPE = (34, 34)
TRUTH = photograph(size=34)
PSF = rk.gaussian_psf(1.0)
DATA = torch.stack([rk.Blur(PSF, SHAPE)(TRUTH) + 0.01 * randn(*SHAPE).float(), 0 * TRUTH])
DIFFERENCES = scipy.sparse.diags([1.0, -1.0], [0, 1], (34**2 - 1, 34**2), "csr")
OF_ANY_NOISE = [name for name in PENALTIES if not name.endswith("-gradient")]
MATRIX = randn(40, 20).numpy()


def agree(work, tolerance=1e-3):
    """``work(device)`` returns tensors, which must be on that device."""
    wanted = work(torch.device("cpu"))
    with Factories():
        found = work(DEVICE)
        assert {each.device for each in found} == {DEVICE}
        found = [each.detach().cpu() for each in found]
    for ours, theirs in zip(found, wanted, strict=True):
        assert distance(ours, theirs) < tolerance or not (ours.any() or theirs.any())


def moved(options, device):
    return {k: v.to(device) if isinstance(v, torch.Tensor) else v for k, v in options.items()}


def test_the_device_refuses_what_a_gpu_would():
    with Factories():
        there = torch.ones(3, device=DEVICE)
        for wrong in (lambda: there + torch.ones(3), lambda: torch.ones(()).add_(there[0])):
            with pytest.raises(RuntimeError, match="on the host and on"):
                wrong()
        for wrong in (there.double, there.numpy):
            with pytest.raises(TypeError):
                wrong()


@pytest.mark.parametrize(
    "options",
    [{"lam": lam} for lam in (*RULES, rk.Discrepancy(0.4), rk.Optimal(TRUTH.double().numpy()))]
    + [{"lam": torch.tensor([0.1, 0.2])}, {"lam": "auto", "weights": (TRUTH > 0.1).numpy() * 0.5}]
    + [{"method": name} for name in method_names()]
    + [{"method": name, "exact": False} for name in method_names() if name[0] == "r"]
    + [{"orthogonalize": name} for name in POLICIES]
    + [{"method": "rlsqr", "sketch": name} for name in ("srht", "hadamard", "gaussian", "sparse")]
    + [{"method": "rlsqr", "sketch_size": 3}, {"max_memory": 7e4, "lam": "auto"}]
    + [{"penalty": name, "lam": lam} for name in OF_ANY_NOISE for lam in (0.1, "auto")]
    + [{"nonnegative": True, "prior": 0.1, "lam": lam} for lam in ("auto", rk.Discrepancy(0.4))]
    + [{"penalty": p} for p in (DIFFERENCES, DIFFERENCES.toarray(), rk.Sparsity(1, DIFFERENCES))]
    + [{"noise": rk.Poisson(gain=0.001), "lam": lam, "penalty": "tv"} for lam in (5.0, "auto")]
    + [{"noise": rk.Poisson(gain=0.001), "lam": 1.0, "penalty": "log-gradient"}]
    + [{"noise": rk.Poisson(gain=0.001), "lam": "auto"}]
    + [{"reject_outliers": True, "lam": lam} for lam in (0.1, "auto")]
    + [{"x0": 0.5}, {"x0": TRUTH, "penalty": "tv"}, {"stop": rk.Discrepancy(0.5), "lam": 0}],
    ids=lambda options: str({k: str(v)[:12] for k, v in options.items()}),
)
def test_solves(options, tmp_path):
    def work(device):
        seen = []

        def watch(progress):
            names = "x", "lam", "residual", "error", "condition", "distortion"
            seen[:] = [value for name in names if (value := getattr(progress, name)) is not None]

        given = {"lam": 0.1, "max_iter": 9, "x_true": TRUTH.numpy()} | moved(options, device)
        result = rk.solve(rk.Blur(PSF, SHAPE).to(device), DATA.to(device), callback=watch, **given)
        assert result.history.residual.is_cpu
        return [result.x, result.lam, result.iterations, result.residual, *seen]

    agree(work)


@pytest.mark.parametrize("boundary", ["symmetric", "circular", "valid", "zero"])
@pytest.mark.parametrize("psf", [PSF, rk.motion_psf(5, 30)], ids=["even", "uneven"])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"penalty": "tv"},
        {"lam": 0.1, "weights": 0.5},
        {"lam": 0.1, "precondition": torch.clone},
    ],
    ids=["plain", "tv", "given", "own"],
)
def test_preconditioned_solves(options, psf, boundary):
    def work(device):
        A = rk.Blur(psf, SHAPE, boundary)
        b = DATA[..., : A.out_shape[0], : A.out_shape[1]].to(device)
        result = rk.solve(A.to(device), b.requires_grad_("lam" in options), **options)
        gradients = torch.autograd.grad(result.x.square().sum(), b) if b.requires_grad else ()
        return [result.x, result.lam, *gradients]

    agree(work, 5e-3)


class Own(rk.LinearOperator):
    def forward(self, x):
        return torch.fft.fft2(x.real.cumsum(-1), norm="ortho")


OPERATORS = {
    "NumPy": lambda: MATRIX,
    "SciPy": lambda: scipy.sparse.csr_array(MATRIX * (MATRIX > 0)),
    "complex": lambda: MATRIX * (1 + 2j),
    "host": lambda: scipy.sparse.linalg.aslinearoperator(MATRIX),
    "rays": lambda: rk.RayTracing.seismic(8, 6, 8),
    "projector": lambda: rk.Projector.fan_beam(8, range(0, 360, 40), 11, source_distance=30),
    "fourier": lambda: rk.Projector.parallel_beam(8, range(0, 180, 20), 13, model="fourier"),
    "combined": lambda: rk.stack(0.3 * rk.Blur(PSF, (8, 8), "zero"), rk.Blur(PSF, (8, 8)) * 2),
    "real image": lambda: Own((6, 6)),
} | {name: lambda each=each: each.operator().to(torch.float32) for name, each in FORMULAS.items()}


@pytest.mark.parametrize("backward", ["unrolled", "implicit"])
@pytest.mark.parametrize("name", OPERATORS)
def test_operators_and_their_gradients(name, backward):
    def work(device):
        A = OPERATORS[name]()
        dtype = torch.complex64 if name == "real image" else torch.float32
        b = randn(2, *rk.as_operator(A).out_shape, dtype=dtype).to(device).requires_grad_()
        lam = torch.tensor(3.0).to(device).requires_grad_()
        A = A.to(device) if isinstance(A, torch.nn.Module) else A
        x = rk.solve(A, b, lam=lam, max_iter=30, backward=backward).x
        rk.check_operator(A, b)
        return [x, *torch.autograd.grad(x.abs().square().sum(), (b, lam))]

    agree(work)


@pytest.mark.parametrize(
    "options",
    [{}, {"method": "lsmr"}, {"method": "rlsqr"}, {"backward": "implicit"}]
    + [{"precondition": "auto"}, {"penalty": "gradient", "weights": 0.5}],
    ids=str,
)
@pytest.mark.parametrize("name", ["blur", "rays", "projector", "combined", "complex"])
def test_fixed_steps_copy_nothing(name, options):
    def work(device):
        A = rk.Blur(torch.nn.Parameter(PSF.clone()), SHAPE) if name == "blur" else OPERATORS[name]()
        A = rk.as_operator(torch.tensor(A).cfloat() if name == "complex" else A)
        settings = {"lam": 2.0, "learn_lam": True, "max_iter": 4, "fixed_steps": True} | options
        network = rk.PlugAndPlay(A, torch.tanh, 1, **settings).to(device)
        b = randn(2, *A.out_shape).float().to(device).requires_grad_()
        TRANSFERS.clear()
        x = network(b)
        gradients = torch.autograd.grad(x.abs().square().sum(), [b, *network.parameters()])
        assert TRANSFERS == []
        return [x, *gradients]

    agree(work, 1e-2)


@pytest.mark.parametrize("name", FORMULAS)
def test_sampling_operators(name):
    def work(device):
        A = OPERATORS[name]().to(device)
        source = getattr(A, {"nufft": "k", "mri": "maps"}.get(name, "mask"), None)
        source = (A.psf if source is None else source).requires_grad_()
        b = A(randn(2, *A.in_shape).float().to(device)).detach()
        found = [
            A.norm(),
            rk.solve(A, b, lam=0.3).x,
            rk.solve(A, b + 0.1, penalty="tv", max_iter=8).x,
        ]
        for precondition in (False, "auto"):
            layer = rk.Reconstruction(
                A, lam=0.5, max_iter=3, precondition=precondition, fixed_steps=True
            )
            TRANSFERS.clear()
            found += torch.autograd.grad(layer(b).abs().square().sum(), source)
            assert TRANSFERS == []
        if name == "nufft":
            found += [A.density_weights(), rk.estimate_coil_maps(A.maps)]
        return found

    agree(work, 1e-2)


@pytest.mark.parametrize("name", ["SciPy", "rays", "projector", "combined", *FORMULAS])
def test_a_product_reads_nothing_back(name):
    A = rk.as_operator(OPERATORS[name]()).float().to(DEVICE)
    with Factories():
        x = randn(2, *A.in_shape).float().to(DEVICE).requires_grad_()
        TRANSFERS.clear()
        A.adjoint(A(x)).real.sum().backward()
    assert "read" not in TRANSFERS


@pytest.mark.parametrize("lam", [0.05, rk.Discrepancy(0.4)])
@pytest.mark.parametrize("precondition", [False, True])
def test_total_variation_reads_back_once_per_block(precondition, lam):
    def reads(steps):
        A, options = rk.Blur(PSF, SHAPE, "reflect").to(DEVICE), {"penalty": "tv", "tol": 1e-30}
        TRANSFERS.clear()
        rk.solve(A, b, lam=lam, max_iter=steps, precondition=precondition, **options)
        return TRANSFERS.count("read")

    with Factories():
        b = DATA[0].to(DEVICE)
        assert 0 < reads(40) - reads(4) <= 36 / 4


@pytest.mark.parametrize("precondition", [False, True])
def test_gradients_through_edges_and_a_bound(precondition):
    def work(device):
        b, weights = (each.to(device).requires_grad_() for each in (DATA.clone(), TRUTH + 0.5))
        options = {"penalty": rk.TotalVariation(weights=weights), "precondition": precondition}
        x = rk.solve(rk.Blur(PSF, SHAPE).to(device), b, lam=0.05, nonnegative=True, **options).x
        return [x, *torch.autograd.grad(x.square().sum(), (b, weights))]

    agree(work, 0.1)


@pytest.mark.parametrize(
    "options", [{"learn_lam": True}, {"lam": rk.Discrepancy(0.6), "penalty": "gradient"}]
)
def test_a_logged_training_step(options, tmp_path):
    def work(device):
        with rk.TensorBoardLogger(tmp_path / device.type) as logger:
            A = rk.Blur(torch.nn.Parameter(PSF.clone()), SHAPE)
            network = rk.PlugAndPlay(A, torch.tanh, 1, max_iter=30, callback=logger, **options)
            x = network.to(device)(DATA[:1].to(device))
            logger.log_images({"x": x}), logger.log_scalars({"loss": x.sum()})
        return [x, *torch.autograd.grad(x.square().sum(), list(network.parameters()))]

    agree(work, 1e-2)


@pytest.mark.parametrize(
    "line",
    [
        "deblur photo.npy --psf gaussian:1 --plot --logdir log",
        "deblur photo.npy --psf auto --penalty tv",
        "deblur photo.npy --psf motion:5,20 --lam 0.1 --weights weights.npy",
        "deblur photo.npy --psf gaussian:1 --precondition auto --max-memory 0.002",
        "deblur spoilt.npy --psf gaussian:2",
        "solve A.npy b.npy --precision single --lam 1",
        "solve A.npz b.npy --precision single --method rlsqr --lam gcv",
        "tomo sinogram.npy --plot",
        "tomo sinogram.npy --size 32 --lam 1 --precondition ramp",
        "tomo stack.npy --layout projections",
        "tomo stack.npy --layout projections --geometry cone --source-distance 60 --offset 0",
        "tomo rays.csv --geometry rays",
        "demo blur --size 32",
        "demo seismic --size 24",
    ],
)
def test_subcommands(line, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    scan = sinogram(16, np.arange(0, 180, 12))
    photo = rk.Blur(rk.defocus_psf(4), (256, 256))(photograph(size=256)) + 0.005 * randn(256, 256)
    arrays = {"photo": photo, "weights": photo > 0.1, "A": MATRIX, "b": MATRIX.sum(1) + 0.1}
    arrays["spoilt"] = (photo + 9 * (randn(256, 256, seed=1) > 3)).clamp(max=5)
    for name, array in (arrays | {"sinogram": scan, "stack": np.stack([scan] * 3, 1)}).items():
        np.save(name, array)
    scipy.sparse.save_npz("A.npz", scipy.sparse.csr_array(MATRIX))
    ends = randn(120, 4).numpy()
    np.savetxt(
        "rays.csv", np.c_[ends, np.hypot(*(ends[:, :2] - ends[:, 2:]).T) + 0.05], delimiter=","
    )
    monkeypatch.setenv("RANDKRYLOV_TRACEBACK", "1")
    suffix, words = "png" if "demo" in line else "npy", [*line.split(), "--max-iter", "8", "-o"]
    assert main([*words, f"host.{suffix}"]) == 0
    monkeypatch.setattr(devices, "chosen_device", lambda name: DEVICE)
    with Factories():
        assert main([*words, f"device.{suffix}"]) == 0
    assert f" on {DEVICE}" in capsys.readouterr().out
    assert suffix == "png" or distance(np.load("device.npy"), np.load("host.npy")) < 1e-2


@pytest.mark.parametrize("name", ["projector", "fourier", "cone"])
def test_back_projection_and_total_variation_of_rays(name):
    def work(device):
        cone = rk.Projector.cone_beam(6, range(0, 360, 40), 7, source_distance=30)
        A = (cone if name == "cone" else OPERATORS[name]()).to(device)
        b = A(randn(2, *A.in_shape).float().abs().to(device))
        given = {"penalty": "tv", "precondition": "ramp", "nonnegative": True, "max_iter": 8}
        return [start := A.fbp(b, extend=2), rk.solve(A, b, lam=0.5, x0=start, **given).x]

    agree(work, 5e-3)
