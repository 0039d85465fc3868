"""Experiment 1: rGMRES and its hybrid version on a blurred photograph."""

from matplotlib.figure import Figure

from .common import CLASSICAL, FINISHED, PAPER, Setup, curve, panels, show


def rules(setup: Setup) -> Figure:
    problem = setup.blur
    figure, (pictures, curves) = panels(2, 3)
    show(pictures[0], problem.truth, "truth")
    show(pictures[1], problem.A.psf, "PSF", unit_range=False)
    show(pictures[2], problem.noisy[0], "data, 1% noise")
    lams = {"λ = 0": 0.0, "optimal λ": problem.optimal, "GCV": "gcv"}
    variants = [("GMRES", CLASSICAL, "-"), ("rGMRES", PAPER, "-"), ("exact finish", FINISHED, "k:")]
    for axes, (title, lam) in zip(curves, lams.items(), strict=True):
        axes.set_title(title)
        for label, variant, style in variants:
            result = problem.run(lam, variant, method="gmres", sketch_size=0.05)
            curve(axes, result.history.error, label, style, top=0.2)
    return figure


def sketch_sizes(setup: Setup) -> Figure:
    problem = setup.blur
    figure, row = panels(1, 2)
    for axes, (title, lam) in zip(
        row, {"optimal λ": problem.optimal, "GCV": "gcv"}.items(), strict=True
    ):
        axes.set_title(title)
        for size in (0.0001, "heuristic", 0.005, 0.01, 0.05, 0.1):
            errors = problem.run(lam, method="gmres", sketch_size=size).history.error
            if len(errors):
                curve(axes, errors, size if isinstance(size, str) else f"{size:.2%} of n", top=0.25)
        errors = problem.run(lam, FINISHED, method="gmres").history.error
        curve(axes, errors, "heuristic, exact finish", "k:", top=0.25)
    return figure
