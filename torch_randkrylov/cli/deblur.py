"""randkrylov deblur."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..files.checks import for_work_of, note
from ..files.images import read_picture
from ..files.output import format_of, require_format_fits
from ..files.picture import Picture
from ..operators.blur import Blur
from ..operators.boundaries import pad, window
from ..operators.convolution import margins
from . import command
from .choices import has_identity_penalty, needs_square_operator
from .psfs import PSFSource

# How far a measured or modelled PSF's spectrum is off, beside its peak. A very wide PSF, as a
# microscope has, is everywhere fainter than that; its error is held to a multiple of its own norm.
_USUAL_ERROR, _ERROR_PER_NORM = 0.05, 2.0


class Command(command.Command):
    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        if self.ranks.are_several:
            raise ValueError(
                "deblur runs in one process; under torchrun use solve, tomo or demo seismic"
            )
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

    def task(self, source: Path, output: Path) -> command.Task | command.Unchanged:
        with for_work_of(self.host_bytes_per_value, self.host_bytes_per_value):
            picture = read_picture(source, self.wanted())
        shape = picture.values.shape
        require_format_fits(output, shape, picture.is_stack)
        b, weights = self.tensor(picture.values), self._weights(picture, source)
        options: dict[str, Any] = {} if weights is None else {"weights": self.tensor(weights)}
        guess = b
        if weights is not None:
            known = options["weights"] > 0
            guess = torch.where(known, b, b[known].mean())
        keeps_blanks = bool(picture.fits_headers) and format_of(output) == "fits"

        def like_the_input(values: np.ndarray) -> Picture:
            if keeps_blanks:
                values = np.where(np.isfinite(picture.values), values, np.nan)
            return dataclasses.replace(picture, values=values)

        values, name = self.psfs.for_image(guess, picture.is_stack, source)
        if values is None:
            kept = np.where(np.isfinite(picture.values), picture.values, guess.cpu().numpy())
            return command.Unchanged(like_the_input(kept), name)
        if values.ndim == 3 and "T" in picture.axes and "Z" not in picture.axes:
            note(f"{source}: its stack is a time series, which the 3-D PSF takes for depth")
        psf = self.tensor(values)
        # The channels of a stack are problems of their own.
        dims = min(b.ndim, 3)
        before, after = margins(tuple(psf.shape)) if self.boundary == "unknown" else ((0,), (0,))
        frame = window(before, shape[-len(before) :])
        guess = pad(guess, before, after, "symmetric")
        image = tuple(guess.shape[-dims:])
        boundary = "valid" if self.boundary == "unknown" else self.boundary
        operator = self.built((image, name, values.shape), lambda: Blur(psf, image, boundary))
        if has_identity_penalty(self.args):
            # Pulled towards zero the image would darken, and towards the data it would keep the
            # noise. So it is pulled towards the data, smoothed once more by the mirrored PSF.
            options["prior"] = Blur(psf.flip(list(range(psf.ndim))), image)(guess)
        elif self.args.penalty in ("gradient", "laplacian", "tv"):
            options["prior"] = guess.mean(list(range(-psf.ndim, 0)), keepdim=True).expand_as(guess)
        return command.Task(
            operator,
            b,
            picture.values,
            lambda x: like_the_input(x[frame]),
            options,
            frame=frame,
            frame_dims=picture.frame_dims,
            psf=name,
            operator_error=min(_USUAL_ERROR, _ERROR_PER_NORM * float(psf.norm())),
        )
