"""Run by test_triton.py in a process of its own, where Triton interprets kernels on the CPU."""

import re

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torch_randkrylov as rk
from tests.support import distance, randn
from torch_randkrylov.operators.geometry import Scanner
from torch_randkrylov.operators.projection import gpu, paths, triton_kernels
from torch_randkrylov.operators.projector import ConeProjector

GRAZING = [0, 45, 90, 135, 180, 270, 1e-4, 90 - 1e-6, 26.565051177, 213.7]
FAN = {"source_distance": 9.0, "detector_distance": 4.0, "offset": 0.7}
SLAB = Scanner((10.0, 100.0, 250.0), source_distance=20.0, row_offset=-4.2, lift=3.5)
BEAMS = {
    "parallel": lambda: rk.Projector.parallel_beam(12, GRAZING, 17, axis=(0.5, -1.25)),
    "on grid lines": lambda: rk.Projector.parallel_beam(8, GRAZING, 9),
    "fan": lambda: rk.Projector.fan_beam(15, GRAZING, 14, spacing=1.7, **FAN),
    "segments": lambda: rk.Projector((7, 13), *(6 * randn(2, 150, 2))),
    "cone": lambda: rk.Projector.cone_beam((6, 9, 7), GRAZING, (7, 14), row_offset=0.4, **FAN),
    "level rays": lambda: rk.Projector.cone_beam((4, 5, 5), GRAZING, 5, source_distance=8),
    "slab": lambda: ConeProjector((5, 6, 6), SLAB, (6, 8)),
}


def rows_for(A, adjoint, batch, dtype=torch.float32):
    return randn(batch, np.prod(A.out_shape if adjoint else A.in_shape)).to(dtype)


@pytest.fixture(autouse=True)
def untried(monkeypatch):
    monkeypatch.setattr(gpu, "_verdicts", {})


@pytest.mark.parametrize("adjoint", [False, True])
@pytest.mark.parametrize(("batch", "dtype"), [(1, torch.float64), (5, torch.float32)])
@pytest.mark.parametrize("name", BEAMS)
def test_the_values_are_the_cpu_kernels(name, batch, dtype, adjoint):
    A = BEAMS[name]()
    rows = rows_for(A, adjoint, min(batch, 2) if len(A.in_shape) == 3 else batch, dtype)
    found, wanted = (way(A._beam(), rows, adjoint) for way in (gpu.launch, paths.product))
    assert distance(found, wanted) < (1e-12 if dtype == torch.float64 else 3e-6)


@pytest.mark.parametrize("batch", [1, 3, 40])
@pytest.mark.parametrize("name", ["fan", "cone"])
def test_a_product_is_two_launches_at_most(name, batch, monkeypatch):
    launches = []

    class Kernel:
        def __getitem__(self, programs):
            return lambda *arguments: launches.append("kernel")

    class Counter(TorchDispatchMode):
        def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
            if not (operation.is_view or re.search("empty|promote", operation.__name__)):
                launches.append(operation.__name__)
            return operation(*args, **kwargs or {})

    monkeypatch.setattr(triton_kernels, "cone" if name == "cone" else "slices", Kernel())
    monkeypatch.setattr(paths, "product", gpu.launch)
    monkeypatch.setattr(paths, "has_kernels", lambda tensor: False)
    A = BEAMS[name]()
    x = torch.ones(batch, *A.in_shape)
    with Counter():
        A.adjoint(A(x))
    assert launches == ["kernel", "new_zeros.default", "kernel"]


@pytest.mark.parametrize("adjoint", [False, True])
@pytest.mark.parametrize("name", ["fan", "cone"])
def test_a_sound_kernel_is_tried_once(name, adjoint, monkeypatch):
    A, state = BEAMS[name](), torch.get_rng_state()
    asked = A._beam(), rows_for(A, adjoint, 1), adjoint
    assert gpu.suits(*asked) and torch.equal(state, torch.get_rng_state())
    monkeypatch.setattr(gpu, "launch", None)
    assert gpu.suits(*asked)


@pytest.mark.parametrize(
    ("spoil", "said"),
    [
        (lambda y: y.flip(0).roll(1, 1), "is off by"),
        (lambda y: y * np.nan, "nan"),
        (None, "failed"),
    ],
)
def test_a_faulty_kernel_gives_way_with_one_warning(spoil, said, monkeypatch, recwarn):
    A, launch = BEAMS["fan"](), gpu.launch
    monkeypatch.setattr(gpu, "launch", lambda *given: spoil(launch(*given)))
    assert not any(gpu.suits(A._beam(), rows_for(A, False, 2), False) for _ in range(2))
    assert [said in str(each.message) for each in recwarn if "Triton" in str(each.message)] == [
        True
    ]


def test_a_repeatable_adjoint_is_left_to_pytorch(monkeypatch):
    monkeypatch.setattr(torch, "are_deterministic_algorithms_enabled", lambda: True)
    A = BEAMS["fan"]()
    assert [gpu.suits(A._beam(), rows_for(A, way, 1), way) for way in (False, True)] == [
        True,
        False,
    ]
