"""The fixed-step layer gives the ordinary one's image and gradients, in every mode of torch."""

import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse
import torch
from torch import nn
from torch.autograd import gradcheck, gradgradcheck

import torch_randkrylov as rk
from tests.support import dense, distance, ill_posed, iterate, photograph, randn, tikhonov

METHODS = ["lsqr", "lsmr", "rlsqr", "rlsmr"]
every_backward = pytest.mark.parametrize("backward", ["unrolled", "implicit"])
pytestmark = pytest.mark.filterwarnings("ignore::torch_randkrylov.AccuracyWarning")


def blur(shape=(12, 11), boundary="reflect", dtype=torch.float32):
    return rk.Blur(nn.Parameter((randn(3, 4).abs() / 10).to(dtype)), shape, boundary)


def sparse(shape=(12, 11), dtype=torch.float32):
    n = int(np.prod(shape))
    matrix = scipy.sparse.random(n + 3, n, min(6 / n, 0.6), "csr", random_state=0) / 2
    return rk.SparseOperator(matrix, shape, learn_values=True).to(dtype)


class Own(rk.LinearOperator):
    def __init__(self):
        super().__init__((12, 11))
        self.gain = nn.Parameter(1 + randn(12, 11).float() / 4)

    def forward(self, x):
        return self.gain * (x + x.roll(1, -1)) / 2

    def adjoint(self, y):
        return (self.gain * y + (self.gain * y).roll(-1, -1)) / 2


OPERATORS = {
    "blur": blur,
    "sparse": sparse,
    "dense": lambda: rk.as_operator(nn.Parameter(ill_posed(30, 20, 1)[0].float())),
    "projector": lambda: 0.1 * rk.Projector.parallel_beam(8, range(0, 180, 20), 11),
    "fourier": lambda: 0.1 * rk.Projector.parallel_beam(8, range(0, 180, 20), 13, model="fourier"),
    "cone": lambda: 0.1 * rk.Projector.cone_beam(4, range(0, 360, 45), 5, source_distance=20),
    "combined": lambda: rk.stack(sparse() @ blur(), 0.5 * blur(boundary="valid")),
    "own": Own,
}


def inputs_of(A, dtype=torch.float32):
    pairs = zip((A.out_shape, A.in_shape), (1, 2), strict=True)
    return [randn(2, *shape, seed=seed).to(dtype).requires_grad_() for shape, seed in pairs]


def with_gradients(layer, inputs, parameters=None):
    x = layer(*inputs)
    wanted = [*inputs, *(layer.parameters() if parameters is None else parameters)]
    return [x, *torch.autograd.grad((x - 1).abs().square().sum(), wanted)]


def worst(found, wanted):
    return max(distance(a, b) for a, b in zip(found, wanted, strict=True))


def both(A, **options):
    options = {"lam": 0.3, "learn_lam": True, "max_iter": 6} | options
    return rk.Reconstruction(A, fixed_steps=True, **options), rk.Reconstruction(A, tol=0, **options)


@every_backward
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", OPERATORS)
def test_it_is_the_ordinary_layer_at_tol_0(name, method, backward):
    A = OPERATORS[name]()
    steps = 6 if backward == "unrolled" else 70
    layers = both(A, method=method, backward=backward, max_iter=steps, lam=0.5)
    assert worst(*(with_gradients(layer, inputs_of(A)) for layer in layers)) < 2e-4


@pytest.mark.parametrize(
    "options",
    [
        {"method": "lsmr", "damped": True},
        {"method": "rlsqr", "exact": False, "sketch_size": 40},
        {"method": "rlsmr", "exact": False, "sketch": "sparse", "seed": 3},
        {"penalty": "gradient"},
        {"penalty": "laplacian", "method": "rlsmr"},
        {"weights": randn(2, 12, 11).clamp(min=0)},
        {"lam": torch.tensor([0.1, 1.0])},
    ],
    ids=lambda options: str(list(options)),
)
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_with_every_option(options, dtype):
    A = blur(dtype=torch.float64)
    inputs = [randn(2, 12, 11, seed=seed, dtype=dtype).requires_grad_() for seed in (1, 2)]
    assert worst(*(with_gradients(layer, inputs) for layer in both(A, **options))) < 1e-6


