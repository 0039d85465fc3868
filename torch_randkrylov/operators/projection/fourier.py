"""Parallel projections by the slice theorem: each is the inverse FFT of a line of the spectrum.

The image is made of square pixels, as the exact projector's is. A projection keeps the frequencies
that its detectors resolve, and is periodic over a row so wide that nothing wraps round.
"""

import math
from typing import Any

import scipy.fft
import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from ...core.modes import is_free_to_read
from ...core.tensors import Map, power, widened
from ..geometry import Scanner
from ..nufft import toeplitz
from ..nufft.sums import FourierSums

# In single precision about the model's distance from the exact one; in double fit for gradcheck.
_TOLERANCES = {torch.float32: 1e-3, torch.float64: 1e-10}
# In pixels: the tip of a corner may miss the detector by this much, and still counts as seen.
_TIP = 1.0
# The last products for each set of angles that is still alive.
_kept: Any = WeakIdKeyDictionary()


def _reach(scanner: Scanner, size: int) -> float:
    """Of the image's corners from the axis, in detectors."""
    return math.hypot(*(size / 2 + abs(each) for each in scanner.axis)) / scanner.spacing


def unseen(scanner: Scanner, size: int, detectors: int) -> tuple[int, int]:
    """How many more detectors each end of the row would need to see the whole image."""
    reach = _reach(scanner, size) - _TIP / scanner.spacing - detectors / 2
    return max(math.ceil(reach - scanner.offset), 0), max(math.ceil(reach + scanner.offset), 0)


def period_of(scanner: Scanner, size: int, detectors: int) -> int:
    if not any(unseen(scanner, size, detectors)):
        return detectors
    least = math.ceil(_reach(scanner, size) + detectors / 2 + abs(scanner.offset)) + 2
    # A real FFT is much quicker with some factors of two.
    return 4 * scipy.fft.next_fast_len(math.ceil(max(least, detectors) / 4), True)


class Slices:
    """The products for real values of one dtype. ``degrees`` and ``offset`` may want a gradient."""

    def __init__(
        self,
        degrees: Tensor,
        offset: Tensor,
        spacing: float,
        axis: tuple[float, float],
        sizes: tuple[int, int, int],
        dtype: torch.dtype,
    ) -> None:
        """``sizes`` are the image's side, the number of detectors and the period."""
        size, self.detectors, self.period = sizes
        self.sums = FourierSums((size, size), _TOLERANCES[dtype])
        turns = widened(degrees, degrees.device).deg2rad()[:, None]
        # Without the highest mode of an even period, which a real row cannot shift.
        modes = torch.arange((self.period + 1) // 2, device=degrees.device).to(turns.dtype)
        rates = modes * (math.tau / (self.period * spacing))
        right, up = rates * turns.cos(), rates * turns.sin()
        self.k = torch.stack([-up, right], 2).flatten(0, 1).to(dtype)
        half, first = size // 2 - (size - 1) / 2, (1 - self.detectors) / 2 - offset.to(turns.dtype)
        phases = rates * first * spacing + up * (half + axis[1])
        phases = ((phases - right * (half - axis[0])) % math.tau).to(dtype)
        pixel = (right.to(dtype) / math.tau).sinc() * (up.to(dtype) / math.tau).sinc()
        gain = pixel * (size / spacing)
        self.factors = torch.complex(gain * phases.cos(), gain * phases.sin())
        # Each mode but the first stands for its mirror image too.
        self.counts = (1 + (modes > 0).to(dtype)) / self.period
        self.returning = self.factors.conj() * self.counts

    def forward(self, images: Tensor) -> Tensor:
        lines = self.sums(images.to(self.factors.dtype), self.k, False)
        modes = lines.unflatten(-1, self.factors.shape) * self.factors
        return torch.fft.irfft(modes, self.period)[..., : self.detectors].contiguous()

    def adjoint(self, data: Tensor) -> Tensor:
        modes = torch.fft.rfft(data, self.period)[..., : len(self.counts)]
        lines = (modes * self.returning).flatten(-2)
        return self.sums(lines, self.k, True).real.contiguous()

    def normal(self, squares: Tensor | None) -> Map:
        """AᴴA where the detectors fill the period. ``squares`` weigh whole views."""
        weights = power(self.factors) * self.counts * (1 if squares is None else squares)
        kernel = toeplitz.real_kernel(self.sums, self.k, weights.flatten(-2), self.factors.dtype)
        return toeplitz.real_convolution(kernel, self.sums.shape)


def slices_for(degrees: Tensor, offset: Tensor, *others: Any) -> Slices:
    """With the arguments of ``Slices``. They take half as long to set up as a product takes."""
    if not is_free_to_read(degrees) or (
        torch.is_grad_enabled() and (degrees.requires_grad or offset.requires_grad)
    ):
        return Slices(degrees, offset, *others)
    wanted = degrees.tolist(), offset.item(), others, torch.is_inference_mode_enabled()
    if (kept := _kept.get(degrees)) is None or kept[0] != wanted:
        _kept[degrees] = kept = wanted, Slices(degrees, offset, *others)
    return kept[1]
