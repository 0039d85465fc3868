"""Section 2: operation counts, and how the projected matrices find the singular values."""

import numpy as np
import scipy.sparse.linalg
import torch
from matplotlib.figure import Figure

import torch_randkrylov as rk

from .common import PAPER, Experiment, Setup, panels

N = 10_000


def heuristic_size(n: int, K: np.ndarray | int) -> np.ndarray:
    """What ``sketch_size="heuristic"`` gives."""
    return np.ceil(2 * K * np.log(n) / np.log(K)).astype(int)


def theoretical_size(n: int, K: np.ndarray) -> np.ndarray:
    """What ``sketch_size="theory"`` gives: the paper's bound at ε = δ = ½."""
    return np.ceil(9.6 * (np.sqrt(K + 1) + np.sqrt(8 * np.log(12 * n))) ** 2 * np.log(6 * (K + 1)))


def randomized(K: np.ndarray | int, size: np.ndarray) -> np.ndarray:
    """The paper's count for m = n and an SRHT, without the products that both methods share."""
    sketching = 2 * N * np.log2(size + 1)
    return (K + 1) * (2 * N + 2 * sketching + 6 * size - 2) + K * (K + 1) * (2 * N + 4 * size - 1)


def reorthogonalized(K: np.ndarray) -> np.ndarray:
    return (K + 1) * (10 * N - 2) - 4 * N + K * (K - 1) / 2 * (6 * N - 2)


def flops(setup: Setup) -> Figure:
    figure, (top, bottom) = panels(2, 2)
    steps = np.geomspace(10, 5000, 20).round()
    for axes, rule, name in zip(
        top, (theoretical_size, heuristic_size), ("theoretical", "heuristic"), strict=True
    ):
        sizes = rule(N, steps)
        axes.loglog(steps, randomized(steps, sizes), "o-", label="rGK flops")
        axes.loglog(steps, reorthogonalized(steps), "s-", label="ro-GKB flops")
        axes.loglog(steps, sizes, ":", label="sketch size")
        axes.set(xlabel="K", title=f"{name} sketch size")
        ratios = randomized(steps, sizes) / reorthogonalized(steps)
        print(f"  {name}: rGK ÷ ro-GKB is {ratios.min():.2f} at best")
    for axes, K in zip(bottom, (100, 500), strict=True):
        sizes = np.geomspace(K, 5000, 20).round()
        axes.semilogx(sizes, randomized(K, sizes), "o-", label="rGK")
        axes.semilogx(sizes, reorthogonalized(np.full(20, K)), label="ro-GKB")
        axes.axvline(heuristic_size(N, K), linestyle="--", color="gray", label="heuristic size")
        axes.set(xlabel="sketch size", ylabel="flops", title=f"K = {K}")
        axes.tick_params(axis="x", which="minor", labelbottom=False)
    for axes in figure.axes:
        axes.legend()
    return figure


def singular_values(setup: Setup) -> Figure:
    size = 24 if setup.quick else 64
    A = rk.RayTracing.seismic(size, size, 2 * size, dtype=torch.float64)
    b = Experiment(A, setup.earth(size).double(), 0.04, 10).noisy[0]
    true = scipy.sparse.linalg.svds(A.to_scipy(), 12, return_singular_vectors=False, random_state=0)
    figure, row = panels(1, 4)
    variants = [
        ("lsqr", "σ(M)", PAPER),
        ("cgls", "√σ(T̃M)", PAPER),
        ("lsmr", "√σ(TM)", PAPER),
        ("lsqr", "σ(M), exact finish", {}),
    ]
    for axes, (method, title, variant) in zip(row, variants, strict=True):
        axes.vlines(true, 1, 11, color="lightgray")
        for k in range(2, 11, 2):
            found = rk.golub_kahan(
                A, b, k, sketch_size=heuristic_size(size**2, 10), **variant
            ).singular_values(method)
            axes.plot(found, [k] * k, "o")
        axes.set(
            title=title, xlabel="singular value", ylabel="step", xlim=(true.min(), 1.3 * true.max())
        )
        print(f"  {title}: the largest is off by {abs(found[0] / true.max() - 1):.1%} at step 10")
    return figure