@pytest.mark.parametrize("method", METHODS)
def test_single_precision_gradients_hold_where_orthogonality_is_lost(method):
    A, b, _ = ill_posed(200, 150, decay=12)
    exact = [each.clone().requires_grad_() for each in (A, b)]
    wanted = iterate(*exact, 0.01, 20, method.removeprefix("r"))
    wanted = [wanted, *torch.autograd.grad((wanted - 1).square().sum(), exact)]
    errors = []
    for layer in both(
        nn.Parameter(A.float()), method=method, lam=0.01, max_iter=20, learn_lam=False
    ):
        x, of_b, of_A = with_gradients(layer, [b.float().requires_grad_()])
        errors.append(worst([x, of_A, of_b], wanted))
    assert errors[0] < max(3 * errors[1], 1e-4)


@every_backward
@pytest.mark.parametrize("lam", [0.0, 0.5])
@pytest.mark.parametrize("method", METHODS)
def test_breakdowns_and_zero_samples_are_masked(method, lam, backward):
    A = torch.diag(torch.tensor([2.0, 2, 1, 1, 0]))
    b = torch.tensor([[0.0] * 5, [1, 2, 0, 0, 0], [1, 2, 3, 4, 5], [0, 0, 0, 0, 1]])
    options = {"damped": "lsmr" in method, "backward": backward, "fixed_steps": True}
    layer = rk.Reconstruction(A, method, lam, max_iter=9, **options)
    x = layer(b.requires_grad_())
    wanted = b * (A.diag() / (A.diag() ** 2 + lam**2)).nan_to_num()
    torch.testing.assert_close(x, wanted)
    found, exact = (torch.autograd.grad(each.square().sum(), b)[0] for each in (x, wanted))
    torch.testing.assert_close(found, exact, atol=1e-4, rtol=1e-4)
    assert layer(b.detach() * torch.nan).isnan().all()


@pytest.mark.parametrize("boundary", ["symmetric", "reflect", "circular", "zero", "valid"])
@pytest.mark.parametrize("is_weighted", [False, True])
def test_preconditioned_steps_reach_the_dense_answer(boundary, is_weighted):
    A = blur(boundary=boundary, dtype=torch.float64)
    weights = 1 + is_weighted * randn(*A.out_shape) / 5
    options = {"weights": weights if is_weighted else None, "precondition": True, "max_iter": 40}
    layer, inputs = both(A, **options)[0].double(), inputs_of(A, torch.float64)

    def reference(b, prior):
        matrix, prior = weights.reshape(-1, 1) * dense(A), prior.flatten(1).T
        misfit = (weights * b).flatten(1).T - matrix @ prior
        return (prior + tikhonov(matrix, misfit, layer.lam)).T

    wanted = with_gradients(reference, inputs, layer.parameters())
    assert worst(with_gradients(layer, inputs), wanted) < 1e-7


@pytest.mark.parametrize("boundary", ["symmetric", "circular"])
@pytest.mark.parametrize("shape", [(2, 9, 8), (5, 6, 7)])
def test_one_preconditioned_step_is_exact_where_a_transform_is(boundary, shape):
    A = rk.Blur(rk.gaussian_psf(0.8, size=3, ndim=2 + (shape[0] > 2)), shape, boundary)
    layer, b = rk.Reconstruction(A, max_iter=1, precondition=True, fixed_steps=True), randn(*shape)
    assert distance(layer(b), tikhonov(dense(A), b.flatten(), 0.1)) < 1e-5


MODES = [
    {},
    {"method": "lsmr"},
    {"method": "rlsqr"},
    {"backward": "implicit", "max_iter": 30},
    {"precondition": "auto", "backward": "implicit", "max_iter": 30},
]


