"""Before, after and the convergence curves."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter, MaxNLocator

from ..imaging.files.atomic import replacing
from ..solver.result import History
from .destinations import PLOT_MARK

_LONGEST_SIDE = 1600


def middle_slice(values: np.ndarray, frame_dims: int) -> np.ndarray:
    """Of the first frame."""
    values = values[(0,) * frame_dims]
    return values if values.ndim < 3 else values[..., values.shape[-3] // 2, :, :]


def _shown(values: np.ndarray) -> np.ndarray:
    """A curve, a grey image or ``(H, W, 3)``; of a stack, the middle slice."""
    while values.ndim > 3 or (values.ndim == 3 and len(values) != 3):
        values = (
            values[..., values.shape[-3] // 2, :, :]
            if len(values) == 3
            else values[len(values) // 2]
        )
    if values.ndim > 1:
        stride = -(-max(values.shape) // _LONGEST_SIDE)
        values = values[..., ::stride, ::stride]
    values = np.abs(values) if values.dtype.kind == "c" else np.nan_to_num(values.astype(float))
    return np.moveaxis(values, 0, -1) if values.ndim == 3 else np.atleast_1d(values)


def _draw(axes: Any, values: np.ndarray, title: str, span: tuple[float, float]) -> None:
    axes.set_title(title)
    if values.ndim == 1:
        axes.plot(values, linewidth=0.7)
        return
    scaled = np.clip((values - span[0]) / ((span[1] - span[0]) or 1), 0, 1)
    is_oblong = max(values.shape[:2]) > 3 * min(values.shape[:2])
    axes.imshow(scaled, cmap="gray", vmin=0, vmax=1, aspect="auto" if is_oblong else "equal")
    axes.set_xlabel(f"shown from {span[0]:.4g} to {span[1]:.4g}")
    axes.set(xticks=[], yticks=[])


def write_plot(
    path: Path, before: np.ndarray, after: np.ndarray, history: History, same_units: bool
) -> None:
    figure = Figure(figsize=(13, 4.8), layout="constrained")
    curves = {
        "residual": history.residual,
        "λ": history.lam,
        "relative error": history.error,
    }
    curves = {name: values for name, values in curves.items() if values is not None}
    grid = figure.add_gridspec(len(curves), 3, width_ratios=[3, 3, 2.2])
    before, after = _shown(before), _shown(after)
    spans = [(float(values.min()), float(values.max())) for values in (before, after)]
    if same_units:
        spans[1] = spans[0] = (
            min(spans[0][0], np.percentile(after, 1)),
            max(spans[0][1], np.percentile(after, 99)),
        )
    for column, (values, title) in enumerate([(before, "data"), (after, "reconstruction")]):
        _draw(figure.add_subplot(grid[:, column]), values, title, spans[column])
    for row, (name, curve) in enumerate(curves.items()):
        assert curve is not None
        axes = figure.add_subplot(grid[row, 2], ylabel=name)
        if len(history):
            axes.plot(
                range(1, len(history) + 1), curve.reshape(-1, len(history)).T.numpy(), marker="."
            )
        axes.set_yscale("log" if name != "λ" and len(history) and curve.min() > 0 else "linear")
        axes.yaxis.set_minor_formatter(LogFormatter(minor_thresholds=(1, 0.5)))
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.set_xlabel("step")
    with replacing(path) as file:
        figure.savefig(file, format="png", dpi=110, metadata={"Software": PLOT_MARK})
