"""Operators, sketches and layers inside PyTorch's machinery."""

import copy
import io
import pickle

import pytest
import scipy.sparse
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

import torch_randkrylov as rk
from tests.support import dense, distance, randn, tikhonov

SHAPE = (12, 12)


def blur(seed):
    return rk.Blur(nn.Parameter(torch.softmax(randn(9, seed=seed).float(), 0).view(3, 3)), SHAPE)


def sparse(seed, **options):
    matrix = scipy.sparse.random(144, 144, 0.05, "csr", "float32", random_state=seed) / 4
    return rk.SparseOperator(matrix, SHAPE, SHAPE, **options)


class Smear(rk.LinearOperator):
    def __init__(self, seed):
        super().__init__(SHAPE)
        self.kernel = nn.Parameter(randn(1, 1, 3, 3, seed=seed).float() / 4)

    def forward(self, x):
        return nn.functional.conv2d(x[:, None], self.kernel, padding=1)[:, 0]


LAYERS = {
    "blur": lambda seed: rk.Reconstruction(blur(seed), lam=0.3 + seed, learn_lam=True),
    "sparse": lambda seed: rk.Reconstruction(sparse(seed), "lsmr", 0.5, True, 60, "implicit"),
    "learned": lambda seed: rk.Reconstruction(
        sparse(seed, learn_values=True), lam=torch.tensor(0.4 + seed)
    ),
    "own": lambda seed: rk.Reconstruction(Smear(seed), lam=0.4),
    "sketched": lambda seed: rk.Reconstruction(
        blur(seed), "gmres", max_iter=5, exact=False, sketch=(rk.SRHT(144, 60, seed=seed),) * 2
    ),
    "network": lambda seed: rk.PlugAndPlay(blur(seed), nn.Softshrink(0.1), 2, learn_lam=True),
}
MODULES = LAYERS | {
    "blur operator": blur,
    "sparse operator": sparse,
    "rays": lambda seed: rk.RayTracing.seismic(12, 3, 4),
    "srht": lambda seed: rk.SRHT(12, 5, seed=seed),
    "gaussian": lambda seed: rk.GaussianSketch(12, 5, seed),
    "signs": lambda seed: rk.SparseSignSketch(12, 5, seed),
}
DATA = randn(2, *SHAPE).float()


@pytest.mark.parametrize("name", MODULES)
def test_copies_checkpoints_and_casts(name):
    module, other = MODULES[name](0), MODULES[name](1)
    wanted, _ = module(DATA), other(DATA)
    file = io.BytesIO()
    torch.save(module.state_dict(), file)
    other.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    for clone in (copy.deepcopy(module), pickle.loads(pickle.dumps(module)), other):
        assert torch.equal(clone(DATA), wanted)
    doubled = module.double()(DATA.double())
    assert doubled.dtype == torch.float64 and distance(doubled, wanted) < 1e-4


@pytest.mark.parametrize("change", ["optimizer", "in place", "data"])
@pytest.mark.parametrize("build", [blur, sparse, lambda seed: sparse(seed, learn_values=True)])
def test_nothing_is_stale_after_a_change(build, change):
    A = build(0)
    values = A.psf if isinstance(A, rk.Blur) else A.values
    loss = rk.solve(A, DATA, lam=0.3).x.square().mean()
    if change == "optimizer" and values.requires_grad:
        loss.backward()
        torch.optim.Adam(A.parameters(), 0.1).step()
    else:
        (values.data if change == "data" else values.detach()).mul_(1.7)
    wanted = tikhonov(dense(A), DATA[0].double().flatten(), 0.3)
    assert distance(rk.solve(A, DATA[0], lam=0.3).x, wanted) < 1e-3


def value_and_gradients(layer, run):
    b = DATA.clone().requires_grad_()
    layer.zero_grad()
    x = run(b)
    x.square().sum().backward()
    return [x, b.grad, *(p.grad for p in layer.parameters())]


@pytest.mark.parametrize("mode", ["autocast", "checkpoint", "reentrant", "compile", "tf32"])
@pytest.mark.parametrize("name", LAYERS)
@pytest.mark.slow
def test_forward_and_backward_are_unchanged_by(name, mode):
    layer = LAYERS[name](0)
    wanted = value_and_gradients(layer, lambda b: layer(b.tanh()))
    if mode == "autocast":
        with torch.autocast("cpu", torch.bfloat16):
            found = value_and_gradients(layer, lambda b: layer(b.tanh()))
    elif mode == "compile":
        torch.compiler.reset()
        found = value_and_gradients(
            layer, torch.compile(nn.Sequential(nn.Tanh(), layer), backend="aot_eager")
        )
    elif mode == "tf32":
        torch.set_float32_matmul_precision("medium")
        try:
            found = value_and_gradients(layer, lambda b: layer(b.tanh()))
            assert torch.get_float32_matmul_precision() == "medium"
        finally:
            torch.set_float32_matmul_precision("highest")
    else:
        reentrant = mode == "reentrant"
        found = value_and_gradients(
            layer, lambda b: checkpoint(layer, b.tanh(), use_reentrant=reentrant)
        )
    assert found[0].dtype == torch.float32 and max(map(distance, found, wanted)) < 1e-5


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize("name", LAYERS)
def test_without_autograd(name, mode):
    layer = LAYERS[name](0)
    with mode():
        found, made_inside = layer(DATA.clone()), LAYERS[name](0)(DATA.clone())
    assert not found.requires_grad
    wanted = value_and_gradients(layer, layer)[0]
    assert distance(found, wanted) < 1e-5 and distance(made_inside, wanted) < 1e-5


def test_learned_lam_stays_positive_and_finds_its_target():
    A = blur(0).requires_grad_(False)
    layer, target = (
        rk.Reconstruction(A, lam=1.0, learn_lam=True),
        rk.Reconstruction(A, lam=0.2)(DATA),
    )
    optimizer = torch.optim.Rprop(layer.parameters(), 0.5)
    for _ in range(30):
        optimizer.zero_grad()
        (layer(DATA) - target).square().sum().backward()
        optimizer.step()
        assert layer.lam > 0
    assert layer.lam.item() == pytest.approx(0.2, rel=0.01)


@pytest.mark.parametrize("method", ["lsqr", "lsmr"])
def test_plug_and_play_alternates_dense_steps(method):
    A, b = blur(0).double(), DATA[0].double()
    matrix, x = dense(A), torch.zeros(144).double()
    for lam in (0.3, 0.5, 0.7):
        x = x.tanh() + tikhonov(matrix, b.flatten() - matrix @ x.tanh(), lam)
    assert (
        distance(rk.PlugAndPlay(A, torch.tanh, 2, [0.3, 0.5, 0.7], method, max_iter=99)(b), x)
        < 1e-9
    )


def test_a_layer_checks_its_options_when_built():
    with pytest.raises(TypeError, match="unknown option 'maxiter'"):
        rk.Reconstruction(blur(0), maxiter=3)
    with pytest.raises(ValueError, match="unknown backward"):
        rk.Reconstruction(blur(0), backward="adjoint")
    with pytest.raises(ValueError, match="positive number"):
        rk.Reconstruction(blur(0), lam="auto", learn_lam=True)