@pytest.mark.parametrize("options", MODES, ids=str)
@pytest.mark.parametrize("kind", [blur, sparse])
@pytest.mark.slow
def test_second_derivatives_and_tangents(kind, options):
    A = kind((3, 4), dtype=torch.float64)
    layer = both(A, **{"max_iter": 3} | options)[0].double()
    names, values = zip(*layer.named_parameters(), strict=True)

    def run(b, prior, *values):
        return torch.func.functional_call(layer, dict(zip(names, values, strict=True)), (b, prior))

    inputs = [*inputs_of(A, torch.float64), *(v.detach().requires_grad_() for v in values)]
    assert gradcheck(run, inputs, fast_mode=True, check_forward_ad=True)
    assert gradgradcheck(run, inputs, fast_mode=True)


@pytest.mark.slow
@pytest.mark.parametrize("options", MODES, ids=str)
@pytest.mark.parametrize("kind", [blur, sparse])
def test_per_sample_gradients_and_jvp(kind, options):
    layer = both(A := kind(), **options)[0]
    (b, prior), parameters = inputs_of(A), dict(layer.named_parameters())

    def loss(parameters, b, prior):
        return (torch.func.functional_call(layer, parameters, (b, prior)) - 1).square().sum()

    assert distance(torch.vmap(layer)(b, prior), layer(b, prior)) < 1e-5
    found = torch.vmap(torch.func.grad(loss), (None, 0, 0))(parameters, b, prior)
    for i in range(2):
        wanted = torch.autograd.grad(loss(parameters, b[i], prior[i]), list(parameters.values()))
        assert worst([each[i] for each in found.values()], wanted) < 1e-4
    tangent = torch.func.jvp(lambda b: loss(parameters, b, prior), (b,), (b.cos(),))[1]
    (gradient,) = torch.autograd.grad(loss(parameters, b, prior), b)
    assert distance(tangent, (gradient * b.cos()).sum()) < 1e-3


@pytest.mark.parametrize(
    ("name", "options"),
    [(name, {}) for name in OPERATORS]
    + [("blur", options) for options in MODES[1:]]
    + [pytest.param("blur", {"weights": randn(12, 11).abs(), "penalty": "gradient"}, id="stacked")],
    ids=str,
)
@pytest.mark.slow
def test_it_compiles_into_one_graph_and_exports(name, options):
    torch._dynamo.reset()
    layer = both(A := OPERATORS[name](), **{"max_iter": 3} | options)[0]
    inputs = inputs_of(A)
    wanted = with_gradients(layer, inputs)
    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")
    assert worst(with_gradients(compiled, inputs), wanted) < 1e-4
    exported = torch.export.export(layer, tuple(inputs)).module()
    parameters = [exported.get_parameter(name) for name, _ in layer.named_parameters()]
    assert worst(with_gradients(exported, inputs, parameters), wanted) < 1e-4


SKETCHES = {
    "srht": lambda: rk.SRHT(132, 16),
    "hadamard": lambda: rk.SRHT(132, 16, "hadamard"),
    "gaussian": lambda: rk.GaussianSketch(132, 16),
    "signs": lambda: rk.SparseSignSketch(132, 16),
}


class BothProducts(nn.Module):
    def __init__(self, A):
        super().__init__()
        self.A = A

    def forward(self, x):
        return self.A.adjoint(self.A(x).tanh())


@pytest.mark.parametrize("name", [*OPERATORS, *SKETCHES])
@pytest.mark.slow
def test_operators_and_sketches_compile_and_export(name):
    torch._dynamo.reset()
    module = BothProducts(OPERATORS[name]()) if name in OPERATORS else SKETCHES[name]()
    inputs = inputs_of(module.A)[1:] if name in OPERATORS else [randn(2, 132).requires_grad_()]
    wanted = with_gradients(module, inputs)
    compiled = torch.compile(module, fullgraph=True, backend="aot_eager")
    assert worst(with_gradients(compiled, inputs), wanted) < 1e-5
    for strict in (False, True):
        exported = torch.export.export(module, tuple(inputs), strict=strict).module()
        assert worst(with_gradients(exported, inputs, []), wanted[:2]) < 1e-5


