"""One training step, forward and backward, beside deepinv."""

import functools
import statistics
from typing import Any

import torch
from torch import Tensor

import torch_randkrylov as rk
from torch_randkrylov.imaging.problems import add_noise, relative_error

from . import peers
from .measure import Bench, Work, photograph, table

STEPS, FEW_STEPS = 20, 3


def captured(work: Work) -> Work:
    """``work`` as a CUDA graph, after the runs on a side stream that capturing asks for."""
    stream, graph = torch.cuda.Stream(), torch.cuda.CUDAGraph()
    stream.wait_stream(torch.cuda.current_stream())
    with torch.cuda.stream(stream):
        for _ in range(3):
            work()
    torch.cuda.current_stream().wait_stream(stream)
    with torch.cuda.graph(graph):
        result = work()

    def replay() -> Any:
        graph.replay()
        return result

    return replay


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
        prior, lam = b.clone().requires_grad_(), b.new_full((), 0.2).requires_grad_()
        (layer(prior, lam) - truth).square().sum().backward()
        return prior.grad

    def fixed(steps: int = STEPS, **options: Any) -> functools.partial:
        layer = rk.Reconstruction(A, max_iter=steps, fixed_steps=True, **options)
        return functools.partial(lambda prior, lam: layer(b, prior, lam=lam))

    converged = step(functools.partial(ours, steps=150, backward="implicit"))
    for mode in ("unrolled", "implicit"):
        layers = {"default": functools.partial(ours, backward=mode)}
        layers["`fixed_steps=True`"] = fixed(backward=mode)
        if mode == "implicit":
            name = f"`fixed_steps=True`, {FEW_STEPS} preconditioned steps"
            layers[name] = fixed(FEW_STEPS, backward=mode, precondition=True)
        for solver in ("lsqr", "CG"):
            layers[f"deepinv {solver.upper()}"] = functools.partial(
                theirs, solver=solver, implicit=mode == "implicit"
            )
        entries = {name: functools.partial(step, layer) for name, layer in layers.items()}
        for name in [name for name in layers if "fixed" in name and bench.is_cuda]:
            entries[f"{name}, in a CUDA graph"] = captured(entries[name])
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
