"""An image in the units of its file, with what is needed to write one like it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .checks import FileError
from .units import PixelSize

# Channels (samples of a pixel, or separate planes), then depth, rows and columns.
_CHANNELS = "SC"


def _canonical(axes: str) -> list[int]:
    return sorted(range(len(axes)), key=lambda i: (axes[i] not in _CHANNELS, axes[i] in "YX", i))


@dataclass(frozen=True)
class Picture:
    """``values`` is ``([channels,] [depth,] H, W)``; ``axes`` is their order in the file."""

    values: np.ndarray
    axes: str
    # The type of the file's pixels, or None for a result that has no file to follow.
    stored_as: np.dtype | None = None
    alpha: np.ndarray | None = None
    profile: bytes | None = None
    zero_is_white: bool = False
    fits_headers: tuple[Any, ...] = ()
    pixel_size: PixelSize | None = None

    @classmethod
    def from_file_order(
        cls,
        array: np.ndarray,
        axes: str,
        has_alpha: bool = False,
        profile: bytes | None = None,
        zero_is_white: bool = False,
    ) -> "Picture":
        channels = sum(axis in _CHANNELS for axis in axes)
        if channels > 1 or len(axes) - channels > 3:
            raise FileError(f"has axes {axes} of sizes {array.shape}; split it into single stacks")
        values, alpha = array.transpose(_canonical(axes)), None
        if has_alpha:
            values, alpha = values[:-1], values[-1]
            if len(values) == 1:
                values, axes = values[0], axes.replace("S", "")
        return cls(values, axes, array.dtype.newbyteorder("="), alpha, profile, zero_is_white)

    @classmethod
    def from_array(cls, array: np.ndarray, may_be_colour: bool = True) -> "Picture":
        """A bare array is a grey image, ``(H, W, 1, 3 or 4)`` colour, or a stack."""
        if array.ndim not in (2, 3):
            raise FileError(f"has shape {array.shape}, which is neither an image nor a stack")
        is_colour = may_be_colour and array.shape[-1] in (1, 3, 4)
        axes = "YX" if array.ndim == 2 else "YXS" if is_colour else "ZYX"
        return cls.from_file_order(array, axes)

    @property
    def has_channels(self) -> bool:
        return any(axis in _CHANNELS for axis in self.axes)

    @property
    def is_stack(self) -> bool:
        return self.values.ndim - self.has_channels > 2

    def in_file_order(self) -> tuple[np.ndarray, str]:
        """The values and their axes as a file has them, with alpha as the last sample."""
        values, axes = self.values, self.axes
        if self.alpha is not None:
            if not self.has_channels:
                values, axes = values[None], axes + "S"
            values = np.concatenate([values, self.alpha[None].astype(values.dtype)])
        return (values.transpose(np.argsort(_canonical(axes))) if axes else values), axes
