"""What a reader makes of a scanner's file."""

from dataclasses import dataclass, field

import numpy as np

from .stacks import Stack
from .units import Length, Sampling


@dataclass(frozen=True)
class ScanFile:
    """The projections, and as much of the rest as the file states."""

    data: Stack
    flat: Stack | None = None
    dark: Stack | None = None
    angles: np.ndarray | None = None
    # None if the file does not say.
    in_radians: bool | None = None
    is_counts: bool = False
    # Under the names of the options. ``at_axis`` is a detector's width as seen at the axis.
    lengths: dict[str, Length] = field(default_factory=dict)
    is_one_sinogram: bool = False
    geometry: str = "parallel"
    # A detector's height over its width.
    aspect: float = 1.0
    # Of an image file, which does not say which of its axes has the detectors.
    sampling: Sampling = ()
    # Where flats and darks lie among the projections: which of all frames are projections.
    is_projection: np.ndarray | None = None
    # Of each projection, over that of the flats.
    exposures: np.ndarray | None = None
    # Are the rows stored in reverse, and are the detectors?
    mirrored: tuple[bool, bool] = (False, False)
    # The stored detector at which the rotation axis is seen.
    axis: float | None = None
    # Numbers in the names of the files that may be their angles.
    named_angles: np.ndarray | None = None
