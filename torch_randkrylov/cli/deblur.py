"""randkrylov deblur."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from ..imaging.files.checks import for_work_of, note, require_sane_size
from ..imaging.files.images import read_picture
from ..imaging.files.output import format_of, require_format_fits
from ..imaging.files.picture import Picture
from . import command
from .blurred import Blurred, Part, Pixels
from .choices import counts_photons, needs_square_operator
from .psfs import PSFSource
from .tiled import needs_tiles

# Of a larger photograph, --psf auto sees the middle.
_LARGEST_SAMPLE = 4096


class Command(command.Command):
    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        if self.ranks.are_several:
            raise ValueError(
                "deblur runs in one process; under torchrun use solve, tomo or demo seismic"
            )
        if counts_photons(self.args) and self.args.penalty is None:
            self.args.penalty = "gradient"
        self.psfs = PSFSource(self.args)
        if self.psfs.path:
            self.also_read.append(self.psfs.path)
        self.boundary = self.args.boundary or (
            "symmetric" if needs_square_operator(self.args) else "unknown"
        )

    def load(self) -> None:
        self.psfs.load()

    def _weights(self, picture: Picture, source: Path) -> np.ndarray | None:
        weights = self.weights(picture.values.shape, is_image=True)
        if picture.fits_headers and not (known := np.isfinite(picture.values)).all():
            note(
                f"{source}: {known.size - known.sum()} blank pixel(s) get no weight; a FITS output "
                "keeps them blank, and any other fills them in"
            )
            return known * (1.0 if weights is None else weights)
        return weights

    def task(self, source: Path, output: Path) -> command.Task | Blurred | command.Unchanged:
        # Tiles leave little beside the picture as read, as solved and as rounded.
        with for_work_of(*[2 * self.dtype.itemsize + 2] * 2):
            picture = read_picture(source, self.wanted())
        shape = picture.values.shape
        require_format_fits(output, shape, picture.is_stack)
        keeps_blanks = bool(picture.fits_headers) and format_of(output) == "fits"
        pixels = Pixels(self, picture, self._weights(picture, source), keeps_blanks)
        sides = [(n, min(n, _LARGEST_SAMPLE)) for n in shape[-2:]]
        middle = Part(spans=tuple(range((n - side) // 2, (n + side) // 2) for n, side in sides))
        values, name = self.psfs.for_image(
            shape, lambda: pixels.filled(middle), picture.is_stack, source
        )
        if values is None:
            kept = np.where(
                np.isfinite(picture.values), picture.values, pixels.filled(Part()).cpu().numpy()
            )
            return command.Unchanged(pixels.like_the_input(kept, Part()), name)
        if values.ndim == 3 and "T" in picture.axes and "Z" not in picture.axes:
            note(f"{source}: its stack is a time series, which the 3-D PSF takes for depth")
        blurred = Blurred(pixels, self.tensor(values), name, self.boundary)
        if needs_tiles(self, math.prod(shape[picture.frame_dims :])):
            return blurred
        with for_work_of(*[self.host_bytes_per_value] * 2):
            require_sane_size(shape, math.prod(shape[: picture.frame_dims]))
        return blurred.task(Part())
