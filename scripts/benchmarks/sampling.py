"""MRI, super-resolution and the non-uniform Fourier transform, beside deepinv and torchkbnufft."""

import functools
import math
from collections.abc import Callable
from typing import Any
from unittest import mock

import deepinv
import torch
import torchkbnufft
from torch import Tensor

import torch_randkrylov as rk
from torch_randkrylov.imaging.problems import relative_error
from torch_randkrylov.operators.nufft import plans

from . import peers
from .measure import Bench, photograph, table

COILS, STEPS, LAM = 8, 10, 0.2
# From the prior and λ to the image.
Layer = Callable[[Tensor, Tensor], Tensor]


def coil_maps(size: int, count: int) -> Tensor:
    along = torch.linspace(-1, 1, size)
    turns = torch.arange(count)[:, None, None] * math.tau / count
    distances = (along[:, None] - turns.cos()).square() + (along - turns.sin()).square()
    maps = torch.exp(-distances + 1j * (turns + along * turns.cos()))
    return maps / maps.norm(dim=0)


def _race_steps(
    bench: Bench, title: str, layers: dict[str, Layer], exact: Layer, start: Tensor, truth: Tensor
) -> None:
    """A step is the solve, and the gradients of the prior and λ. No network is timed."""

    @torch.enable_grad()
    def step(layer: Layer) -> tuple[Tensor, Tensor]:
        prior, lam = start.clone().requires_grad_(), start.real.new_full((), LAM).requires_grad_()
        ((x := layer(prior, lam)) - truth).abs().square().sum().backward()
        return x.detach(), prior.grad

    wanted = step(exact)
    found = bench.race({name: functools.partial(step, f) for name, f in layers.items()}, 11)
    first = next(iter(found.values()))[0]
    rows = [
        (name, seconds, seconds / first, *map(relative_error, results, wanted))
        for name, (seconds, results) in found.items()
    ]
    table(title, ["solver", "seconds", "÷ first row", "image's error", "gradient's error"], rows)


def _layer(A: rk.LinearOperator, b: Tensor, **options: Any) -> Layer:
    layer = rk.Reconstruction(A, **options)
    return lambda prior, lam: layer(b, prior, lam=lam)


