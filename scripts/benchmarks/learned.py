"""The learned penalty on pictures that it was not trained on, beside total variation and BM3D."""

import importlib.util
import itertools
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

import torch_randkrylov as rk
from torch_randkrylov.core.random import generator_for
from torch_randkrylov.imaging.problems import add_noise, psnr

from .measure import Bench, photograph, table

_PICTURES = "camera", "astronaut", "coins", "moon", "gravel", "page"
# With the standard deviation of their noise.
_BLURS = {
    "Gaussian of 1.6, 0.8% noise": (rk.gaussian_psf(1.6), 0.008),
    "box of 9 × 9, 0.2% noise": (torch.ones(9, 9) / 81, 0.002),
    "disc of 4, 1% noise": (rk.defocus_psf(4), 0.01),
    "streak of 15, 3% noise": (rk.motion_psf(15, 30), 0.03),
}


def _bm3d() -> Callable[[Tensor, Tensor, float], Tensor] | None:
    """Its licence is for non-commercial use, so no extra installs it."""
    if importlib.util.find_spec("bm3d") is None:
        return None
    # It calls a function that NumPy has since renamed.
    vars(np).setdefault("trapz", np.trapezoid)
    import bm3d

    def deblurred(b: Tensor, psf: Tensor, noise: float) -> Tensor:
        found = bm3d.bm3d_deblurring(b.cpu().double().numpy()[..., None], noise, psf.numpy())
        return torch.from_numpy(found).reshape(b.shape).to(b)

    return deblurred


def _case(bench: Bench, name: str, psf: Tensor, noise: float) -> dict[str, tuple[float, float]]:
    """Each method's PSNR and seconds."""
    truth = photograph(name, 40 if bench.quick else 256).to(bench.device)
    A = rk.Blur(psf, truth.shape, "circular").to(bench.device)
    b = A(truth) + noise * torch.randn(truth.shape, generator=generator_for(0)).to(truth)
    entries = {
        "input": lambda: b,
        "identity": lambda: rk.solve(A, b, prior=b.mean()).x,
        '`"tv"`': lambda: rk.solve(A, b, penalty="tv").x,
        '`"learned"`': lambda: rk.solve(A, b, penalty="learned").x,
    }
    if (peer := _bm3d()) and not bench.quick:
        entries["BM3D, told the noise"] = lambda: peer(b, psf, noise)
    return {key: (psnr(x, truth), seconds) for key, (seconds, x) in bench.race(entries, 1).items()}


def _scan(bench: Bench, name: str, views: int, noise: float) -> list[float]:
    truth = photograph(name, size := bench.size(128)).to(bench.device)
    angles = np.linspace(0, 180, views, endpoint=False)
    A = rk.Projector.parallel_beam(size, angles, round(1.43 * size)).to(bench.device)
    b = add_noise(A(truth), noise)[0]
    return [psnr(rk.solve(A, b, penalty=penalty).x, truth) for penalty in ("tv", "learned")]


def learned(bench: Bench) -> None:
    rows, every, most = [], [], 1 if bench.quick else None
    for label, blur in itertools.islice(_BLURS.items(), most):
        cases = [_case(bench, name, *blur) for name in _PICTURES[:most]]
        every += [list(case.values()) for case in cases]
        rows.append([label, *np.mean(every[-len(cases) :], 0)[:, 0]])
    decibels, seconds = np.mean(every, 0).T
    rows += [["mean", *decibels], ["mean seconds", *seconds]]
    rows = [[label, *(f"{value:.2f}" for value in values)] for label, *values in rows]
    table("Deblurring, PSNR in dB", ["blur", *cases[0]], rows)
    scans = itertools.product(("shepp_logan_phantom", "camera", "cell"), ((20, 0.02), (45, 0.005)))
    rows = [
        [name, views, f"{noise:.1%}", *(f"{v:.2f}" for v in _scan(bench, name, views, noise))]
        for name, (views, noise) in itertools.islice(scans, most)
    ]
    table("Sparse-view CT, PSNR in dB", ["image", "views", "noise", '`"tv"`', '`"learned"`'], rows)
