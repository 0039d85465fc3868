"""What can be shown of GPU behaviour without one, and the real thing where one exists."""

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torch_randkrylov as rk
from tests.support import METHODS, POLICIES, distance, randn
from torch_randkrylov.core.modules import tensors_of, with_tensors
from torch_randkrylov.krylov.orthogonalize import POLICIES as ORTHOGONALIZERS
from torch_randkrylov.krylov.process import KrylovProcess, ProcessSettings
from torch_randkrylov.operators.products import products_of
from torch_randkrylov.operators.sketches.selection import sketch_sources
from torch_randkrylov.operators.sketches.srht import FoldedSRHT
from torch_randkrylov.solver.engines.driver import checkpoints


class Recorder(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.devices, self.names, self.precisions = set(), [], set()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        self.names.append(function.__name__)
        if "bmm" in function.__name__:
            self.precisions.add(torch.backends.cuda.matmul.fp32_precision)
        self.devices |= {t.device.type for t in tree_leaves(result) if isinstance(t, torch.Tensor)}
        return result


def on_fake_gpu(module):
    return with_tensors(module, lambda t: torch.empty(t.shape, dtype=t.dtype, device="cuda"))


@pytest.mark.parametrize("kind", [rk.SRHT, rk.GaussianSketch, rk.SparseSignSketch, FoldedSRHT])
@pytest.mark.parametrize("boundary", ["symmetric", "circular", "valid"])
@pytest.mark.parametrize("policy", POLICIES)
def test_a_step_stays_on_the_device_and_reads_nothing(policy, boundary, kind):
    A = rk.Blur(rk.gaussian_psf(1.0), (140, 140), boundary)
    sketches = [kind(torch.Size(shape).numel(), 20) for shape in (A.out_shape, A.in_shape)]
    with FakeTensorMode(), torch.no_grad():
        b = torch.empty(2, sketches[0].n, device="cuda")
        sources = sketch_sources([on_fake_gpu(sketch) for sketch in sketches], None, 0)
        with Recorder() as preparing:
            products = products_of(on_fake_gpu(A), (2,), b.dtype)
        stage = ORTHOGONALIZERS[policy]
        settings = ProcessSettings(
            max_steps=3, policy=stage, in_sketched_metric=stage.may_sketch, sketches=sources
        )
        process = KrylovProcess(products, b, settings)
        with Recorder() as stepping:
            for _ in range(3):
                process.step()
            readings = [side.readings() for side in process.sides]
    assert preparing.devices == stepping.devices == {"cuda"} and all(readings)


def test_a_sparse_operator_moves_whole():
    A = rk.RayTracing.seismic(8, 4, 4).to("meta")
    assert [t.device.type for t in tensors_of(A)] == ["meta"] * 6


@pytest.mark.parametrize("lam", [0.01, "gcv", "auto"])
@pytest.mark.parametrize("policy", POLICIES[:3])
@pytest.mark.slow
def test_the_host_reads_back_once_per_block(policy, lam, monkeypatch):
    copies = []
    monkeypatch.setattr(torch.Tensor, "cpu", lambda self: copies.append(1) or self, raising=False)
    A, b = rk.Blur(rk.gaussian_psf(1.0), (256, 256)), randn(256, 256).float()

    def reads(steps):
        copies.clear()
        with Recorder() as recorder:
            assert (
                rk.solve(A, b, lam=lam, max_iter=steps, tol=1e-30, orthogonalize=policy).iterations
                == steps
            )
        return len(copies) + sum(
            n.startswith(("_local_scalar", "equal", "is_nonzero")) for n in recorder.names
        )

    assert reads(72) - reads(20) == len(list(checkpoints(72))) - len(list(checkpoints(20))) == 6


def test_tf32_is_off_inside_a_solve_and_restored_after():
    A, b = rk.Blur(rk.gaussian_psf(1.0), (20, 20)), randn(20, 20).float().requires_grad_()
    torch.backends.cuda.matmul.allow_tf32 = True
    try:
        with Recorder() as recorder:
            rk.solve(A, b, lam=0.1, orthogonalize="sketched").x.sum().backward()
        assert recorder.precisions == {"ieee"} and torch.backends.cuda.matmul.allow_tf32
    finally:
        torch.backends.cuda.matmul.allow_tf32 = False


@pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")
@pytest.mark.parametrize(
    "options", [{"lam": 2.0}, {"lam": 2.0, "backward": "implicit"}, {"lam": "auto"}]
)
@pytest.mark.parametrize("method", METHODS[:3])
@pytest.mark.parametrize("sparse", [False, True])
def test_cuda_agrees_with_the_cpu(sparse, method, options):
    A = rk.RayTracing.seismic(16, 16, 16) if sparse else rk.Blur(rk.gaussian_psf(1.0), (16, 16))
    found = []
    for device in ("cpu", "cuda"):
        b = randn(3, 16, 16).to(device).requires_grad_()
        x = rk.solve(A.to(device), b, method, max_iter=256, **options).x
        assert x.device.type == device
        found.append([x.cpu(), torch.autograd.grad(x.square().sum(), b)[0].cpu()])
    assert max(map(distance, *found)) < 1e-5


@pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")
@pytest.mark.parametrize("options", [{}, {"method": "rlsqr"}, {"precondition": True}])
def test_fixed_steps_replay_in_a_cuda_graph(options):
    A = rk.Blur(rk.gaussian_psf(1.0), (32, 32))
    layer = rk.Reconstruction(A, learn_lam=True, fixed_steps=True, **options).cuda()
    first, second = (randn(2, 32, 32, seed=seed).float().cuda().requires_grad_() for seed in (0, 1))
    wanted = layer(second)
    wanted = [wanted, *torch.autograd.grad(wanted.square().sum(), second)]
    found = torch.cuda.make_graphed_callables(layer, (first,))(second)
    found = [found, *torch.autograd.grad(found.square().sum(), second)]
    assert max(distance(a.cpu(), b.cpu()) for a, b in zip(found, wanted, strict=True)) < 1e-5
