"""An image in the units of its file, with what is needed to write one like it."""

import itertools
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .checks import FileError
from .metadata import Metadata
from .units import PixelSize

# Samples of a pixel, or separate planes.
_CHANNELS = "SC"


def _roles(axes: str) -> tuple[list[int], list[int], list[int]]:
    """The axes that count frames, and at most one each for the channels and the depth."""
    channels = [i for i, axis in enumerate(axes) if axis in _CHANNELS]
    others = [i for i, axis in enumerate(axes) if axis not in _CHANNELS + "YX"]
    others.sort(key=lambda i: axes[i] == "Z")
    return sorted(others[:-1] + channels[:-1]), channels[-1:], others[-1:]


def _canonical(axes: str) -> list[int]:
    return [*itertools.chain(*_roles(axes)), *(i for i, axis in enumerate(axes) if axis in "YX")]


def frames_of(axes: str, shape: tuple[int, ...]) -> int:
    sizes = [(axis, size) for axis, size in zip(axes, shape, strict=True) if size > 1]
    return math.prod(sizes[i][1] for i in _roles("".join(axis for axis, _ in sizes))[0])


@dataclass(frozen=True)
class Picture:
    """``values`` is ``([frames,] [channels,] [depth,] H, W)``; ``axes`` has the file's order."""

    values: np.ndarray
    axes: str
    # The type of the file's pixels, or None for a result that has no file to follow.
    stored_as: np.dtype | None = None
    alpha: np.ndarray | None = None
    profile: bytes | None = None
    zero_is_white: bool = False
    fits_headers: tuple[Any, ...] = ()
    fits_tables: tuple[Any, ...] = ()
    # True at the pixels that the file has no value for.
    blanks: np.ndarray | None = None
    # What such pixels hold, in a format that has a mark for them. NaN always counts then.
    no_data: float | None = None
    is_marked_srgb: bool = False
    pixel_size: PixelSize | None = None
    metadata: Metadata = Metadata()

    @classmethod
    def from_file_order(
        cls,
        array: np.ndarray,
        axes: str,
        has_alpha: bool = False,
        profile: bytes | None = None,
        zero_is_white: bool = False,
    ) -> "Picture":
        if has_alpha and _roles(axes)[0]:
            raise FileError(
                f"has axes {axes} of sizes {array.shape} and alpha; split it into stacks"
            )
        values, alpha = array.transpose(_canonical(axes)), None
        if has_alpha:
            values, alpha = values[:-1], values[-1]
            if len(values) == 1:
                values, axes = values[0], axes.replace("S", "")
        return cls(values, axes, array.dtype.newbyteorder("="), alpha, profile, zero_is_white)

    @classmethod
    def from_array(
        cls, array: np.ndarray, may_be_colour: bool = True, stack_axes: str = "ZYX"
    ) -> "Picture":
        """A bare array is a grey image, ``(H, W, 1, 3 or 4)`` colour, or a stack."""
        if array.ndim not in (2, 3):
            raise FileError(f"has shape {array.shape}, which is neither an image nor a stack")
        is_colour = may_be_colour and array.shape[-1] in (1, 3, 4)
        axes = "YX" if array.ndim == 2 else "YXS" if is_colour else stack_axes
        return cls.from_file_order(array, axes)

    @property
    def has_channels(self) -> bool:
        return any(axis in _CHANNELS for axis in self.axes)

    @property
    def is_stack(self) -> bool:
        return self.values.ndim - self.has_channels > 2

    @property
    def frame_dims(self) -> int:
        return len(_roles(self.axes)[0])

    def upright(self, orientation: int) -> "Picture":
        """Turned as an EXIF or TIFF orientation asks."""

        def turned(array: np.ndarray) -> np.ndarray:
            array = array.swapaxes(-1, -2) if orientation in (5, 6, 7, 8) else array
            array = array[..., ::-1] if orientation in (2, 3, 6, 7) else array
            return array[..., ::-1, :] if orientation in (3, 4, 7, 8) else array

        alpha = None if self.alpha is None else turned(self.alpha)
        return replace(self, values=turned(self.values), alpha=alpha)

    def in_file_order(self) -> tuple[np.ndarray, str]:
        """The values and their axes as a file has them, with alpha as the last sample."""
        values, axes = self.values, self.axes
        if self.alpha is not None:
            if not self.has_channels:
                values, axes = values[None], axes + "S"
            values = np.concatenate([values, self.alpha[None].astype(values.dtype)])
        return (values.transpose(np.argsort(_canonical(axes))) if axes else values), axes
