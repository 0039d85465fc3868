"""A grid on which one transform makes both the blur and the differences diagonal."""

import torch
from torch import Tensor

from ....objective.preconditioners.gaps import Gaps
from ....objective.preconditioners.model import BlurModel
from ....operators.boundaries import Canvas, bridged, window
from ....operators.convolution import margins
from ....operators.differences import Gradient
from ....operators.spectra.transforms import Fourier, Transform, fast_length


class Grid:
    """The image itself if the blur has an exact transform, or else the image with its margins.

    What ties the margins to the image, and which pixels have data, is left to the terms.
    """

    def __init__(self, blur: BlurModel) -> None:
        none, (before, after) = (0,) * blur.dims, margins(blur.kernel)
        exact, data_start = blur.exact_transform, before
        if exact is not None:
            before = after = data_start = none
        elif blur.boundary == "valid":
            before = after = none
        used = tuple(map(sum, zip(before, blur.image, after, strict=True)))
        self.transform: Transform = exact or Fourier(tuple(map(fast_length, used)), blur.like)
        self.shape = self.transform.shape
        self.canvas = Canvas(blur.image, before, after, used, blur.boundary, blur.like.device)
        self.has_margins = used != blur.image
        self.used, self.image = window(none, used), window(before, blur.image)
        self.data = window(data_start, blur.data)
        self.gaps = None if exact else Gaps(self.transform, blur.data, data_start)
        gradient = Gradient((*blur.in_shape[: -blur.dims], *self.shape), blur.dims)
        self._differences, self._divergence = gradient.prepared_maps(blur.like.dtype)
        self._wrapped_dims = self.transform.dims if isinstance(self.transform, Fourier) else ()

    def placed(self, images: Tensor) -> Tensor:
        return bridged(self.canvas.extend(images), self.shape)

    def gradient(self, x: Tensor) -> Tensor:
        field = self._differences(x)
        for part, dim in zip(field.unbind(1), self._wrapped_dims, strict=False):
            torch.sub(x.narrow(dim, 0, 1), x.narrow(dim, -1, 1), out=part.narrow(dim, -1, 1))
        return field

    def gradient_adjoint(self, field: Tensor) -> Tensor:
        x = self._divergence(field)
        for part, dim in zip(field.unbind(1), self._wrapped_dims, strict=False):
            x.narrow(dim, 0, 1).add_(part.narrow(dim, -1, 1))
            x.narrow(dim, -1, 1).sub_(part.narrow(dim, -1, 1))
        return x

    def penalized(self, field: Tensor) -> Tensor:
        """A copy of the differences at the image's pixels, without those across its border."""
        inside = field.clone()
        for part, dim in zip(inside.unbind(1), self._wrapped_dims, strict=False):
            part.narrow(dim, -1, 1).zero_()
        return inside
