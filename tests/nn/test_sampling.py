"""The sampling operators and the algebra in layers, under each of torch's modes."""

import copy
import io

import pytest
import torch
from torch import nn
from torch.autograd import gradcheck, gradgradcheck

import torch_randkrylov as rk
from tests.formulas import FORMULAS, complex_randn, mri_matrix
from tests.nn.test_fixed_steps import both, with_gradients, worst
from tests.support import distance, randn, tikhonov

pytestmark = pytest.mark.filterwarnings("ignore::torch_randkrylov.AccuracyWarning")
NAMES = [*FORMULAS, "algebra"]
MODES = [{"max_iter": 3}, {"max_iter": 40, "precondition": "auto", "backward": "implicit"}]
every_mode = pytest.mark.parametrize("options", MODES, ids=["unrolled", "preconditioned"])


def learnable(name):
    if name == "algebra":
        A = learnable("nufft")
        return A.gram - learnable("mask").H
    return FORMULAS[name].operator(nn.Parameter(FORMULAS[name].source.clone()))


def inputs_of(A):
    dtype = torch.complex128 if A.has_complex_values() else torch.float64
    pairs = zip((A.out_shape, A.in_shape), (1, 2), strict=True)
    return [randn(2, *shape, seed=seed, dtype=dtype).requires_grad_() for shape, seed in pairs]


@pytest.mark.parametrize("method", ["lsqr", "rlsmr"])
@pytest.mark.parametrize("name", NAMES)
def test_fixed_steps_are_the_ordinary_layer(name, method):
    layers = both(A := learnable(name), method=method, max_iter=3)
    assert worst(*(with_gradients(layer, inputs_of(A)) for layer in layers)) < 1e-5


@every_mode
@pytest.mark.parametrize("name", NAMES)
@pytest.mark.slow
def test_it_compiles_and_exports(name, options):
    torch._dynamo.reset()
    layer, inputs = both(A := learnable(name), **options)[0].double(), inputs_of(A)
    wanted = with_gradients(layer, inputs)
    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")
    assert worst(with_gradients(compiled, inputs), wanted) < 1e-5
    exported = torch.export.export(layer, tuple(inputs)).module()
    parameters = [exported.get_parameter(name) for name, _ in layer.named_parameters()]
    assert worst(with_gradients(exported, inputs, parameters), wanted) < 1e-5


@pytest.mark.slow
@every_mode
@pytest.mark.parametrize("name", NAMES)
def test_per_sample_gradients_and_the_meta_device(name, options):
    layer = both(A := learnable(name), **options)[0].double()
    (b, prior), parameters = inputs_of(A), dict(layer.named_parameters())

    def loss(parameters, b, prior):
        return (torch.func.functional_call(layer, parameters, (b, prior)) - 1).abs().square().sum()

    found = torch.vmap(torch.func.grad(loss), (None, 0, 0))(parameters, b, prior)
    wanted = torch.autograd.grad(loss(parameters, b[1], prior[1]), list(parameters.values()))
    assert worst([each[1] for each in found.values()], wanted) < 1e-5
    on_meta = with_gradients(layer.to("meta"), [each.to("meta") for each in (b, prior)])
    assert on_meta[0].shape == prior.shape and all(each.is_meta for each in on_meta)


@pytest.mark.parametrize("name", ["nufft", "circular downsample", "one coil"])
@pytest.mark.slow
def test_second_derivatives_of_preconditioned_steps(name):
    layer = rk.Reconstruction(None, lam=0.5, fixed_steps=True, **MODES[1])

    def run(b, prior, source, weights):
        return layer(b, prior, operator=FORMULAS[name].operator(source), weights=weights)

    given = FORMULAS[name].source.clone(), torch.tensor(0.8, dtype=torch.float64)
    inputs = [*inputs_of(learnable(name)), *(each.requires_grad_() for each in given)]
    assert gradcheck(run, inputs, fast_mode=True, check_forward_ad=True)
    assert gradgradcheck(run, inputs, fast_mode=True)


@pytest.mark.parametrize("name", NAMES)
def test_checkpoints_and_pickles(name):
    layer, (b, _) = both(A := learnable(name))[0], inputs_of(A)
    wanted, files, blank = layer(b), [io.BytesIO(), io.BytesIO()], copy.deepcopy(layer)
    for thing, file in zip((layer.state_dict(), layer), files, strict=True):
        torch.save(thing, file), file.seek(0)
    for tensor in blank.state_dict().values():
        tensor.zero_()
    blank.load_state_dict(torch.load(files[0], weights_only=True))
    for twin in (blank, torch.load(files[1], weights_only=False)):
        with torch.inference_mode():
            assert distance(twin(b), wanted) < 1e-12
        assert worst(*(with_gradients(each, [b]) for each in (twin, layer))) < 1e-12


class Joint(nn.Module):
    """Each call brings its masks, and a network gives its maps."""

    def __init__(self, **options):
        super().__init__()
        self.gains = nn.Parameter(complex_randn(3, 6, 7) / 3)
        self.layer = rk.Reconstruction(None, lam=0.5, max_iter=40, backward="implicit", **options)

    def forward(self, b, masks):
        return self.layer(b, operator=rk.MRI(masks, self.gains * b.tanh()))


@pytest.mark.parametrize(
    "how", ["ordinary", "fixed", pytest.param("compiled", marks=pytest.mark.slow)]
)
def test_maps_from_a_network_get_their_gradient(how):
    torch._dynamo.reset()
    network, masks = Joint(fixed_steps=how != "ordinary"), randn(2, 1, 6, 7) > 0
    b = masks * complex_randn(2, 3, 6, 7, seed=1) / 2

    def reference():
        matrices = (
            mri_matrix(m[0], network.gains * y.tanh()) for m, y in zip(masks, b, strict=True)
        )
        return torch.stack(
            [tikhonov(A, y.flatten(), 0.5) for A, y in zip(matrices, b, strict=True)]
        )

    run = (
        torch.compile(network, fullgraph=True, backend="aot_eager")
        if how == "compiled"
        else network
    )
    found, wanted = (
        with_gradients(f, [], [network.gains]) for f in (lambda: run(b, masks), reference)
    )
    assert worst(found, wanted) < 1e-7
