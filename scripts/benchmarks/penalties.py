"""Total variation beside the peers, and what each penalty gains."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from types import SimpleNamespace
from typing import Any

import deepinv
import numpy as np
import pylops
import torch
from torch import Tensor

import torch_randkrylov as rk
from torch_randkrylov.imaging.problems import (
    add_noise,
    layered_earth,
    psnr,
    relative_error,
    star_field,
)
from torch_randkrylov.operators.differences import Gradient

from . import peers
from .measure import Bench, photograph, table

Iterates = Callable[[], Iterator[Tensor]]


def _primal_dual(
    physics: Any, b: Tensor, like: Tensor, weight: float, norm: float, balance: float
) -> Iterator[Tensor]:
    """deepinv's Chambolle-Pock iteration on K = [A; c∇], with both parts scaled to one norm."""
    nabla, scale, count = deepinv.models.TVDenoiser, norm / math.sqrt(8), b.numel()
    x, data = torch.zeros_like(like)[None, None], b.flatten()

    def dual_step(p: Tensor, *_: Any, gamma: float) -> Tensor:
        field = p[count:].view(-1, 2)
        length = torch.hypot(field[:, 0], field[:, 1])[:, None]
        bounded = field / (length * (scale / weight)).clamp(min=1)
        return torch.cat([(p[:count] - gamma * data) / (1 + gamma / 2), bounded.flatten()])

    settings = {
        "K": lambda v: torch.cat([physics.A(v).flatten(), scale * nabla.nabla(v).flatten()]),
        "K_adjoint": lambda p: (
            physics.A_adjoint(p[:count].view(1, 1, *b.shape))
            + scale * nabla.nabla_adjoint(p[count:].view(*x.shape, 2))
        ),
        "stepsize": balance / (1.42 * norm),
        "stepsize_dual": 1 / (balance * 1.42 * norm),
        "beta": 1.0,
        "lambda": 1.0,
        "g_param": None,
    }
    iteration, state = (
        deepinv.optim.optim_iterators.CPIteration(has_cost=False),
        {"est": (x, x, 0 * settings["K"](x))},
    )
    fidelity, prior = SimpleNamespace(prox_conjugate=dual_step), deepinv.optim.ZeroPrior()
    while True:
        state = iteration(state, fidelity, prior, settings, None, None)
        yield state["est"][0][0, 0]


def _split_bregman(
    matrix: Any, b: Tensor, like: Tensor, weight: float, threshold: float, inner: int
) -> Iterator[Tensor]:
    derivatives = [
        pylops.FirstDerivative(like.shape, axis, kind="forward", dtype="float32") for axis in (0, 1)
    ]
    solver = pylops.optimization.cls_sparsity.SplitBregman(peers.for_pylops(matrix))
    options = {
        "mu": 2 * threshold**2 / weight,
        "epsRL1s": [threshold] * 2,
        "niter_inner": 1,
        "tol": 0,
    }
    x = solver.setup(
        b.cpu().numpy().ravel(), derivatives, np.zeros(like.numel(), np.float32), **options
    )
    while True:
        x = solver.step(x, iter_lim=inner)
        yield torch.from_numpy(x).to(like).view(like.shape)


def _after(iterates: Iterates, steps: int) -> Tensor:
    return next(itertools.islice(iterates(), steps - 1, None))


def _tuned(
    bench: Bench, candidates: list[tuple[Iterates, int]], objective: Callable, best: float
) -> tuple[Iterates, int]:
    """The candidate, given with its most steps, that comes within 1% of the optimum soonest."""
    curves = [
        [objective(x) for x in itertools.islice(iterates(), most)] for iterates, most in candidates
    ]
    goal = 1.01 * min(best, *map(min, curves))
    arrived = [
        (iterates, 1 + int(np.argmax(np.array(curve) <= goal)))
        for (iterates, _), curve in zip(candidates, curves, strict=True)
        if min(curve) <= goal
    ]
    return min(
        arrived or candidates, key=lambda pair: bench.seconds(functools.partial(_after, *pair))[0]
    )


