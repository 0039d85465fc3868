"""The data beside its reconstruction, small enough to keep and to show."""

import io
from typing import NamedTuple

import numpy as np
from PIL import Image

from ..solver.result import History
from .files.picture import Picture

_LONGEST_SIDE, _HEIGHT = 1600, 384


def _shown(values: np.ndarray, is_stack: bool, frame_dims: int) -> np.ndarray:
    """A curve, a grey image or ``(H, W, 3)``; of a stack, the first frame's middle slice."""
    values = values[(0,) * frame_dims]
    if is_stack and values.ndim > 2:
        values = values[..., values.shape[-3] // 2, :, :]
    while values.ndim > 3 or (values.ndim == 3 and len(values) != 3):
        values = values[len(values) // 2]
    if values.ndim > 1:
        stride = -(-max(values.shape) // _LONGEST_SIDE)
        values = values[..., ::stride, ::stride]
    values = np.abs(values) if values.dtype.kind == "c" else values.copy()
    return np.moveaxis(values, 0, -1) if values.ndim == 3 else np.atleast_1d(values)


class Preview(NamedTuple):
    before: np.ndarray
    after: np.ndarray
    same_units: bool
    history: History | None

    @classmethod
    def of(
        cls,
        before: np.ndarray,
        after: Picture,
        same_units: bool = True,
        history: History | None = None,
    ) -> "Preview":
        pair = (_shown(each, after.is_stack, after.frame_dims) for each in (before, after.values))
        return cls(next(pair), next(pair), same_units, history)

    def scaled(self) -> list[tuple[np.ndarray, float, float]]:
        """Both within [0, 1], each with the values that its ends stand for."""
        pair = [np.nan_to_num(each.astype(float)) for each in (self.before, self.after)]
        spans = [(each.min(), each.max()) for each in pair]
        if self.same_units:
            low, high = np.percentile(pair[1], (1, 99))
            spans = [(min(spans[0][0], low), max(spans[0][1], high))] * 2
        return [
            (np.clip((each - low) / ((high - low) or 1), 0, 1), low, high)
            for each, (low, high) in zip(pair, spans, strict=True)
        ]

    def png(self) -> bytes:
        panels = []
        for values in (each for each, _, _ in self.scaled() if each.ndim > 1):
            aspect = np.clip(values.shape[1] / values.shape[0], 1 / 3, 3)
            panel = Image.fromarray((255 * values).round().astype(np.uint8)).convert("RGB")
            panels.append(np.asarray(panel.resize((round(_HEIGHT * aspect), _HEIGHT))))
        Image.fromarray(np.hstack(panels)).save(file := io.BytesIO(), "PNG")
        return file.getvalue()
