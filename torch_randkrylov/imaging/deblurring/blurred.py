"""A blurred picture, and the problem of sharpening all of it or a part."""

from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ...operators.blur import Blur
from ...operators.boundaries import pad, window
from ...operators.convolution import margins
from ...solver.outliers import filled_in
from ..files.units import Sampling
from ..problem import InverseProblem, Rejection
from .pixels import Part, Pixels
from .plateaus import clipped_lights

# How far a measured or modelled PSF's spectrum is off, beside its peak. A very wide PSF, as a
# microscope has, is everywhere fainter than that; its error is held to a multiple of its own norm.
_USUAL_ERROR, _ERROR_PER_NORM = 0.05, 2.0
# In PSFs: over this length the data is blended into one that obeys the boundary, where it is cut.
FADE = 2
# A star may stand out from its neighbours this many times as far as the PSF's peak does.
_SHARPER = 3


@dataclass(frozen=True)
class Blurred:
    pixels: Pixels
    psf: Tensor
    # As ``deblur`` would take it.
    name: str
    boundary: str
    # The picture's, to which the PSF may have been resampled.
    sampling: Sampling = ()
    # Where the solver would choose one for each part.
    penalty: str | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.pixels.picture.values.shape

    @property
    def operator_error(self) -> float:
        return min(_USUAL_ERROR, _ERROR_PER_NORM * float(self.psf.norm()))

    @property
    def _margins(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        return margins(tuple(self.psf.shape)) if self.boundary == "unknown" else ((0,), (0,))

    def _prior(self, guess: Tensor, part: Part) -> dict[str, Any]:
        """As the solver's option, from the data with its gaps filled."""
        settings = self.pixels.task.settings
        guess, penalty = pad(guess, *self._margins, "symmetric"), settings.penalty_name
        if settings.photons and settings.penalty is None:
            return {"penalty": self.penalty} if self.penalty else {}
        if penalty == "identity":
            # Pulled towards zero the image would darken, and towards the data it would keep the
            # noise. So it is pulled towards the data, smoothed once more by the mirrored PSF.
            return {
                "prior": self._smoothed(guess, part.spans if self.boundary == "circular" else ())
            }
        if penalty in ("gradient", "laplacian", "tv", "learned"):
            return {
                "prior": guess.mean(list(range(-self.psf.ndim, 0)), keepdim=True).expand_as(guess)
            }
        return {}

    def _rejection(self, part: Part) -> Rejection:
        def prior(b: Tensor, is_known: Tensor) -> dict[str, Tensor]:
            return self._prior(filled_in(b, is_known), part)

        def clipped(b: Tensor, far: Tensor) -> Tensor:
            given = (each.cpu().numpy() for each in (b.real, self.psf, far))
            return torch.from_numpy(clipped_lights(*given)).to(far)

        second, first = F.pad(self.psf.flatten(), (0, 1)).topk(2).values.flip(0).tolist()
        return Rejection(prior, clipped, max(1, _SHARPER * (first / max(second, 1e-9) - 1)))

    def problem(self, part: Part, fades: bool = True) -> InverseProblem:
        pixels, psf, task = self.pixels, self.psf, self.pixels.task
        guess = b = task.tensor(pixels.light(part))
        options: dict[str, Any] = {"reject_outliers": False}
        if pixels.weights is not None:
            options["weights"], guess = task.tensor(part.of(pixels.weights)), pixels.filled(part)
        before, after = self._margins
        sides = b.shape[-len(before) :]
        frame, padded = window(before, sides), map(sum, zip(before, sides, after, strict=True))
        # The channels of a stack are problems of their own.
        image = (*b.shape[: -len(before)], *padded)[-3:]
        boundary = "valid" if self.boundary == "unknown" else self.boundary
        key = image, boundary, self.name, psf.shape, self.sampling
        operator = task.built(key, lambda: Blur(psf, image, boundary))
        if fades and part.spans and boundary != "valid":
            b = self._faded(b, operator(guess), part)
        return InverseProblem(
            operator,
            b,
            part.of(pixels.picture.values),
            lambda x: pixels.as_stored(x[frame], part),
            options | self._prior(guess, part),
            frame=frame,
            frame_dims=0 if part.spans else pixels.picture.frame_dims,
            operator_error=self.operator_error,
            rejection=self._rejection(part) if task.settings.rejects_outliers else None,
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
