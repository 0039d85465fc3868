"""What trainers do to a model: deferred allocation, weight averages, tracers and threads."""

import copy
import subprocess
import sys
import threading

import pytest
import torch

import torch_randkrylov as rk
from tests.support import distance, randn
from torch_randkrylov.core.modes import full_precision

OPERATORS = {
    "blur": lambda: rk.Blur(rk.motion_psf(3, 20), (10, 10)),
    "fourier": lambda: rk.Projector.parallel_beam(10, range(0, 180, 20), 15, model="fourier"),
    "projector": lambda: rk.Projector.fan_beam(10, range(0, 360, 30), 15, source_distance=30),
    "rays": lambda: rk.RayTracing.parallel_beam(10, range(0, 180, 15), 15),
}
each_operator = pytest.mark.parametrize("make", OPERATORS.values(), ids=OPERATORS)
X = randn(2, 10, 10).float()


@each_operator
@pytest.mark.parametrize("options", [{}, {"method": "rlsqr", "fixed_steps": True}], ids=str)
def test_a_model_is_whole_after_to_empty_and_loading(make, options):
    saved, loaded = (rk.Reconstruction(make(), learn_lam=True, max_iter=4, **options) for _ in "ab")
    with torch.no_grad():
        loaded.to_empty(device="cpu").load_state_dict(saved.state_dict())
        assert distance(loaded(make()(X)), saved(make()(X))) < 1e-6


def test_a_geometry_that_was_moved_to_meta_is_not_made_up():
    with pytest.raises(RuntimeError, match="to_empty cannot restore"):
        OPERATORS["projector"]().to("meta").to_empty(device="cpu")


@each_operator
def test_blending_state_dicts_moves_no_index(make):
    A, average = make(), make()
    for _ in range(20):
        for kept, new in zip(average.state_dict().values(), A.state_dict().values(), strict=True):
            kept.copy_(0.999 * kept + 0.001 * new)
    assert distance(average(X), A(X)) < 1e-5


@each_operator
@pytest.mark.filterwarnings("ignore")
def test_tracers_record_the_product(make):
    A, other = make(), X.flip(0)
    assert distance(torch.func.linearize(A, X)[1](other), A(other)) < 1e-5
    assert distance(torch.jit.trace(A, X)(other), A(other)) < 1e-5


@pytest.mark.filterwarnings("ignore")
def test_only_fixed_steps_can_be_traced():
    fixed = rk.Reconstruction(OPERATORS["blur"](), max_iter=3, fixed_steps=True)
    assert distance(torch.jit.trace(fixed, X)(X.flip(1)), fixed(X.flip(1))) < 1e-4
    with pytest.raises(RuntimeError, match="torch.jit.trace.*fixed_steps=True"):
        torch.jit.trace(rk.Reconstruction(fixed.operator), X)


@pytest.mark.slow
def test_an_exported_layer_keeps_its_precision_under_autocast():
    layer = rk.Reconstruction(randn(12, 10).float(), max_iter=2, fixed_steps=True)
    b = randn(3, 12).float()
    program = torch.export.export(layer, (b,)).module()
    with torch.autocast("cpu", torch.bfloat16):
        assert distance(program(b), layer(b)) < 1e-5


@pytest.mark.slow
def test_a_projector_with_a_hook_compiles():
    A = copy.deepcopy(plain := OPERATORS["projector"]())
    A.register_forward_hook(lambda _, inputs, y: 2 * y)
    assert distance(torch.compile(A, backend="aot_eager")(X), 2 * plain(X)) < 1e-6


def test_the_last_of_overlapping_solves_puts_the_settings_back():
    has_begun, may_end = threading.Event(), threading.Event()

    def later():
        with full_precision(torch.device("cpu")):
            has_begun.set()
            may_end.wait(20)

    torch.set_float32_matmul_precision("medium")
    try:
        with full_precision(torch.device("cpu")):
            (thread := threading.Thread(target=later)).start()
            has_begun.wait(20)
        meanwhile = torch.get_float32_matmul_precision()
        may_end.set()
        thread.join()
        assert (meanwhile, torch.get_float32_matmul_precision()) == ("highest", "medium")
    finally:
        torch.set_float32_matmul_precision("highest")


@pytest.mark.slow
def test_the_projector_works_while_python_exits():
    program = """
import atexit, torch, torch_randkrylov as rk
torch.set_num_threads(2)
A, x = rk.Projector.parallel_beam(160, range(180), 160), torch.ones(160, 160)
wanted = A(x)
atexit.register(lambda: print(torch.allclose(A(x), wanted)))
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.stdout.split() == ["True"], done.stderr
