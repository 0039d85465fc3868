"""The operator of the non-uniform Fourier transform."""

import functools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ...core.checks import as_count, as_shape, require_finite_constant, warn_of_ambiguity
from ...core.modes import full_precision
from ...core.modules import hold
from ...core.tensors import (
    Array,
    Map,
    Shape,
    as_tensor,
    has_values,
    power,
    safe_divisor,
    working_dtype,
)
from ..gram_spectrum import GramSpectrum
from ..mri.coils import CoilOperator, as_maps
from . import toeplitz
from .sums import FourierSums

_DEFAULT_TOLERANCES = {torch.complex64: 1e-5, torch.complex128: 1e-11}
# With a larger tolerance, the convolution is too far from the AᴴA of the two products.
_FOR_CONVOLUTION = 1e-4
# The preconditioner counts the density as at least this share of a full Cartesian grid's. Measured:
# boosting the gaps between samples any further costs steps.
_LEAST_DENSITY = 0.5
# A learned trajectory may stray past ±π by this factor.
_STRAY = 1.2


def _require_trajectory(k: Tensor, shape: Shape) -> None:
    given, dims = tuple(k.shape), len(shape)
    if k.is_complex():
        raise TypeError(
            "k must be real, (N, d); for kx + i ky, pass torch.view_as_real(k.flatten())"
        )
    if k.ndim != 2 or given[1] != dims or not given[0]:
        advice = f"; pass k.reshape(-1, {dims})" if given[-1:] == (dims,) and k.numel() else ""
        advice = advice or "; pass k.T" * (k.ndim == 2 and given[0] == dims)
        raise ValueError(f"k has shape {given}, but an image {shape} needs (N, {dims}){advice}")
    require_finite_constant(k, "k")
    if not has_values(k) or k.grad_fn is not None:
        return
    low, high = torch.stack(k.detach().aminmax()).tolist()
    reach, unit = max(-low, high), "k must be in radians per pixel, from −π to π, but it"
    if 0 < reach <= 1:
        warn_of_ambiguity(
            f"{unit} reaches only {reach:.3g}; if it is in cycles per pixel, multiply it by 2π"
        )
    elif reach > _STRAY * math.pi and not 0 <= low <= high <= 2 * math.pi:
        warn_of_ambiguity(
            f"{unit} reaches {reach:.3g}, and so wraps around; if it is in samples (cycles per "
            "field of view), multiply each axis by 2π over the image's size"
        )


class NUFFT(CoilOperator):
    """y[j] = Σₚ x[p] exp(−i k[j]·(p − n // 2)) / √pixels, for an image of sizes n.

    Images and data are complex. On a grid of frequencies it is the centred orthonormal FFT.

    Args:
        k: the trajectory ``(N, d)``, in radians per pixel. Column i belongs to axis i of the
            image. It gets a gradient if it asks for one.
        shape: of the image, with up to three dimensions.
        maps: the coils' sensitivities ``(coils, *shape)``, with a batch in front for one set per
            sample. The data is then ``(coils, N)``, and otherwise ``(N,)``.
        tolerance: the relative error of a product. By default it is 1e-5 in single precision and
            1e-11 in double.

    >>> k = torch.tensor([[0.0, 0.0], [0.0, torch.pi]])
    >>> NUFFT(k, (4, 4))(torch.ones(4, 4)).abs().round(decimals=3)
    tensor([4., 0.])
    """

    k: Tensor
    _defining = ("k", "maps", "tolerance")

    def __init__(
        self,
        k: Array,
        shape: Sequence[int],
        maps: Array | None = None,
        *,
        tolerance: float | None = None,
    ) -> None:
        k, image = as_tensor(k, "k"), as_shape(shape, "shape")
        if len(image) > 3:
            raise ValueError(f"shape must have at most three dimensions, but is {image}")
        if tolerance is not None and not 0 < tolerance < 1:
            raise ValueError(f"tolerance must be a relative error in (0, 1), not {tolerance!r}")
        _require_trajectory(k, image)
        super().__init__(image, (k.shape[0],), None if maps is None else as_maps(maps))
        self.tolerance = None if tolerance is None else float(tolerance)
        hold(self, "k", k)

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, tolerance={self.tolerance}"

    @torch.no_grad()
    def density_weights(self, iterations: int = 10) -> Tensor:
        """The share of k-space that each sample stands for, by the method of Pipe and Menon.

        Args:
            iterations: how often to refine them.

        Returns:
            Weights ``(N,)``, which are 1 for a full Cartesian grid. ``A.adjoint(weights * y)`` is
            the gridding reconstruction.
        """
        dtype = working_dtype(self.k.dtype, complex_valued=True)
        sums, weights = self._sums(dtype), self.k.new_ones(len(self.k), dtype=dtype.to_real())
        with full_precision(self.k.device):
            for _ in range(as_count(iterations, "iterations")):
                weights = weights / toeplitz.density_at_samples(sums, self.k, weights)
        return weights

    def offer_preconditioner(self) -> str | None:
        return None if self._is_intercepted() else "density"

    def gram_spectrum(self, dtype: torch.dtype, squares: Tensor | None = None) -> GramSpectrum:
        """Of AᴴA: the density of the samples at the image's own frequencies."""
        dims, support = tuple(range(-len(self.in_shape), 0)), None
        if squares is not None:
            squares = squares.detach().expand(
                *squares.shape[: -len(self.out_shape)], *self.out_shape
            )
            squares = squares if self.maps is None else squares.mean(-2)
        sums, k = self._sums(dtype), self.k.detach()
        density = toeplitz.density_on_grid(toeplitz.kernel(sums, k, squares, dtype), self.in_shape)
        # Where the samples are as dense as a Cartesian grid, the density is about their weight.
        typical = (
            1.0 if squares is None else squares.mean(-1).view(*squares.shape[:-1], *[1] * len(dims))
        )
        density = density.clamp(min=_LEAST_DENSITY * typical)
        if self.maps is not None:
            gains = power(self.maps.detach().to(dtype)).sum(dims[0] - 1)
            support = gains > 0
            seen = safe_divisor(support.sum(dims, keepdim=True))
            density = density * gains.sum(dims, keepdim=True) / seen
        return GramSpectrum(density, "fourier", len(dims), support=support)

    def _sums(self, dtype: torch.dtype) -> FourierSums:
        return FourierSums(self.in_shape, self.tolerance or _DEFAULT_TOLERANCES[dtype])

    def _prepare(self, dtype: torch.dtype) -> tuple[Map, Map]:
        (spread, combined), sums, k = self._coil_maps(dtype), self._sums(dtype), self.k
        return (lambda x: sums(spread(x), k, False)), (lambda y: combined(sums(y, k, True)))

    def _prepare_normal(self, dtype: torch.dtype, squares: Tensor | None) -> Map | None:
        if (sums := self._sums(dtype)).tolerance > _FOR_CONVOLUTION:
            return None

        @functools.cache
        def prepared() -> tuple[Map, Map, Map]:
            kernel = toeplitz.kernel(sums, self.k, squares, dtype)
            return *self._coil_maps(dtype), toeplitz.convolution(kernel, self.in_shape)

        def normal(x: Tensor) -> Tensor:
            spread, combined, convolved = prepared()
            return combined(convolved(spread(x)))

        return normal
