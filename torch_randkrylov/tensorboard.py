"""Solves and training runs in TensorBoard."""

import collections
import os
import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import torch
from torch import Tensor

from .core.checks import as_count, require_flag
from .core.stops import StopReason
from .solver.engines.observer import Progress
from .solver.result import Result

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter

_MOST_IMAGES = 4
_LONGEST_SIDE = 1024


def _picture(x: Tensor, batch_dims: int) -> Tensor | None:
    """The first samples as ``(count, 1 or 3, H, W)``; of a volume, the middle slice."""
    x = x.detach().reshape(-1, *x.shape[batch_dims:])[:_MOST_IMAGES]
    if x.ndim < 3:
        return None
    x = x.reshape(len(x), -1, *x.shape[-2:])
    if x.shape[1] != 3:
        x = x[:, x.shape[1] // 2, None]
    stride = -(-max(x.shape[-2:]) // _LONGEST_SIDE)
    x = x[..., ::stride, ::stride]
    return (x.abs() if x.is_complex() else x).float().cpu()


class TensorBoardLogger:
    """A callback for ``solve`` or ``Reconstruction``, and a log of training images.

    By default it records each step of a solve, and a further solve continues the step axis.
    Once ``global_step`` is set, as in a training loop, it records one summary per solve instead.

    Args:
        log_dir_or_writer: a folder, or a ``SummaryWriter`` that stays yours to close.
        every: record at every so many steps, or global steps.
        image_every: the same for images; by default five times ``every``.
        value_range: what black and white stand for. By default the first image sets it. All
            images share it, and are clamped to it.
        prefix: the group of the tags.
        enabled: False records and computes nothing, and creates no file.

    >>> import tempfile, torch_randkrylov as rk
    >>> with tempfile.TemporaryDirectory() as folder, TensorBoardLogger(folder) as logger:
    ...     result = rk.solve(torch.eye(3), torch.ones(3), lam=1.0, callback=logger)
    """

    def __init__(
        self,
        log_dir_or_writer: "str | os.PathLike[str] | SummaryWriter",
        *,
        every: int = 1,
        image_every: int | None = None,
        value_range: tuple[float, float] | None = None,
        prefix: str = "solve",
        enabled: bool = True,
    ) -> None:
        self._log_dir = self._writer = None
        if isinstance(log_dir_or_writer, str | os.PathLike):
            self._log_dir = os.fspath(log_dir_or_writer)
        elif hasattr(log_dir_or_writer, "add_scalar"):
            self._writer = log_dir_or_writer
        else:
            raise TypeError(f"expected a folder or a SummaryWriter, not {log_dir_or_writer!r}")
        if value_range is not None and not value_range[0] < value_range[1]:
            raise ValueError(f"value_range must be (low, high) with low < high, not {value_range}")
        require_flag(enabled, "enabled", or_none=True)
        self.every = as_count(every, "every")
        self.image_every = (
            5 * every if image_every is None else as_count(image_every, "image_every")
        )
        self.value_range, self.prefix, self.enabled = value_range, prefix, enabled
        self.global_step: int | None = None
        self._steps_before = 0
        self._last: Progress | None = None
        self._solves_at: collections.Counter[int] = collections.Counter()

    @property
    def writer(self) -> "SummaryWriter":
        if self._writer is None:
            from torch.utils.tensorboard import SummaryWriter

            self._writer = SummaryWriter(self._log_dir)
        return self._writer

    def __call__(self, progress: Progress) -> None:
        if not self.enabled:
            return
        self._last = progress
        if self.global_step is None:
            step = self._steps_before + progress.step
            if progress.step % self.every == 0:
                self._write_progress(self.prefix, progress, step)
            if progress.step % self.image_every == 0:
                self._write_image(f"{self.prefix}/image", progress.x, progress.lam.ndim, step)

    def finish(self, result: Result) -> None:
        """Record a solve's end. ``solve`` calls this itself."""
        last, self._last = self._last, None
        if not self.enabled:
            return
        prefix, step = self.prefix, self.global_step
        if step is None:
            taken = len(result.history)
            step = self._steps_before = self._steps_before + taken
            needs_scalars = taken % self.every != 0
            needs_image = taken == 0 or taken % self.image_every != 0
        else:
            if step % self.every:
                return
            # The solves of one unrolled network each get their own curves.
            number = self._solves_at[step] + 1
            self._solves_at = collections.Counter({step: number})
            prefix += f"_{number}" if number > 1 else ""
            needs_scalars, needs_image = True, step % self.image_every == 0
        if needs_scalars and last is not None:
            self._write_progress(prefix, last, step)
        if needs_image:
            self._write_image(f"{prefix}/image", result.x, result.lam.ndim, step)
        self.writer.add_scalar(f"{prefix}/steps", result.iterations.float().mean(), step)
        if result.sketched_steps is not None:
            self.writer.add_scalar(
                f"{prefix}/sketched_steps", result.sketched_steps.float().mean(), step
            )
        reasons = list(np.array(result.stop_reason, dtype=object).flat)
        counts = {reason: reasons.count(reason) for reason in StopReason}
        summary = ", ".join(f"{reason}: {count}" for reason, count in counts.items() if count)
        self.writer.add_text(f"{prefix}/stop_reason", summary, step)
        if self.global_step is None:
            self.writer.flush()

    def log_scalars(self, values: Mapping[str, float | Tensor]) -> None:
        """Record your own numbers, such as the loss, at the global step."""
        if self._is_due(self.every):
            for tag, value in values.items():
                self.writer.add_scalar(tag, torch.as_tensor(value).detach(), self.global_step or 0)

    def log_images(self, images: Mapping[str, Tensor], batch_dims: int = 1) -> None:
        """Record your own images at the global step, on the range that all images share."""
        if self._is_due(self.image_every):
            for tag, image in images.items():
                self._write_image(tag, image, batch_dims, self.global_step or 0)

    def log_text(self, name: str, text: str) -> None:
        """Record text as it is: TensorBoard will not read Markdown or HTML in it."""
        if self.enabled:
            printable = text.encode(errors="backslashreplace").decode()
            block = "\n".join(f"    {line}" for line in re.split(r"\r\n|\r|\n", printable))
            self.writer.add_text(f"{self.prefix}/{name}", block, self.global_step or 0)

    def close(self) -> None:
        if self._writer is not None and self._log_dir is not None:
            self._writer.close()
            self._writer = None
        elif self._writer is not None:
            self._writer.flush()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __getstate__(self) -> dict[str, Any]:
        # A layer that holds a logger must still copy and pickle; the copy opens its own file.
        log_dir = self._log_dir or self.writer.get_logdir()
        return {**vars(self), "_log_dir": log_dir, "_writer": None, "_last": None}

    def _is_due(self, interval: int) -> bool:
        return self.enabled and (self.global_step or 0) % interval == 0

    def _write_progress(self, prefix: str, progress: Progress, step: int) -> None:
        for name in ("residual", "lam", "error", "condition", "distortion"):
            if (value := getattr(progress, name)) is not None:
                self.writer.add_scalar(f"{prefix}/{name}", value.mean(), step)

    def _write_image(self, tag: str, x: Tensor, batch_dims: int, step: int) -> None:
        if (picture := _picture(x, batch_dims)) is None:
            return
        # An overflow in one image must not set the range of all later ones.
        finite = picture.nan_to_num(0, 0, 0)
        low, high = self.value_range or (min(0.0, float(finite.min())), float(finite.max()))
        if self.value_range is None and low < high:
            # Early iterates are smooth, so later ones need room above them.
            self.value_range = low, high = low, high + 0.25 * (high - low)
        scaled = ((picture - low) / ((high - low) or 1)).nan_to_num(0).clamp(0, 1)
        self.writer.add_image(tag, torch.cat(list(scaled), dim=2), step)
