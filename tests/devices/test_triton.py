import inspect
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import torch_randkrylov as rk
from tests.support import distance, randn
from torch_randkrylov.operators.projection import gpu

triton = pytest.importorskip("triton")
pytestmark = pytest.mark.slow


def test_under_the_interpreter():
    here = Path(__file__)
    said = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "--tb=short", here.with_name("on_triton.py")],
        env=os.environ | {"TRITON_INTERPRET": "1"},
        cwd=here.parents[2],
        capture_output=True,
        text=True,
    )
    assert said.returncode == 0, said.stdout + said.stderr


@pytest.mark.parametrize(("capability", "real"), [(75, "fp32"), (90, "fp32"), (90, "fp64")])
@pytest.mark.parametrize("adjoint", [False, True])
@pytest.mark.parametrize("name", ["slices", "cone"])
def test_they_compile_for_turing_and_hopper(name, adjoint, capability, real, monkeypatch, tmp_path):
    from triton.backends.compiler import GPUTarget

    from torch_randkrylov.operators.projection import triton_kernels

    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    kernel = getattr(triton_kernels, name)
    fixed = {"adjoint": adjoint, "block": gpu._BLOCK, "lanes": gpu._LANES}
    kinds = dict.fromkeys(("images", "volumes", "data"), f"*{real}")
    kinds |= dict.fromkeys(("walks", "heights", "tilts"), "*i64") | dict.fromkeys(
        fixed, "constexpr"
    )
    signature = {each: kinds.get(each, "i64") for each in inspect.signature(kernel.fn).parameters}
    source = triton.compiler.ASTSource(kernel, signature, fixed)
    code = triton.compile(source, GPUTarget("cuda", capability, 32)).asm
    assert f"sm_{capability}" in code["ptx"] and code["cubin"].startswith(b"\x7fELF")


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("build", [rk.Projector.fan_beam, rk.Projector.cone_beam])
def test_on_a_gpu(build):
    A = build(40, range(0, 360, 7), 50, source_distance=90)
    x, y = randn(5, *A.in_shape).float(), randn(5, *A.out_shape).float()
    wanted = A(x), A.adjoint(y)
    found = A.cuda()(x.cuda()), A.adjoint(y.cuda())
    assert all(
        distance(each.cpu(), other) < 1e-5 for each, other in zip(found, wanted, strict=True)
    )
    assert gpu._verdicts and all(gpu._verdicts.values())
