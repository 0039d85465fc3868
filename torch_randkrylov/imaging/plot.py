"""Before, after and the convergence curves."""

from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter, MaxNLocator

from .files.atomic import PLOT_MARK, replacing
from .preview import Preview


def write_plot(path: Path, preview: Preview) -> None:
    figure, history = Figure(figsize=(13, 4.8), layout="constrained"), preview.history
    found = {} if history is None else {"residual": history.residual, "λ": history.lam}
    if history is not None and history.error is not None:
        found["relative error"] = history.error
    widths = [3, 3, 2.2] if found else [3, 3]
    grid = figure.add_gridspec(len(found) or 1, len(widths), width_ratios=widths)
    for column, (values, low, high) in enumerate(preview.scaled()):
        axes = figure.add_subplot(grid[:, column], title=("data", "reconstruction")[column])
        if values.ndim == 1:
            axes.plot(low + (high - low) * values, linewidth=0.7)
            continue
        is_oblong = max(values.shape[:2]) > 3 * min(values.shape[:2])
        axes.imshow(values, cmap="gray", vmin=0, vmax=1, aspect="auto" if is_oblong else "equal")
        axes.set(xticks=[], yticks=[], xlabel=f"shown from {low:.4g} to {high:.4g}")
    for row, (name, curve) in enumerate(found.items()):
        axes = figure.add_subplot(grid[row, 2], ylabel=name)
        if steps := curve.shape[-1]:
            axes.plot(range(1, steps + 1), curve.reshape(-1, steps).T.numpy(), marker=".")
        axes.set_yscale("log" if name != "λ" and steps and curve.min() > 0 else "linear")
        axes.yaxis.set_minor_formatter(LogFormatter(minor_thresholds=(1, 0.5)))
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        axes.set_xlabel("step" if row == len(found) - 1 else "")
    with replacing(path) as file:
        figure.savefig(file, format="png", dpi=110, metadata={"Software": PLOT_MARK})