@pytest.mark.slow
def test_a_network_goes_through_inductor():
    torch._dynamo.reset()
    x = photograph(size=16).expand(2, 1, 16, 16)
    A, denoiser = blur((1, 16, 16)), nn.Conv2d(1, 1, 3, padding=1)
    network = rk.PlugAndPlay(A, denoiser, 1, 0.3, "rlsqr", learn_lam=True, fixed_steps=True)
    inputs = [A(x).detach().requires_grad_()]
    found = with_gradients(torch.compile(network, fullgraph=True), inputs)
    assert worst(found, with_gradients(network, inputs)) < 1e-4


@pytest.mark.slow
def test_saved_programs_load_in_a_new_process(tmp_path):
    cases = [("blur", {}), ("sparse", {}), ("projector", {}), ("blur", MODES[-1])]
    for number, (name, options) in enumerate(cases):
        layer = both(A := OPERATORS[name](), **{"max_iter": 3} | options)[0]
        inputs = inputs_of(A)
        torch.export.save(torch.export.export(layer, tuple(inputs)), tmp_path / f"{number}.pt2")
        torch.save([inputs, with_gradients(layer, inputs)[:2]], tmp_path / f"{number}.pt")
    code = """if True:
        import torch, torch_randkrylov
        for number in range(4):
            inputs, wanted = torch.load(f"{number}.pt")
            x = torch.export.load(f"{number}.pt2").module()(*inputs)
            found = x, *torch.autograd.grad((x - 1).square().sum(), inputs[0])
            torch.testing.assert_close(list(found), wanted, atol=1e-4, rtol=1e-4)
    """
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("options", MODES, ids=str)
@pytest.mark.parametrize("name", OPERATORS)
def test_it_runs_on_meta(name, options):
    layer = both(A := OPERATORS[name](), **options | {"max_iter": 2})[0].to("meta")
    found = with_gradients(layer, [each.to("meta") for each in inputs_of(A)])
    assert found[0].shape == (2, *A.in_shape) and all(each.is_meta for each in found)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"lam": "auto"}, "not the rule"),
        ({"method": "gmres"}, "but not 'gmres'"),
        ({"tol": 0.1}, "cannot take tol"),
        ({"callback": print}, "cannot take callback"),
        ({"penalty": "tv"}, "as its penalty"),
        ({"nonnegative": True}, "cannot take nonnegative"),
        ({"method": "rlsqr", "sketch_size": 5}, "raise sketch_size"),
        ({"method": "lsmr", "precondition": True}, "only for a Blur,"),
    ],
)
def test_what_needs_the_host_is_refused_at_once(options, cause):
    with pytest.raises(ValueError, match=cause):
        rk.Reconstruction(blur(), fixed_steps=True, **options)


def test_its_checkpoints_suit_the_ordinary_layer():
    fixed, ordinary = both(blur(), method="rlsqr")
    assert list(fixed.state_dict()) == list(ordinary.state_dict())


@pytest.mark.slow
def test_the_ordinary_layer_says_what_to_use():
    torch._dynamo.reset()
    layer, b = both(blur())[1], randn(2, 12, 11).float()
    for attempt in (
        torch.vmap(layer),
        torch.func.grad(lambda b: layer(b).sum()),
        lambda b: torch.export.export(layer, (b,)),
        torch.compile(layer, fullgraph=True, backend="eager"),
    ):
        with pytest.raises(Exception, match="fixed_steps=True"):
            attempt(b)


@pytest.mark.parametrize(("count", "lam"), [(0, 0.1), (2, -1.0), (2, float("nan"))])
def test_what_the_host_can_see_is_refused(count, lam):
    layer = both(A := blur())[0]
    with pytest.raises(ValueError, match="not negative" if count else "is empty"):
        layer(torch.ones(count, *A.out_shape), lam=lam)


@pytest.mark.parametrize("name", OPERATORS)
@pytest.mark.slow
def test_an_exported_layer_takes_any_batch(name):
    layer = both(A := OPERATORS[name](), max_iter=2)[0]
    b, shapes = randn(5, *A.out_shape).float(), ({0: torch.export.Dim("batch")},)
    program = torch.export.export(layer, (b[:3].clone(),), dynamic_shapes=shapes)
    assert distance(program.module()(b), layer(b)) < 1e-4
