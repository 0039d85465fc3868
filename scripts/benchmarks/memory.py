"""How time and memory grow, and what a memory cap costs."""

import functools

import torch_randkrylov as rk
from torch_randkrylov.imaging.problems import add_noise, layered_earth, relative_error

from .measure import Bench, photograph, table


def scaling(bench: Bench) -> None:
    rows, side = [], bench.size(128)
    shapes = [*((bench.size(n),) * 2 for n in (512, 1024, 2048)), (side // 2,) * 3, (side,) * 3]
    for shape in shapes:
        truth = photograph("camera", shape[-1])
        if len(shape) == 3:
            truth = truth * photograph("coins", shape[-1])[:, None]
        A = rk.Blur(rk.gaussian_psf(2, size=15, ndim=len(shape)), shape).to(bench.device)
        b = add_noise(A(truth.to(bench.device)), 0.01)[0]
        work = functools.partial(rk.solve, A, b, lam=0.03, tol=0)
        seconds, result = bench.race({"": work}, 3)[""]
        peak, bases = bench.peak_megabytes(work), 2 * (int(result.iterations) + 1) * b.nbytes / 1e6
        rows.append(
            (
                " × ".join(map(str, shape)),
                seconds,
                1e6 * seconds / b.numel(),
                round(peak),
                peak / bases,
            )
        )
    table(
        "Gaussian blur, 100 steps",
        ["image", "seconds", "µs per pixel", "peak MB", "÷ the bases"],
        rows,
    )
    A = rk.Blur(rk.gaussian_psf(2), shapes[1]).to(bench.device)
    b = add_noise(A(photograph("camera", shapes[1][0]).to(bench.device)), 0.01)[0]
    steps = int(rk.solve(A, b, max_iter=500).iterations)
    ratio = (
        bench.peak_megabytes(lambda: rk.solve(A, b, max_iter=500))
        * 1e6
        / (2 * (steps + 1) * b.nbytes)
    )
    print(f"\nStopping after {steps} of 500 steps at {shapes[1][0]}²: {ratio:.2f} × the bases.")


def cap(bench: Bench) -> None:
    rows, side, small = [], bench.size(1024), bench.size(128)
    steps = 30 if bench.quick else 200
    problems = {
        f"blur {side}², 0.1% noise": (
            rk.Blur(rk.gaussian_psf(3), (side, side)),
            photograph("camera", side),
            0.001,
        ),
        f"seismic {small}², 1% noise": (
            rk.RayTracing.seismic(small, small, 2 * small),
            layered_earth(small),
            0.01,
        ),
    }
    for name, (A, truth, level) in problems.items():
        A, truth = A.to(bench.device), truth.to(bench.device)
        b = add_noise(A(truth), level)[0]
        for vectors in (None, 24, 10):
            limit = vectors and vectors * truth.nbytes + b.nbytes
            work = functools.partial(rk.solve, A, b, max_iter=steps, tol=0, max_memory=limit)
            seconds, result = bench.seconds(work)
            error = f"{relative_error(result.x, truth):.4f}"
            rows.append(
                (
                    name,
                    f"{vectors} images" if vectors else "none",
                    seconds,
                    round(bench.peak_megabytes(work)),
                    error,
                )
            )
    table(
        f'{steps} steps with `lam="auto"` under a cap',
        ["problem", "cap", "seconds", "peak MB", "error"],
        rows,
    )