def modl(bench: Bench) -> None:
    size, generator = bench.size(320), torch.Generator().manual_seed(0)
    is_central = (torch.arange(size) - size // 2).abs() < 0.04 * size
    draws = torch.rand(size, size, generator=generator)
    points = (draws < 0.25) | (is_central & is_central[:, None])
    lines = ((draws[0] < 0.185) | is_central).expand(size, size)
    _modl(bench, lines, "lines", "implicit")
    for mode in ("implicit", "unrolled"):
        _modl(bench, points, "points", mode)


def _modl(bench: Bench, mask: Tensor, pattern: str, mode: str) -> None:
    size, generator = len(mask), torch.Generator().manual_seed(1)
    mask = mask.to(bench.device, torch.float32)
    maps = coil_maps(size, COILS).to(bench.device)
    truth = photograph("camera", size).to(maps)[None]
    b = (A := rk.MRI(mask, maps))(truth)
    b += 0.01 * mask * torch.randn(b.shape, dtype=b.dtype, generator=generator).to(b.device)

    def channels(values: Tensor) -> Tensor:
        return torch.view_as_real(values).movedim(-1, 1).contiguous()

    def theirs(solver: str, implicit: bool) -> Layer:
        physics = deepinv.physics.MultiCoilMRI(
            mask, maps[None], device=bench.device, implicit_backward_solver=implicit
        )
        data, options = channels(b), {"solver": solver, "max_iter": STEPS, "tol": peers.NEVER}
        return lambda prior, lam: torch.complex(
            *physics.prox_l2(channels(prior), data, lam**-2, **options).unbind(1)
        )

    ours = functools.partial(_layer, b=b, max_iter=STEPS, backward=mode)
    layers = {
        "`fixed_steps=True`": ours(A, fixed_steps=True),
        "the same, one more step": ours(A, fixed_steps=True, max_iter=STEPS + 1),
        "default": ours(A),
        **{f"deepinv {s.upper()}": theirs(s, mode == "implicit") for s in ("CG", "lsqr")},
    }
    title = f"MoDL step, {mode}: {COILS} coils, {size}², a quarter of the {pattern}, {STEPS} steps"
    exact = _layer(A, b, max_iter=100, backward="implicit")
    _race_steps(bench, title, layers, exact, A.adjoint(b), truth)


def super_resolution(bench: Bench) -> None:
    size, psf = bench.size(256), rk.gaussian_psf(1.6, size=11).to(bench.device)
    scene = photograph("camera", 4 * size).to(bench.device)
    truth = scene.view(4, size, 4, size).transpose(1, 2).reshape(-1, size, size)[:12]
    truth = truth.view(4, 3, size, size)
    for factor in (2, 4):
        b = (A := rk.Downsample(psf, factor, (3, size, size), "circular"))(truth)
        physics = deepinv.physics.Downsampling(
            (3, size, size), psf[None, None], factor, device=bench.device, padding="circular"
        )
        layers = {
            "`fixed_steps=True`": _layer(A, b, max_iter=1, precondition=True, fixed_steps=True),
            "default": _layer(A, b, precondition=True),
            "deepinv": functools.partial(
                lambda prior, lam, p, y: p.prox_l2(prior, y, lam**-2), p=physics, y=b
            ),
        }
        title = f"Super-resolution step by {factor}: 4 × 3 × {size}², λ = {LAM}"
        exact = _layer(A, b.double(), max_iter=100, backward="implicit", precondition=False)
        _race_steps(bench, title, layers, exact, truth.flip(-1), truth)


def _radial(size: int, dims: int, spokes: int) -> Tensor:
    directions = torch.randn(spokes, 1, dims, generator=torch.Generator().manual_seed(0))
    radii = torch.linspace(-math.pi, math.pi, 2 * size + 1)[:-1, None]
    return (radii * directions / directions.norm(dim=2, keepdim=True)).flatten(0, 1)


def _nufft_row(bench: Bench, shape: tuple[int, ...], spokes: int, coils: int) -> list[Any]:
    k = _radial(shape[0], len(shape), spokes).to(bench.device)
    x = torch.randn(coils, *shape, dtype=torch.complex64).to(bench.device)
    exact = rk.NUFFT(k.double(), shape)(x.cdouble())
    forward, adjoint = (
        kind(shape).to(bench.device) for kind in (torchkbnufft.KbNufft, torchkbnufft.KbNufftAdjoint)
    )
    omega, A = k.T.contiguous(), rk.NUFFT(k, shape, tolerance=1e-3)

    def theirs() -> Tensor:
        adjoint(y := forward(x[None], omega), omega)
        return y[0] / math.sqrt(math.prod(shape))

    def ours(A: rk.LinearOperator, may_use_finufft: bool) -> Tensor:
        with mock.patch.object(plans, "has_finufft", lambda: may_use_finufft):
            A.adjoint(y := A(x))
        return y

    found = bench.race(
        {
            "theirs": theirs,
            "default": functools.partial(ours, A, plans.has_finufft()),
            "kept": functools.partial(ours, rk.NUFFT(k, shape, tolerance=1e-3), False),
            "new": lambda: ours(rk.NUFFT(k, shape, tolerance=1e-3), False),
        }
    )
    (seconds, y), *others = found.values()
    cells = [f"{seconds / own:.1f} ({relative_error(z, exact):.0e})" for own, z in others]
    name = f"{shape[0]}{'²³'[len(shape) - 2]}, {spokes} spokes, {coils} coil(s)"
    return [name, f"{seconds:.3f} s ({relative_error(y, exact):.0e})", *cells]


def nufft(bench: Bench) -> None:
    plane, volume = (bench.size(256),) * 2, (bench.size(64),) * 3
    cases = (plane, 200, 1), (plane, 200, COILS), (volume, 20 if bench.quick else 2000, 1)
    header = [
        "problem",
        "torchkbnufft",
        "default",
        "without FINUFFT",
        "the same, with a new trajectory",
    ]
    title = "A NUFFT and its adjoint: times as fast as torchkbnufft (error)"
    table(title, header, [_nufft_row(bench, *case) for case in cases])
