"""Operators that keep some of the pixels: for inpainting and for super-resolution."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..core.checks import as_count, as_shape, require_broadcast, require_finite_constant
from ..core.modules import hold
from ..core.tensors import Array, Map, Shape, as_tensor, cast_like, power
from .base import Convolution, PreparedOperator
from .blur import Blur
from .gram_spectrum import GramSpectrum, of_convolution


class Mask(PreparedOperator):
    """``mask * x``, for inpainting. Solvers ignore what the data holds where the mask is zero.

    Args:
        mask: True or 1 for the pixels that were seen. Any other number multiplies its pixel.
        shape: of the image; by default the mask's last three dimensions, or all if it has fewer.
            The mask broadcasts against it, and its further dimensions are a batch: ``(B, 1, H, W)``
            on ``(C, H, W)`` is one mask per sample.

    >>> Mask(torch.tensor([True, False, True]))(torch.tensor([1.0, 2.0, 3.0]))
    tensor([1., 0., 3.])
    """

    mask: Tensor
    _defining = ("mask",)

    def __init__(self, mask: Array, shape: Sequence[int] | None = None) -> None:
        mask = as_tensor(mask, "mask")
        super().__init__(as_shape(tuple(mask.shape[-3:]) if shape is None else shape, "shape"))
        require_broadcast(mask, "mask", self.in_shape, "the image")
        require_finite_constant(mask, "mask")
        hold(self, "mask", mask)

    @property
    def batch_shape(self) -> Shape:
        return tuple(self.mask.shape[: -len(self.in_shape)])

    def sampling_mask(self) -> Tensor | None:
        return None if self._is_intercepted() else self.mask

    def as_convolution(self) -> Convolution | None:
        if self._is_intercepted() or (dims := self.count_spatial_dims()) not in (2, 3):
            return None
        return Convolution(self.mask.real.new_ones((1,) * dims), dims, self.mask, "symmetric")

    def offer_preconditioner(self) -> str | None:
        return None if self._is_intercepted() else "transform"

    def gram_spectrum(self, dtype: torch.dtype, squares: Tensor | None = None) -> GramSpectrum:
        values = power(cast_like(self.mask, dtype))
        values = values.expand(*self.batch_shape, *self.in_shape)
        return GramSpectrum(values, "diagonal", len(self.in_shape), True).weighted(squares)

    def _prepare(self, dtype: torch.dtype) -> tuple[Map, Map]:
        mask = cast_like(self.mask, dtype)
        return (lambda x: mask * x), (lambda y: mask.conj() * y)


class Downsample(PreparedOperator):
    """``Blur``, and then every ``factor``-th pixel from the first, for super-resolution.

    Args:
        psf, boundary: as for ``Blur``. With ``"circular"``, and a factor that divides the image's
            sides, a regularized solve has a closed form and takes one step.
        factor: a whole number, or one for each of the two or three dimensions that the PSF blurs.
        shape: of the fine image: ``(H, W)``, ``(C, H, W)`` or ``(D, H, W)``.

    >>> Downsample(torch.full((2, 2), 0.25), 2, (3, 8, 6)).out_shape
    (3, 4, 3)
    """

    _defining = ("blur", "factor")

    def __init__(
        self,
        psf: Array,
        factor: int | Sequence[int],
        shape: Sequence[int],
        boundary: str = "symmetric",
    ) -> None:
        blur = Blur(psf, as_shape(shape, "shape"), boundary)
        dims = blur.count_spatial_dims()
        factors = factor if isinstance(factor, (list, tuple)) else (factor,) * dims
        if len(factors) != dims:
            raise ValueError(f"factor has {len(factors)} values, but the psf blurs {dims} axes")
        strides = tuple(as_count(each, "factor") for each in factors)
        coarse = (-(-n // f) for n, f in zip(blur.out_shape[-dims:], strides, strict=True))
        super().__init__(blur.in_shape, (*blur.out_shape[:-dims], *coarse))
        self.blur, self.factor = blur, strides

    @property
    def psf(self) -> Tensor:
        return self.blur.psf

    @property
    def batch_shape(self) -> Shape:
        return self.blur.batch_shape

    def extra_repr(self) -> str:
        return f"factor={self.factor}, {super().extra_repr()}"

    def has_complex_values(self) -> bool:
        return self.blur.has_complex_values()

    def count_spatial_dims(self) -> int:
        return len(self.factor)

    def offer_preconditioner(self) -> str | None:
        return None if self._is_intercepted() else self.blur.offer_preconditioner()

    def gram_spectrum(self, dtype: torch.dtype, squares: Tensor | None = None) -> GramSpectrum:
        psf = cast_like(self.psf, dtype).reshape(
            *self.batch_shape, *self.psf.shape[-len(self.factor) :]
        )
        is_circular = self.blur.boundary == "circular"
        return of_convolution(psf, self.blur.out_shape, self.factor, is_circular).weighted(squares)

    def _prepare(self, dtype: torch.dtype) -> tuple[Map, Map]:
        blur, adjoint = self.blur.prepared_maps(dtype)
        dims = len(self.factor)
        kept: Any = (..., *(slice(None, None, f) for f in self.factor))

        def upsampled(y: Tensor) -> Tensor:
            fine = y.new_zeros(*y.shape[:-dims], *self.blur.out_shape[-dims:])
            fine[kept] = y
            return fine

        return (lambda x: blur(x)[kept].contiguous()), (lambda y: adjoint(upsampled(y)))
