"""Time to the answer, beside the peers and beside the operator products alone."""

import functools
from types import SimpleNamespace

import deepinv
import numpy as np
import torch
from torch import Tensor

import torch_randkrylov as rk
from torch_randkrylov.imaging.problems import add_noise, layered_earth
from torch_randkrylov.krylov.methods.projected import Projected
from torch_randkrylov.krylov.process import KrylovProcess, ProcessSettings
from torch_randkrylov.operators.products import products_of

from . import peers
from .measure import Bench, Work, photograph, table

STEPS = 100


def ours(A: rk.LinearOperator, b: Tensor, lam: float, **options: object) -> Work:
    return lambda: rk.solve(A, b, lam=lam, max_iter=STEPS, tol=0, **options).x


def floor(A: rk.LinearOperator, b: Tensor) -> Work:
    def products() -> None:
        forward, adjoint = A.prepared_maps(b.dtype)
        x = adjoint(b).contiguous()
        for _ in range(STEPS):
            forward(x), adjoint(b)

    return products


def policies(A: rk.LinearOperator, b: Tensor, lam: float) -> dict[str, Work]:
    return {
        "default": ours(A, b, lam),
        "products alone": floor(A, b),
        '`"none"`': ours(A, b, lam, orthogonalize="none"),
        '`"full"`': ours(A, b, lam, orthogonalize="full"),
        '`"rlsqr"`': ours(A, b, lam, method="rlsqr"),
        '`"rlsqr"`, `exact=False`': ours(A, b, lam, method="rlsqr", exact=False),
        '`"rgs"`': ours(A, b, lam, orthogonalize="rgs"),
    }


def seismic(bench: Bench) -> None:
    size, lam = bench.size(256), 30.0
    building, A = bench.seconds(lambda: rk.RayTracing.seismic(size, size, 2 * size))
    A, truth = A.to(bench.device), layered_earth(size).to(bench.device)
    batch = torch.stack([add_noise(A(truth), 0.04, seed)[0] for seed in range(8)])
    b, matrix = batch[0], peers.scipy_operator(A)
    physics = SimpleNamespace(A=A, A_adjoint=A.adjoint)
    entries = policies(A, b, lam) | {
        "default, batch of 8 (all eight)": ours(A, batch, lam),
        "products alone, batch of 8": floor(A, batch),
        "SciPy `lsqr`": lambda: peers.scipy_lsqr(matrix, b, lam, STEPS),
        "PyLops `cgls`": lambda: peers.pylops_cgls(matrix, b, lam, STEPS),
        "deepinv LSQR on our operator": lambda: peers.deepinv_solve(physics, b, lam, "lsqr", STEPS),
        "all defaults: own λ, own stop": lambda: rk.solve(A, b).x,
    }
    bench.compare(f"Seismic {size}², {STEPS} steps, λ = {lam:g}", entries, truth)
    print(f"\nBuilding the matrix and its transpose: {building:.1f} s.")


def blurred(bench: Bench, size: int, psf: Tensor, boundary: str) -> tuple[rk.Blur, Tensor, Tensor]:
    truth = photograph("camera", size).to(bench.device)
    A = rk.Blur(psf, (size, size), boundary).to(bench.device)
    return A, add_noise(A(truth), 0.01)[0], truth


def two_psfs() -> dict[str, Tensor]:
    return {"Gaussian": rk.gaussian_psf(2, size=15), "defocus": rk.defocus_psf(7)}


def storing_v(A: rk.LinearOperator, b: Tensor, lam: float) -> Tensor:
    """The least that a hybrid method can do: the bare recurrence, and one sum over V."""
    process = KrylovProcess(
        products_of(A, (), b.dtype), b.reshape(1, -1), ProcessSettings(max_steps=STEPS)
    )
    process.advance(STEPS)
    problem = Projected.at_step(process.factors(), STEPS, np.arange(1), process.eps)
    return process.V.basis.combine(problem.solve(torch.tensor([lam])))


def circular(bench: Bench) -> None:
    size, lam = bench.size(1024), 0.05
    for name, psf in two_psfs().items():
        A, b, truth = blurred(bench, size, psf, "circular")
        physics = deepinv.physics.BlurFFT((1, size, size), A.psf[None, None], device=bench.device)
        entries = policies(A, b, lam) | {
            "short recurrence that stores V": functools.partial(storing_v, A, b, lam),
            "deepinv `BlurFFT`, closed form": functools.partial(
                physics.prox_l2, 0, b[None, None], lam**-2
            ),
        }
        bench.compare(f"Circular {name} blur {size}², {STEPS} steps", entries, truth)


def blur(bench: Bench) -> None:
    size, lam = bench.size(512), 0.03
    for name, psf in two_psfs().items():
        A, b, truth = blurred(bench, size, psf, "reflect")
        physics, matrix = peers.deepinv_blur(A.psf), peers.on_host(A)
        entries = policies(A, b, lam) | {
            "deepinv LSQR": functools.partial(peers.deepinv_solve, physics, b, lam, "lsqr", STEPS),
            "deepinv CG": functools.partial(peers.deepinv_solve, physics, b, lam, "CG", STEPS),
            "SciPy `lsqr` on our operator": functools.partial(
                peers.scipy_lsqr, matrix, b, lam, STEPS
            ),
            "PyLops `cgls` on our operator": functools.partial(
                peers.pylops_cgls, matrix, b, lam, STEPS
            ),
        }
        bench.compare(f"{name} blur {size}², 15 × 15, reflect, {STEPS} steps", entries, truth)


def sweep(physics: object, b: Tensor, truth: Tensor, solver: str) -> Tensor:
    """Ten values of λ with deepinv's default tolerance; the truth picks the best, for free."""
    found = [
        peers.deepinv_solve(physics, b, lam, solver, STEPS, 1e-4)
        for lam in np.logspace(-3, 0, 10).tolist()
    ]
    return min(found, key=lambda x: float((x - truth).norm()))


def unknown_lam(bench: Bench) -> None:
    size, shares = bench.size(512), []
    for name, psf in two_psfs().items():
        A, b, truth = blurred(bench, size, psf, "reflect")
        physics = peers.deepinv_blur(A.psf)
        entries = {
            "all defaults": lambda A=A, b=b: rk.solve(A, b).x,
            "deepinv LSQR, sweep": functools.partial(sweep, physics, b, truth, "lsqr"),
            "deepinv CG, sweep": functools.partial(sweep, physics, b, truth, "CG"),
            "best λ, from the truth": lambda A=A, b=b, x=truth: (
                rk.solve(A, b, lam=rk.Optimal(x), tol=0).x
            ),
        }
        bench.compare(f"{name} blur {size}² with λ unknown", entries, truth)
        for rule in ("auto", "gcv"):
            chosen = rk.solve(A, b, lam=rule, precondition=False)
            steps = int(chosen.iterations)
            pair = {
                "with": functools.partial(rk.solve, A, b, lam=rule, precondition=False),
                "without": functools.partial(rk.solve, A, b, lam=chosen.lam, max_iter=steps, tol=0),
            }
            (whole, _), (bare, _) = bench.race(pair, 31).values()
            shares.append((name, f'`"{rule}"`', steps, whole, bare, f"{1 - bare / whole:.0%}"))
    header = ["blur", "rule", "steps", "seconds", "with λ and steps given", "share"]
    table("The cost of choosing λ and testing the stop, in plain steps", header, shares)
