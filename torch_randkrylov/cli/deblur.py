"""randkrylov deblur."""

import dataclasses
import math
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..files.arrays import Wanted
from ..files.checks import FileError
from ..files.images import read_picture, read_psf
from ..files.output import require_format_fits
from ..files.picture import Picture
from ..operators.blur import Blur
from ..operators.boundaries import pad, window
from ..operators.convolution import margins
from ..operators.psf import defocus_psf, gaussian_psf, motion_psf
from . import command

_FORMS = {"gaussian": "SIGMA[,SIGMA_Z]", "defocus": "RADIUS", "motion": "LENGTH,ANGLE"}


def _modelled_psf(kind: str, text: str, longest: int) -> np.ndarray:
    try:
        first, *rest = map(float, text.split(","))
    except ValueError:
        first, rest = math.nan, []
    if not first > 0 or len(rest) > (kind != "defocus") or not all(map(math.isfinite, rest)):
        raise ValueError(
            f"--psf {kind}:{text} is not of the form {kind}:{_FORMS[kind]} with a size above 0"
        )
    if max([first, *rest] if kind == "gaussian" else [first]) > longest:
        raise ValueError(f"the PSF {kind}:{text} is larger than the image")
    if kind == "motion":
        return motion_psf(first, *rest).numpy()
    if kind == "defocus":
        return defocus_psf(first).numpy()
    psf = gaussian_psf(first)
    return (gaussian_psf(rest[0], ndim=1)[:, None, None] * psf if rest else psf).numpy()


def _trimmed(psf: np.ndarray) -> np.ndarray:
    """Without its border of zeros, as far as the centre stays in place."""
    for axis, size in enumerate(psf.shape):
        used = np.flatnonzero(np.moveaxis(psf, axis, 0).reshape(size, -1).any(1))
        cut = min(used[0], size - 1 - used[-1])
        psf = psf.take(range(cut, size - cut), axis)
    return psf


class Command(command.Command):
    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        if self.ranks.are_several:
            raise ValueError(
                "deblur runs in one process; under torchrun use solve, tomo or demo seismic"
            )
        self.kind, _, self.parameters = self.args.psf.partition(":")
        if self.kind not in _FORMS:
            self.also_read.append(Path(self.args.psf))
        # GMRES needs a square operator.
        self.boundary = self.args.boundary or (
            "symmetric" if self.args.method == "gmres" else "unknown"
        )

    def load(self) -> None:
        if self.kind in _FORMS:
            return
        if self.parameters and not Path(self.args.psf).exists():
            forms = ", ".join(f"{kind}:{form}" for kind, form in _FORMS.items())
            raise ValueError(f"--psf {self.args.psf} is neither a file nor one of {forms}")
        wanted = Wanted(None, "psf", "a file of its own", self.args.decimal)
        self.measured = read_psf(Path(self.args.psf), wanted)

    def _psf_for(self, picture: Picture, source: Path) -> Tensor:
        shape = picture.values.shape
        is_modelled = self.kind in _FORMS
        psf = (
            _modelled_psf(self.kind, self.parameters, max(shape) // 2)
            if is_modelled
            else self.measured
        )
        if psf.ndim == 3 and not picture.is_stack:
            raise FileError(f"{source}: the PSF is 3-D, {psf.shape}, but this is not a stack")
        psf = _trimmed(psf) if is_modelled else psf
        if any(k > n for k, n in zip(psf.shape[::-1], shape[::-1], strict=False)):
            raise FileError(
                f"{source}: the PSF {psf.shape} is larger than the image {shape[-psf.ndim :]}"
            )
        return self.tensor(_trimmed(psf))

    def task(self, source: Path, output: Path) -> command.Task:
        picture = read_picture(source, self.wanted())
        shape = picture.values.shape
        require_format_fits(output, shape)
        psf, b = self._psf_for(picture, source), self.tensor(picture.values)
        # The channels of a stack are problems of their own.
        dims = min(b.ndim, 3)
        before, after = margins(tuple(psf.shape)) if self.boundary == "unknown" else ((0,), (0,))
        frame = window(before, shape[-len(before) :])
        weights = self.weights(shape)
        options: dict[str, Any] = {} if weights is None else {"weights": self.tensor(weights)}
        guess = b
        if weights is not None:
            known = options["weights"] > 0
            guess = torch.where(known, b, b[known].mean())
        guess = pad(guess, before, after, "symmetric")
        image = tuple(guess.shape[-dims:])
        boundary = "valid" if self.boundary == "unknown" else self.boundary
        key = image, tuple(psf.shape)
        operator = self.built(key, lambda: Blur(psf, image, boundary))
        if self.args.penalty == "identity":
            # Pulled towards zero the image would darken, and towards the data it would keep the
            # noise. So it is pulled towards the data, smoothed once more by the mirrored PSF.
            options["prior"] = Blur(psf.flip(list(range(psf.ndim))), image)(guess)
        elif self.args.penalty in ("gradient", "laplacian", "tv"):
            options["prior"] = guess.mean(list(range(-psf.ndim, 0)), keepdim=True).expand_as(guess)

        def restored(x: np.ndarray) -> Picture:
            return dataclasses.replace(picture, values=x[frame])

        return command.Task(operator, b, picture.values, restored, options)