def _race_to_one_percent(
    bench: Bench, title: str, A: Any, truth: Tensor, level: float, lam: float
) -> None:
    A, truth = A.to(bench.device), truth.to(bench.device)
    b, gradient = add_noise(A(truth), level)[0], Gradient(truth.shape, 2)
    is_blur, budget = isinstance(A, rk.Blur), 12 if bench.quick else 400
    physics = SimpleNamespace(A=A, A_adjoint=A.adjoint)
    physics = peers.deepinv_blur(A.psf) if is_blur and A.boundary == "reflect" else physics
    matrix = peers.on_host(A) if is_blur else peers.scipy_operator(A)

    def objective(x: Tensor, isotropic: bool = True) -> float:
        field = gradient(x)
        variation = torch.hypot(*field) if isotropic else field.abs()
        return float((A(x) - b).square().sum() + lam**2 * variation.sum())

    curve: list[float] = []
    solve = functools.partial(rk.solve, A, b, lam=lam, penalty="tv", tol=0, precondition="auto")
    solve(max_iter=3 * budget, callback=lambda progress: curve.append(objective(progress.x)))
    steps = 1 + int(np.argmax(np.array(curve) <= 1.01 * min(curve)))
    norm = float(rk.golub_kahan(A, b, 20).singular_values()[0])
    balances = (3, 6, 12, 24) if is_blur else (0.03, 0.06, 0.12, 0.25)
    candidates = [
        (functools.partial(_primal_dual, physics, b, truth, lam**2, norm, r), budget)
        for r in balances
    ]
    primal_dual = _tuned(bench, candidates, objective, min(curve))
    candidates = [
        (
            functools.partial(_split_bregman, matrix, b, truth, lam**2, threshold, inner),
            budget // inner,
        )
        for threshold in (0.01, 0.03, 0.1)
        for inner in (3, 10)
    ]
    # PyLops minimizes the anisotropic variation, so it is held to that objective's optimum.
    bregman = _tuned(bench, candidates, functools.partial(objective, isotropic=False), math.inf)
    entries = {
        f'`"tv"`, {steps} steps': lambda: solve(max_iter=steps).x,
        f"deepinv primal-dual, {primal_dual[1]} steps": functools.partial(_after, *primal_dual),
        f"PyLops split Bregman, {bregman[1]} outer steps": functools.partial(_after, *bregman),
    }
    bench.compare(f"{title}: to within 1% of the optimal objective", entries, truth, 9)


def total_variation(bench: Bench) -> None:
    n = bench.size(128)
    _race_to_one_percent(
        bench, f"TV, seismic {n}²", rk.RayTracing.seismic(n, n, 2 * n), layered_earth(n), 0.04, 7.0
    )


def total_variation_of_blur(bench: Bench) -> None:
    n = bench.size(256)
    # deepinv has no symmetric boundary, so there it gets our operator.
    for boundary in ("reflect", "symmetric"):
        A, title = rk.Blur(rk.gaussian_psf(2, size=15), (n, n), boundary), f"TV, {boundary} blur"
        _race_to_one_percent(bench, f"{title} {n}²", A, photograph("camera", n), 0.01, 0.03)


def quality(bench: Bench) -> None:
    n, small = bench.size(256), bench.size(128)
    smooth = [
        {"penalty": "gradient"},
        {"penalty": "tv"},
        {"nonnegative": True},
        {"penalty": "tv", "nonnegative": True},
    ]
    sparse = [
        {"penalty": "l1"},
        {"penalty": rk.Sparsity(0.5)},
        {"nonnegative": True},
        {"penalty": "l1", "nonnegative": True},
    ]
    edges = {
        "camera, Gaussian blur, 1%": (
            rk.Blur(rk.gaussian_psf(2), (n, n)),
            photograph("camera", n),
            0.01,
        ),
        "astronaut, motion blur, 3%": (
            rk.Blur(rk.motion_psf(13, 30), (n, n)),
            photograph("astronaut", n),
            0.03,
        ),
        "coins, defocus, 1%": (rk.Blur(rk.defocus_psf(4), (n, n)), photograph("coins", n), 0.01),
        "Shepp-Logan, CT with 20 angles, 2%": (
            rk.RayTracing.parallel_beam(small, range(0, 180, 9), small * 3 // 2),
            photograph("shepp_logan_phantom", small),
            0.02,
        ),
        "layers, seismic, 4%": (rk.RayTracing.seismic(n, n, 2 * n), layered_earth(n), 0.04),
    }
    stars = {
        "stars, Gaussian blur, 3%": (rk.Blur(rk.gaussian_psf(1.5), (n, n)), star_field(n), 0.03)
    }
    for problems, variants, names in (
        (edges, smooth, ["gradient", "TV", "nonnegative", "TV, nonnegative"]),
        (stars, sparse, ["ℓ1", "ℓ½", "nonnegative", "ℓ1, nonnegative"]),
    ):
        rows = []
        for name, (A, truth, level) in problems.items():
            A, truth = A.to(bench.device), truth.to(bench.device)
            b = add_noise(A(truth), level)[0]
            found = [rk.solve(A, b, **options).x for options in ({}, *variants)]
            rows.append(
                [name, *(f"{psnr(x, truth):.1f} ({relative_error(x, truth):.3f})" for x in found)]
            )
        table(
            "PSNR in dB (relative error), all with automatic λ",
            ["problem, noise", "Tikhonov", *names],
            rows,
        )
