"""The blur operator."""

import functools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..core.checks import as_shape, require_finite_constant, warn_of_ambiguity
from ..core.modules import hold
from ..core.registry import require_choice
from ..core.tensors import Array, Map, Shape, as_tensor, cast_like, has_values, working_dtype
from .base import MOST_CHANNELS, Convolution, PreparedOperator
from .boundaries import BOUNDARIES
from .convolution import FourierConvolution
from .separable import SeparableConvolution, separate


class Blur(PreparedOperator):
    """True convolution with ``psf``, whose centre is at ``size // 2``.

    Args:
        psf: 2-D, applied to each channel, or 3-D, applied to a volume. Dimensions beyond those
            of ``image_shape`` are a batch: ``(B, h, w)`` on ``(H, W)`` and ``(B, 1, h, w)`` on
            ``(C, H, W)`` give one PSF per sample. It is used as given, not normalized.
        image_shape: ``(H, W)``, ``(C, H, W)`` or ``(D, H, W)``.
        boundary: what lies outside the image: ``"zero"``, ``"circular"``, ``"replicate"``,
            ``"reflect"`` (without the edge pixel) or ``"symmetric"`` (with it). ``"valid"``
            assumes nothing and returns only the pixels that the whole PSF sees.

    >>> Blur(torch.ones(1, 3), (1, 4), boundary="zero")(torch.ones(1, 4)).round()
    tensor([[2., 3., 3., 2.]])
    """

    psf: Tensor
    _defining = ("psf", "boundary")

    def __init__(self, psf: Array, image_shape: Sequence[int], boundary: str = "symmetric") -> None:
        require_choice(boundary, "boundary", BOUNDARIES)
        psf = as_tensor(psf, "psf")
        image = as_shape(image_shape, "image_shape")
        if len(image) not in (2, 3):
            raise ValueError(f"image_shape must be (H, W), (C, H, W) or (D, H, W), not {image}")
        if psf.ndim < 2 or psf.numel() == 0:
            raise ValueError(f"psf must have 2 or 3 dimensions, but has shape {tuple(psf.shape)}")
        require_finite_constant(psf, "psf")
        kernel = (1, *psf.shape)[-len(image) :]
        if len(image) == 3 and image[0] <= MOST_CHANNELS and kernel[0] > 1:
            warn_of_ambiguity(
                f"the psf {tuple(psf.shape)} is read as 3-D, so it mixes the {image[0]} channel(s) "
                f"of the image {image}; for one psf per channel pass image_shape={image[1:]}, and "
                "for one per sample shape it (B, 1, h, w)"
            )
        blurred = image
        if boundary == "valid":
            blurred = tuple(n - k + 1 for n, k in zip(image, kernel, strict=True))
            if min(blurred) < 1:
                raise ValueError(
                    f'the psf {kernel} is larger than the image {image}, so boundary="valid" '
                    "leaves no pixel"
                )
        super().__init__(image, blurred)
        self.boundary = boundary
        hold(self, "psf", psf)

    @property
    def batch_shape(self) -> Shape:
        return tuple(self.psf.shape[: -len(self.in_shape)])

    def extra_repr(self) -> str:
        return f"psf={tuple(self.psf.shape)}, {super().extra_repr()}, boundary={self.boundary!r}"

    def _blurred_shape(self) -> Shape:
        """The dimensions of the image that the PSF spreads over."""
        is_volume = len(self.in_shape) == 3 and self.psf.ndim > 2 and self.psf.shape[-3] > 1
        return self.in_shape if is_volume else self.in_shape[-2:]

    def count_spatial_dims(self) -> int:
        return len(self._blurred_shape())

    def as_convolution(self) -> Convolution | None:
        if self._is_intercepted():
            return None
        kernel = self.psf.shape[-len(self._blurred_shape()) :]
        psf = self.psf.reshape(*self.batch_shape, *kernel)
        return Convolution(psf, len(kernel), boundary=self.boundary)

    def offer_preconditioner(self) -> str | None:
        return None if self._is_intercepted() else "transform"

    def singular_value_sample(self) -> Tensor | None:
        # Once the border hardly matters, they are distributed as the PSF's spectrum is.
        image = self._blurred_shape()
        kernel = self.psf.shape[-len(image) :]
        pairs = list(zip(image, kernel, strict=True))
        if (
            not self.is_shared_by_samples()
            or math.prod(image) < 256**2
            or any(n < 6 * k for n, k in pairs)
        ):
            return None
        grid = [min(n, max(256 if len(image) == 2 else 64, 6 * k)) for n, k in pairs]
        psf = self.psf.detach().to(working_dtype(self.psf.dtype))
        return (torch.fft.fftn if psf.is_complex() else torch.fft.rfftn)(psf, s=grid).abs()

    def prepared_maps(self, dtype: torch.dtype) -> tuple[Map, Map]:
        image = self._blurred_shape()
        # Many small matrix products beat the FFT only on a CPU, and only for larger images.
        suits = self.psf.is_cpu and has_values(self.psf) and math.prod(image) >= 200**2
        if not suits or dtype.is_complex or self.batch_shape or self._is_intercepted():
            return super().prepared_maps(dtype)
        kernels = separate(cast_like(self.psf, dtype).reshape(self.psf.shape[-len(image) :]))
        if kernels is None:
            return self._prepare(dtype)
        plan = SeparableConvolution(kernels, image, self.boundary, dtype)
        recordable = functools.cache(lambda: self._prepare(dtype))

        def apply(x: Tensor, adjoint: bool) -> Tensor:
            is_recorded = torch.is_grad_enabled() and (x.requires_grad or self.psf.requires_grad)
            return recordable()[adjoint](x) if is_recorded else plan.apply(x, adjoint)

        return functools.partial(apply, adjoint=False), functools.partial(apply, adjoint=True)

    def _prepare(self, dtype: torch.dtype) -> tuple[Map, Map]:
        # Nothing is cached between solves, so a changed PSF can never meet a stale spectrum.
        psf = cast_like(self.psf, dtype)
        plan = FourierConvolution(psf, self._blurred_shape(), self.boundary, dtype.is_complex)
        return plan.forward, plan.adjoint
