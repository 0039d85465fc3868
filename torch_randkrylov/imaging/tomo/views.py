"""Sinograms with their scanner and grid, and the copies of them that are quicker to solve."""

import dataclasses
import functools
import math
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ...core.tensors import MEDIAN_OF_NORMAL
from ...operators.geometry import Scanner
from ...operators.projection.fourier import unseen

# Differences across the views and along the row, which leave little but white noise.
_HIGH_PASS = np.outer([1, -2, 1], [1, -4, 6, -4, 1]) / math.sqrt(6 * 70)
_ENOUGH_READINGS = 1 << 17
# The share of the detectors that count as the quietest. Simulated air may have no noise at all, so
# they count as at least the second share of the usual level.
_QUIETEST, _LEAST_SHARE = 0.02, 0.2
# A band holds nothing but noise while its power is under this multiple of the finest detail's.
_FLAT = 2.0
# The row ends in air if its last readings are under the first share of the peak, or else under the
# second of those this many detectors further in. No single one may exceed the last share.
_AIR, _FALLING, _INWARDS, _STRAY = 0.005, 0.4, 16, 0.08


@dataclasses.dataclass(frozen=True)
class Views:
    """``b`` is ``(slices, angles, detectors)``, with its gaps bridged."""

    scanner: Scanner
    side: int
    b: Tensor
    weights: Tensor | None = None
    prior: Tensor | None = None

    @property
    def options(self) -> dict[str, Any]:
        given = {"weights": self.weights, "prior": self.prior}
        return {name: value for name, value in given.items() if value is not None}

    @property
    def order(self) -> np.ndarray:
        return np.argsort(self.scanner.degrees, kind="stable")

    @functools.cached_property
    def _detail(self) -> Tensor:
        """The size of some weighted readings' finest detail. NaN where they have no weight."""
        (rows, columns), order = _HIGH_PASS.shape, torch.from_numpy(self.order).to(self.b.device)
        if self.b.shape[1] < rows or self.b.shape[2] < columns:
            return self.b.new_zeros(len(self.b), 1, 1)

        def patches(values: Tensor) -> Tensor:
            return values[:, order].unfold(1, rows, self._stride).unfold(2, columns, 1)

        detail = (patches(self.b) * torch.from_numpy(_HIGH_PASS).to(self.b)).sum((3, 4)).abs()
        if self.weights is None:
            return detail
        weights = patches(self.weights)[..., rows // 2, columns // 2]
        return torch.where(weights > 0, detail * weights, torch.nan)

    @property
    def _stride(self) -> int:
        return max(1, self.b[0].numel() // _ENOUGH_READINGS)

    def noise_level(self) -> Tensor:
        """Of each slice's weighted readings, were the noise white. Sharp texture counts too."""
        return self._detail.flatten(1).nanmedian(1).values.nan_to_num() / MEDIAN_OF_NORMAL

    def least_noise_level(self) -> Tensor:
        """The same for the quietest detectors, which see the least texture."""
        usual, levels = self.noise_level(), self._detail.nanmean(1) * math.sqrt(math.pi / 2)
        quietest = levels.nanquantile(_QUIETEST, 1).nan_to_num()
        return quietest.clamp(_LEAST_SHARE * usual, usual)

    def harmless_binning(self, least_side: int) -> int:
        """The greatest power of two by which the detectors can be binned, and lose only noise."""
        count, factor = self.b.shape[-1], 1
        if min(self.side, count) < 2 * least_side:
            return 1
        some = self.b[:, :: self._stride]
        window = torch.hann_window(count, dtype=some.dtype, device=some.device)
        powers = torch.fft.rfft(some / some.abs().max() * window).abs().square().mean(1).cpu()
        finest = powers[:, 3 * count // 8 :].mean(1)
        while min(self.side, count) >= 2 * factor * least_side:
            lost = powers[:, count // (4 * factor) : count // (2 * factor)].mean(1)
            if not (lost < _FLAT * finest).all():
                break
            factor *= 2
        return factor

    def binned(self, factor: int) -> "Views":
        """Pixels and detectors grow alike, and the image keeps its values."""
        if factor == 1:
            return self
        it, side = self.scanner, self.side // factor
        scanner = dataclasses.replace(
            it,
            offset=(it.offset + self.b.shape[-1] % factor / 2) / factor,
            axis=(it.axis[0] / factor, it.axis[1] / factor),
            source_distance=it.source_distance / factor,
            detector_distance=it.detector_distance / factor,
        )
        weights = None if self.weights is None else F.avg_pool1d(self.weights**2, factor).sqrt()
        prior = None if self.prior is None else F.adaptive_avg_pool2d(self.prior, side)
        return Views(scanner, side, F.avg_pool1d(self.b, factor) / factor, weights, prior)

    def ends_in_air(self) -> bool:
        if self.b.shape[-1] <= 4 * _INWARDS or self.prior is not None:
            return False
        ends, within = (self.b[..., [i, -1 - i]] for i in (0, _INWARDS))
        peak, noise = self.b.amax((1, 2))[:, None], self.noise_level()[:, None]
        usual = (_AIR * peak + noise / 4).maximum(_FALLING * within.mean(1))
        is_calm = ends.abs().amax(1) <= _STRAY * peak + 5 * noise
        return bool(((ends.mean(1).abs() <= usual) & is_calm).all())

    def widened(self) -> "Views":
        """With air beside the detector as far as the image's corners, AᴴA is a convolution."""
        before, after = unseen(self.scanner, self.side, self.b.shape[-1])
        scanner = dataclasses.replace(
            self.scanner, offset=self.scanner.offset + (before - after) / 2
        )
        return dataclasses.replace(self, scanner=scanner, b=F.pad(self.b, (before, after)))
