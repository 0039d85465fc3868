"""Random problems and dense answers that share no code with the package."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import torch

ROOT = Path(__file__).resolve().parents[1]
REFERENCE = ROOT.parent / "shared" / "reference"
METHODS = ["lsqr", "lsmr", "cgls", "gmres"]
POLICIES = ["adaptive", "sketched", "full", "none"]

# For tests that run through a grid of options, of which some have no effect together.
allows_ignored_options = pytest.mark.filterwarnings("ignore::torch_randkrylov.OptionWarning")


def reference(name):
    path = REFERENCE / name
    if not path.exists():
        pytest.skip(f"the reference file {name} is not beside the project")
    return scipy.io.loadmat(path) if name.endswith(".mat") else np.load(path)


def randn(*shape, seed=0, dtype=torch.float64):
    return torch.randn(*shape, dtype=dtype, generator=torch.Generator().manual_seed(seed))


def ill_posed(m, n, decay=2.0, seed=0, dtype=torch.float64, noise=0.01):
    """A matrix whose singular values fall by ``decay`` decades, its data and the truth."""
    rank = min(m, n)
    left = torch.linalg.qr(randn(m, rank, seed=seed, dtype=dtype)).Q
    right = torch.linalg.qr(randn(n, rank, seed=seed + 1, dtype=dtype)).Q
    A = left * torch.logspace(0, -decay, rank, dtype=dtype.to_real()) @ right.mH
    x = randn(n, seed=seed + 2, dtype=dtype)
    error = randn(m, seed=seed + 3, dtype=dtype)
    return A, A @ x + noise * (A @ x).norm() / error.norm() * error, x


def distance(x, wanted):
    x, wanted = (torch.as_tensor(v).detach().cdouble().flatten() for v in (x, wanted))
    return float((x - wanted).norm() / wanted.norm())


def dense(operator, dtype=torch.float64):
    n = int(np.prod(operator.in_shape))
    return operator(torch.eye(n, dtype=dtype).reshape(n, *operator.in_shape)).reshape(n, -1).T


def tikhonov(A, b, lam, L=None):
    L = torch.eye(A.shape[1], dtype=A.dtype) if L is None else L
    return torch.linalg.solve(A.mH @ A + lam**2 * L.mH @ L, A.mH @ b)


def krylov_basis(A, b, steps, method):
    """An orthonormal basis of the method's space, by Householder QR; autograd can follow it."""
    K, start = (A, b) if method == "gmres" else (A.mH @ A, A.mH @ b)
    V = (start / start.norm())[:, None]
    for _ in range(steps - 1):
        V = torch.linalg.qr(torch.cat([V, K @ V[:, -1:]], 1)).Q
    return V


def iterate(A, b, lam, steps, method, data_sketch=None, image_sketch=None, damped=False):
    """The paper's Table 1 from its definitions; without sketches, the classical iterate."""
    V = krylov_basis(A, b, steps, method)
    Sm = torch.eye(len(A), dtype=A.dtype) if data_sketch is None else data_sketch
    Sn = torch.eye(A.shape[1], dtype=A.dtype) if image_sketch is None else image_sketch
    if method == "gmres":
        Sm = Sn
    penalty = lam**2 * (Sn @ V).mH @ Sn @ V
    normal, back = Sn @ A.mH @ (A @ V), Sn @ A.mH @ b
    if method == "cgls":
        P, c = (Sn @ V).mH @ normal + penalty, (Sn @ V).mH @ back
    elif method == "lsmr" and damped:
        shifted = normal + lam**2 * Sn @ V
        P, c = shifted.mH @ shifted, shifted.mH @ back
    elif method == "lsmr":
        P, c = normal.mH @ normal + penalty, normal.mH @ back
    else:
        P, c = (Sm @ A @ V).mH @ Sm @ A @ V + penalty, (Sm @ A @ V).mH @ Sm @ b
    return V @ torch.linalg.solve(P, c)


def sketch_matrix(sketch, dtype=torch.float64):
    return sketch(torch.eye(sketch.n, dtype=torch.float64)).T.to(dtype)


def photograph(name="camera", size=128):
    import skimage.color
    import skimage.data
    import skimage.transform

    image = skimage.img_as_float(getattr(skimage.data, name)())
    image = skimage.color.rgb2gray(image) if image.ndim == 3 else image
    side = min(image.shape)
    return torch.from_numpy(skimage.transform.resize(image[:side, :side], (size, size))).float()


def torchrun(ranks, *arguments, cwd=ROOT):
    """Real processes that meet on the loopback interface."""
    with socket.socket() as spare:
        spare.bind(("127.0.0.1", 0))
        port = spare.getsockname()[1]
    launcher = [sys.executable, "-m", "torch.distributed.run", f"--nproc-per-node={ranks}"]
    launcher += ["--master-addr=127.0.0.1", f"--master-port={port}"]
    loopback = next(name for _, name in socket.if_nameindex() if name.startswith("lo"))
    environment = os.environ | {"GLOO_SOCKET_IFNAME": loopback, "OMP_NUM_THREADS": "1"}
    return subprocess.run(
        [*launcher, *arguments],
        cwd=cwd,
        env=environment,
        capture_output=True,
        text=True,
        timeout=600,
    )
