"""What the preconditioners gain, beside the direct filters and beside the plain steps."""

import functools

import deepinv
import numpy as np
import skimage.restoration

import torch_randkrylov as rk
from torch_randkrylov.imaging.problems import add_noise, layered_earth, relative_error
from torch_randkrylov.objective.rules.automatic.probes import forget_probes

from .measure import Bench, photograph, table
from .speed import blurred

# Enough for the plain steps to converge at 0.1% noise.
_MANY_STEPS = 300


def filters(bench: Bench) -> None:
    size = bench.size(512)
    A, b, truth = blurred(bench, size, rk.defocus_psf(7), "symmetric")
    data, psf, lam = b.cpu().numpy(), A.psf.cpu().numpy(), float(rk.solve(A, b).lam)
    identity = np.ones((1, 1), np.float32)
    entries = {
        "scikit-image `wiener`, λ given": lambda: skimage.restoration.wiener(
            data, psf, lam**2, identity
        ),
        "`solve`": lambda: rk.solve(A, b).x,
        '`deblur`, `penalty="identity"`': lambda: rk.deblur(b, A.psf, penalty="identity").image,
        "`deblur`": lambda: rk.deblur(b, A.psf).image,
        "`solve`, `precondition=False`": lambda: rk.solve(A, b, precondition=False).x,
    }
    bench.compare(f"Defocus {size}², 1% noise", entries, truth, 21)
    entries = {
        '`"tv"`': lambda: rk.solve(A, b, penalty="tv").x,
        "scikit-image `richardson_lucy`, 50 steps": lambda: skimage.restoration.richardson_lucy(
            data, psf, 50
        ),
        '`"tv"`, `precondition=False`': lambda: rk.solve(A, b, penalty="tv", precondition=False).x,
    }
    bench.compare("The same with total variation", entries, truth)
    size, lam = bench.size(1024), 0.05
    A, b, truth = blurred(bench, size, rk.defocus_psf(7), "circular")
    physics = deepinv.physics.BlurFFT((1, size, size), A.psf[None, None], device=bench.device)
    entries = {
        "deepinv `BlurFFT`, closed form": lambda: physics.prox_l2(0, b[None, None], lam**-2),
        "`solve(A, b, lam=0.05)`": lambda: rk.solve(A, b, lam=lam).x,
    }
    bench.compare(f"Circular defocus {size}², λ given", entries, truth, 21)


def boundaries(bench: Bench) -> None:
    size, rows = bench.size(512), []
    psfs = {"defocus": rk.defocus_psf(7), "motion": rk.motion_psf(15, 30)}
    truth = photograph("camera", size).to(bench.device)
    for name, boundary in (("defocus", "valid"), ("motion", "valid"), ("motion", "symmetric")):
        A = rk.Blur(psfs[name], truth.shape, boundary).to(bench.device)
        for level, limit in ((0.01, None), (0.001, _MANY_STEPS)):
            b = add_noise(A(truth), level)[0]
            entries = {
                "with": functools.partial(rk.solve, A, b, max_iter=limit, precondition=True),
                "without": functools.partial(rk.solve, A, b, max_iter=limit, precondition=False),
            }
            (quick, ours), (slow, plain) = bench.race(entries, 5 if limit else 21).values()
            steps = f"{int(ours.iterations)} / {int(plain.iterations)}"
            errors = " / ".join(f"{relative_error(each.x, truth):.4f}" for each in (ours, plain))
            rows.append((name, boundary, f"{level:.1%}", steps, quick, slow / quick, errors))
    header = ["PSF", "boundary", "noise", "steps", "seconds", "times as fast", "error"]
    table(f"Blur {size}² with λ unknown: with / without the preconditioner", header, rows)


def rays(bench: Bench) -> None:
    size = bench.size(256)
    A = rk.RayTracing.seismic(size, size, 2 * size).to(bench.device)
    truth = layered_earth(size).to(bench.device)
    b, (forward, adjoint) = add_noise(A(truth), 0.04)[0], A.prepared_maps(truth.dtype)

    def pair() -> None:
        forward(truth), adjoint(b)

    def first(**options: object) -> object:
        forget_probes()
        return rk.solve(A, b, **options).x

    entries = {
        "a pair of products": pair,
        "`precondition=False`": functools.partial(first, precondition=False),
        "all defaults": first,
        "all defaults, a second time": lambda: rk.solve(A, b).x,
    }
    bench.compare(f"Seismic {size}² with λ unknown", entries, truth, 9)

    size, rows = bench.size(256), []
    truth = photograph("shepp_logan_phantom", size).to(bench.device)
    for angles in (size * 3 // 2, size * 3 // 4, size // 8):
        degrees = [180 * k / angles for k in range(angles)]
        A = rk.Projector.parallel_beam(size, degrees, size * 3 // 2).to(bench.device)
        b = add_noise(A(truth), 0.01)[0]
        solve = functools.partial(rk.solve, A, b, lam=rk.solve(A, b).lam, tol=1e-3)
        entries = {"with": solve, "without": functools.partial(solve, precondition=False)}
        (quick, ours), (slow, plain) = bench.race(entries, 3).values()
        steps = f"{int(ours.iterations)} / {int(plain.iterations)}"
        rows.append((angles, ours.plan.preconditioner or "none", steps, quick, slow / quick))
    header = ["angles", "preconditioner", "steps with / without", "seconds", "times as fast"]
    table(f"Parallel beam {size}², λ given, `tol=1e-3`", header, rows)
