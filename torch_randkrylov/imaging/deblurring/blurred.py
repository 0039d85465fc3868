"""A blurred picture, and the problem of sharpening all of it or a part."""

import dataclasses
import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...operators.blur import Blur
from ...operators.boundaries import pad, window
from ...operators.convolution import margins
from ..files.picture import Picture
from ..problem import InverseProblem
from ..task import Task

# How far a measured or modelled PSF's spectrum is off, beside its peak. A very wide PSF, as a
# microscope has, is everywhere fainter than that; its error is held to a multiple of its own norm.
_USUAL_ERROR, _ERROR_PER_NORM = 0.05, 2.0
# In PSFs: over this length the data is blended into one that obeys the boundary, where it is cut.
FADE = 2


@dataclass(frozen=True)
class Part:
    """An index into the leading axes, and spans of the last ones, which wrap around the picture."""

    index: tuple[int, ...] = ()
    spans: tuple[range, ...] = ()

    def of(self, array: np.ndarray) -> np.ndarray:
        array, wrapping = array[self.index], []
        for axis, span in enumerate(self.spans, array.ndim - len(self.spans)):
            if span.start < 0 or span.stop > array.shape[axis]:
                wrapping.append((axis, np.array(span) % array.shape[axis]))
            else:
                array = array[(slice(None),) * axis + (slice(span.start, span.stop),)]
        # One index for all of them, so that nothing but the part is copied.
        index: list[Any] = [np.arange(n) for n in array.shape]
        for axis, positions in wrapping:
            index[axis] = positions
        return array[np.ix_(*index)] if wrapping else array


@dataclass(frozen=True)
class WeightedPicture:
    """``weights`` has the shape of the picture's values."""

    task: Task[Any]
    picture: Picture
    weights: np.ndarray | None

    @functools.cached_property
    def _mean(self) -> Any:
        assert self.weights is not None
        known, values = self.weights > 0, self.picture.values
        return (
            np.mean(values, None, np.result_type(values, float), where=known) if known.any() else 0
        )

    def filled(self, part: Part) -> Tensor:
        """With the mean in place of what has no weight."""
        values = part.of(self.picture.values)
        if self.weights is not None:
            values = np.where(part.of(self.weights) > 0, values, self._mean)
        return self.task.tensor(values)

    def like_the_input(self, values: np.ndarray) -> Picture:
        return dataclasses.replace(self.picture, values=values)


@dataclass(frozen=True)
class Blurred:
    pixels: WeightedPicture
    psf: Tensor
    # As ``deblur`` would take it.
    name: str
    boundary: str

    @property
    def shape(self) -> tuple[int, ...]:
        return self.pixels.picture.values.shape

    @property
    def operator_error(self) -> float:
        return min(_USUAL_ERROR, _ERROR_PER_NORM * float(self.psf.norm()))

    def problem(self, part: Part, fades: bool = True) -> InverseProblem:
        pixels, psf, task = self.pixels, self.psf, self.pixels.task
        guess = b = task.tensor(before := part.of(pixels.picture.values))
        options: dict[str, Any] = {}
        if pixels.weights is not None:
            options["weights"], guess = task.tensor(part.of(pixels.weights)), pixels.filled(part)
        ends = margins(tuple(psf.shape)) if self.boundary == "unknown" else ((0,), (0,))
        frame, guess = window(ends[0], b.shape[-len(ends[0]) :]), pad(guess, *ends, "symmetric")
        # The channels of a stack are problems of their own.
        image = tuple(guess.shape[-3:])
        boundary = "valid" if self.boundary == "unknown" else self.boundary
        key = image, boundary, self.name, psf.shape
        operator = task.built(key, lambda: Blur(psf, image, boundary))
        if fades and part.spans and boundary != "valid":
            b = self._faded(b, operator(guess), part)
        if task.settings.penalty_name == "identity":
            # Pulled towards zero the image would darken, and towards the data it would keep the
            # noise. So it is pulled towards the data, smoothed once more by the mirrored PSF.
            options["prior"] = self._smoothed(guess, part.spans if boundary == "circular" else ())
        elif task.settings.penalty_name in ("gradient", "laplacian", "tv"):
            options["prior"] = guess.mean(list(range(-psf.ndim, 0)), keepdim=True).expand_as(guess)
        return InverseProblem(
            operator,
            b,
            before,
            lambda x: pixels.like_the_input(x[frame]),
            options,
            frame=frame,
            frame_dims=0 if part.spans else pixels.picture.frame_dims,
            operator_error=self.operator_error,
        )

    def _smoothed(self, images: Tensor, spans: tuple[range, ...]) -> Tensor:
        """Where ``spans`` wrap around the picture, the pieces are smoothed apart."""
        if not spans:
            return Blur(self.psf.flip(list(range(self.psf.ndim))), images.shape[-3:])(images)
        span, dim = spans[0], -len(spans)
        ends = [end - span.start for end in (0, self.shape[dim]) if span.start < end < span.stop]
        return torch.cat(
            [self._smoothed(p, spans[1:]) for p in images.tensor_split(ends, dim)], dim
        )

    def _faded(self, b: Tensor, blurred: Tensor, part: Part) -> Tensor:
        """The boundary holds at the picture's border; at a cut through it, the image would ring."""
        for dim, span in enumerate(part.spans, -len(part.spans)):
            ramp = (torch.arange(len(span)) / (FADE * self.psf.shape[dim])).clamp(max=1)
            kept = ramp if span.start else torch.ones_like(ramp)
            kept = kept if span.stop == self.shape[dim] else kept * ramp.flip(0)
            b = blurred.lerp(b, kept.to(b).view(-1, *[1] * (-1 - dim)))
        return b
