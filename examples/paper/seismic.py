"""Experiment 2: the solvers built on randomized Golub-Kahan, on seismic tomography."""

import numpy as np
from matplotlib.figure import Figure

import torch_randkrylov as rk

from .common import CLASSICAL, FINISHED, Setup, curve, panels, show

# The paper's best values for rLSQR and for LSQR, with one on either side.
LAMS = [10.0, 22.3951, 30.6996, 60.0]


def _titled(name: str, result: rk.Result) -> str:
    return f"{name}: {result.history.error[-1]:.3f}"


def sketch_sizes(setup: Setup) -> Figure:
    problem = setup.seismic
    figure, ((plain, hybrid, data, truth), pictures) = panels(2, 4)
    plain.set_title("λ = 0")
    hybrid.set_title("optimal λ")
    show(data, problem.noisy[0], "data, 4% noise", unit_range=False)
    show(truth, problem.truth, "truth")
    best = {}
    for sizes in ((40, 20), (92, 46), (512, 482), (5243, 2622)):
        label = "{}/{}".format(*sizes)
        curve(plain, problem.run(0.0, sketch_size=sizes).history.error, label)
        best[label] = problem.run(problem.optimal, sketch_size=sizes)
    best["512/482, exact finish"] = problem.run(problem.optimal, FINISHED, sketch_size=(512, 482))
    best["LSQR"] = problem.run(problem.optimal, CLASSICAL)
    for label, result in best.items():
        curve(hybrid, result.history.error, label, "k:" if label == "LSQR" else "-")
        print(f"    best λ {result.lam:.2f}")
    for axes, label in zip(pictures, list(best)[2:], strict=True):
        show(axes, best[label].x, _titled(label, best[label]))
    return figure


def fixed_lam(setup: Setup) -> Figure:
    problem = setup.seismic
    figure, row = panels(1, 3)
    variants = {
        "hybrid rLSQR": {},
        "rLSQR on the damped system": {"damped": True},
        "exact finish": {"variant": FINISHED},
    }
    for axes, (title, options) in zip(row, variants.items(), strict=True):
        axes.set_title(title)
        for lam, errors in zip(LAMS, problem.run(LAMS, **options).history.error, strict=True):
            curve(axes, errors, f"λ = {lam:.1f}")
    return figure


def boxes(setup: Setup) -> Figure:
    problem, runs, best = setup.seismic, [], []
    trial = np.geomspace(1, 100, 200)
    for seed in range(3 if setup.quick else 24):
        result = problem.run(LAMS[1:3], seed=seed, keep_basis=True)
        runs.append(result.history.error.numpy())
        distances = (result.lam_path(trial)[:, 0] - problem.truth).flatten(1).norm(dim=1)
        best.append(trial[distances.argmin()])
    print(
        "  best λ over the seeds: least {:.1f}, median {:.1f}, most {:.1f}".format(
            *np.quantile(best, [0, 0.5, 1])
        )
    )
    figure, row = panels(1, 2)
    finished = problem.run(LAMS[1:3], FINISHED).history.error
    steps = np.arange(4, problem.steps + 1, 4)
    for axes, lam, errors, exact in zip(row, LAMS[1:3], np.stack(runs, 1), finished, strict=True):
        axes.set_title(f"λ = {lam:.1f}, {len(runs)} seeds")
        axes.boxplot(errors[:, steps - 1], positions=steps, widths=2.5, manage_ticks=False)
        curve(axes, np.median(errors, 0), "rLSQR, median", top=0.4)
        curve(axes, exact, "exact finish, any seed", "k:", top=0.4)
    return figure


def rules(setup: Setup) -> Figure:
    problem = setup.seismic
    figure, (errors, lams, finished) = panels(1, 3)
    errors.set_title("hybrid rLSQR")
    finished.set_title("exact finish")
    lams.set(title="hybrid rLSQR", xlabel="step", ylabel="λ")
    choices = {
        "optimal": problem.optimal,
        "discrepancy": problem.discrepancy,
        "GCV": "gcv",
        "weighted GCV": "wgcv",
        "auto": "auto",
    }
    for label, lam in choices.items():
        history = problem.run(lam).history
        curve(errors, history.error, label)
        lams.plot(range(1, len(history) + 1), history.lam)
        print(f"    last λ {history.lam[-1]:.1f}")
        curve(finished, problem.run(lam, FINISHED).history.error, label)
    return figure


def solvers(setup: Setup) -> Figure:
    problem = setup.seismic
    figure, (curves, pictures) = panels(2, 3)
    lams = {"λ = 0": 0.0, "optimal λ": problem.optimal, "discrepancy": problem.discrepancy}
    for method, picture in zip(("lsqr", "cgls", "lsmr"), pictures, strict=True):
        for axes, (title, lam) in zip(curves, lams.items(), strict=True):
            axes.set_title(title)
            result = problem.run(lam, method=method)
            curve(axes, result.history.error, f"r{method.upper()}")
        show(picture, result.x, _titled(f"r{method.upper()}, discrepancy", result))
    curve(
        curves[2],
        problem.run(problem.discrepancy, FINISHED).history.error,
        "LSQR, exact finish",
        "k:",
    )
    return figure
