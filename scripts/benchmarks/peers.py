"""The other libraries, set up for speed: float32, stored transposes, FFT blur."""

from typing import Any

import deepinv
import numpy as np
import pylops
import scipy.sparse.linalg
import torch
from torch import Tensor

import torch_randkrylov as rk

# Small enough never to stop a run that is to take a fixed number of steps.
NEVER = 1e-30


def scipy_operator(A: rk.SparseOperator) -> Any:
    matrix = A.to_scipy()
    transposed = matrix.T.tocsr()
    # The casts keep SciPy from converting the whole matrix to float64 in each product.
    return scipy.sparse.linalg.LinearOperator(
        matrix.shape,
        lambda x: matrix @ x.astype(np.float32, copy=False),
        lambda y: transposed @ y.astype(np.float32, copy=False),
        dtype=np.float32,
    )


def on_host(A: rk.LinearOperator) -> Any:
    """Our own products as a SciPy operator, for peers that have no such blur."""
    forward, adjoint = A.prepared_maps(torch.float32)

    def wrap(product: Any, shape: tuple[int, ...]) -> Any:
        device = next(A.buffers()).device
        return lambda v: (
            product(torch.from_numpy(v).to(device, torch.float32).view(shape)).cpu().numpy().ravel()
        )

    shape = int(np.prod(A.out_shape)), int(np.prod(A.in_shape))
    return scipy.sparse.linalg.LinearOperator(
        shape, wrap(forward, A.in_shape), wrap(adjoint, A.out_shape), dtype=np.float32
    )


def for_pylops(operator: Any) -> Any:
    return pylops.FunctionOperator(
        operator.matvec, operator.rmatvec, *operator.shape, dtype="float32"
    )


def scipy_lsqr(operator: Any, b: Tensor, lam: float, steps: int) -> np.ndarray:
    data = b.cpu().numpy().ravel()
    return scipy.sparse.linalg.lsqr(operator, data, lam, atol=0, btol=0, conlim=0, iter_lim=steps)[
        0
    ]


def pylops_cgls(operator: Any, b: Tensor, lam: float, steps: int) -> np.ndarray:
    start = np.zeros(operator.shape[1], np.float32)
    return pylops.optimization.basic.cgls(
        for_pylops(operator), b.cpu().numpy().ravel(), start, steps, lam, tol=0
    )[0]


def deepinv_blur(psf: Tensor, **options: Any) -> Any:
    return deepinv.physics.Blur(
        psf[None, None], "reflect", use_fft=True, device=psf.device, **options
    )


def deepinv_solve(
    physics: Any, b: Tensor, lam: float, solver: str, steps: int, tol: float = NEVER
) -> Tensor:
    data = b[None, None]
    return deepinv.optim.linear.least_squares(
        physics.A,
        physics.A_adjoint,
        data,
        gamma=lam**-2,
        parallel_dim=[0],
        solver=solver,
        max_iter=steps,
        tol=tol,
    )
