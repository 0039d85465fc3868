"""One training step, forward and backward, beside deepinv."""

import functools
import statistics

import torch
from torch import Tensor

import torch_randkrylov as rk
from torch_randkrylov.problems import add_noise, relative_error

from . import peers
from .measure import Bench, photograph, table

STEPS = 20


def training(bench: Bench) -> None:
    size = bench.size(128)
    scene = photograph("camera", 4 * size).to(bench.device)
    truth = scene.view(4, size, 4, size).transpose(1, 2).reshape(16, 1, size, size)
    A = rk.Blur(rk.gaussian_psf(2, size=15), (1, size, size), "reflect").to(bench.device)
    b = add_noise(A(truth), 0.01)[0]

    def ours(prior: Tensor, lam: Tensor, steps: int = STEPS, **options: object) -> Tensor:
        return rk.solve(A, b, lam=lam, prior=prior, max_iter=steps, tol=0, **options).x

    def theirs(prior: Tensor, lam: Tensor, solver: str, implicit: bool) -> Tensor:
        physics = peers.deepinv_blur(A.psf, implicit_backward_solver=implicit)
        return physics.prox_l2(prior, b, lam**-2, solver=solver, max_iter=STEPS, tol=peers.NEVER)

    @torch.enable_grad()
    def step(layer: functools.partial) -> Tensor:
        prior, lam = b.clone().requires_grad_(), b.new_tensor(0.2).requires_grad_()
        (layer(prior, lam) - truth).square().sum().backward()
        return prior.grad

    converged = step(functools.partial(ours, steps=150, backward="implicit"))
    for mode in ("unrolled", "implicit"):
        layers = {"default": functools.partial(ours, backward=mode)}
        for solver in ("lsqr", "CG"):
            layers[f"deepinv {solver.upper()}"] = functools.partial(
                theirs, solver=solver, implicit=mode == "implicit"
            )
        entries = {name: functools.partial(step, layer) for name, layer in layers.items()}
        found = bench.race(entries, 15)
        rows = [
            (
                name,
                seconds,
                seconds / found["default"][0],
                round(statistics.median(bench.peak_megabytes(entries[name]) for _ in range(5))),
                relative_error(gradient, converged),
            )
            for name, (seconds, gradient) in found.items()
        ]
        header = [
            "solver",
            "seconds",
            "÷ first row",
            "peak MB",
            "gradient's distance from the converged one",
        ]
        table(f"Training step, {mode}: 16 × {size}², {STEPS} steps, λ = 0.2", header, rows)
