"""For a blur, both measures come from a transform, with no operator product."""

import functools
import math
from typing import Any

import numpy as np
import scipy.fft
import scipy.sparse
import torch
from torch import Tensor

from ....core.spaces import scale_of
from ....core.tensors import Shape, cast_like, power
from ....operators.spectra.patches import crops_of
from ....operators.spectra.transforms import Fourier, Transform
from ...preconditioners.model import BlurModel
from ...problem import Problem
from .choice import ParameterChoice, find
from .data import Sample
from .quadrature import Measure
from .spectral_noise import NoiseSpectrum

# Without an exact transform, the data must be this many pixels and PSFs long.
_SHORTEST, _FEWEST_PSFS = 32, 4
# The share of each side over which the data fades out, where its border would leak.
_FADE = 0.15
# Bins per unit of log σ; the first is narrow, for the background. Past the last, σ counts as 0.
_RESOLUTION, _FIRST_BIN, _BINS = 8, 0.1, 96
# Over ‖A‖. Smoothed noise keeps falling below the first σ, and passes for signal there. So a λ
# under the second is checked by a fit to which all of that is noise.
_COARSE, _DOUBTED = 0.008, 0.02
# Over ‖A‖. No steps can follow a smaller λ, and an exact filter would let any overlooked noise in.
# Under the second, a taper's leakage may have hidden smoothed noise altogether.
_LEAST_LAM, _LEAST_WITH_TAPER = 1.1e-3, 2e-3
_GCV_LAMS = np.geomspace(1e-5, 1, 60)[:, None]


def shows_spectrum(blur: BlurModel) -> bool:
    pairs = zip(blur.data, blur.kernel, strict=True)
    is_large = all(n >= max(_SHORTEST, _FEWEST_PSFS * k) for n, k in pairs)
    is_small = math.prod(blur.data) < _SHORTEST**2
    return blur.weights is None and not is_small and (is_large or bool(blur.exact_transform))


def _taper(length: int) -> np.ndarray:
    distance = np.minimum(np.arange(length), np.arange(length)[::-1]) + 0.5
    taper = np.sin(np.pi / 2 * np.minimum(distance / (_FADE * length), 1)) ** 2
    return taper / np.sqrt(np.mean(taper**2))


def _faded_squares(psf: np.ndarray, shape: Shape, is_complex: bool) -> np.ndarray:
    """|H|², with its zeros filled as far as the taper fills the data's."""
    overlaps = []
    for taper, k in zip(map(_taper, shape), psf.shape, strict=True):
        lags = np.abs(np.arange(1 - k, k))
        overlaps.append(np.array([taper[a:] @ taper[: len(taper) - a] for a in lags]) / len(taper))
    padded = [2 * k - 1 for k in psf.shape]
    lagged = scipy.fft.fftshift(scipy.fft.ifftn(np.abs(scipy.fft.fftn(psf, padded)) ** 2))
    lagged = torch.from_numpy(lagged * functools.reduce(np.multiply.outer, overlaps))
    return Fourier(shape, lagged if is_complex else lagged.real).response(lagged).real.numpy()


def _coarse(measure: Measure) -> Measure:
    values, shares = measure
    kept = int(np.sum(values > _COARSE * values[0]))
    return Measure(np.append(values[:kept], 0), np.append(shares[:kept], shares[kept:].sum()))


class _Gains:
    """The modes of crops of one shape, binned by the PSF's gain on them. All is on the host."""

    def __init__(
        self, psf: np.ndarray, shape: Shape, kind: type[Transform], is_exact: bool, is_complex: bool
    ) -> None:
        self.gain = float(np.abs(psf).sum()) or 1.0
        like = torch.from_numpy(np.zeros(0, complex if is_complex else float))
        transform = kind(shape, like)
        if is_exact:
            squares = power(transform.response(torch.from_numpy(psf / self.gain))).numpy()
        else:
            squares = _faded_squares(psf / self.gain, shape, is_complex)
        squares = squares.astype(np.float32).clip(1e-30)
        depth = 1 - _FIRST_BIN - _RESOLUTION / 2 * np.log(squares / squares.max())
        bins = depth.clip(max=_BINS).astype(np.int32).ravel()
        counts = np.broadcast_to(transform.multiplicities[-1], squares.shape).ravel()
        columns = np.arange(len(bins) + 1, dtype=np.int32)
        self.summing = scipy.sparse.csc_array((counts, bins, columns), (_BINS + 1, len(bins)))
        modes = self.binned(np.ones(squares.shape))
        self.occupied = np.append(np.flatnonzero(modes[:-1]), _BINS)
        values = self.gain * np.sqrt(self.binned(squares) / np.maximum(modes, 1))
        values[-1] = 0
        self.white = Measure(values[self.occupied], modes[self.occupied] / modes.sum())
        suits = NoiseSpectrum.suits(shape) and not is_complex and psf.any()
        self.noise = NoiseSpectrum(psf, shape) if suits else None

    def binned(self, values: np.ndarray) -> np.ndarray:
        return self.summing @ values.ravel()


# Keyed by the PSF's values, so it cannot go stale.
@functools.lru_cache(2)
def _gains_of(values: bytes, dtype: np.dtype, kernel: Shape, *others: Any) -> _Gains:
    return _Gains(np.frombuffer(values, dtype).reshape(kernel), *others)


class BlurSpectrum:
    """For crops of one shape. ``exact`` is the transform that fits their boundary, if any."""

    def __init__(self, psf: Tensor, shape: Shape, like: Tensor, exact: Transform | None) -> None:
        self.transform, self.tapers = exact or Fourier(shape, like), list[Tensor]()
        values = cast_like(psf.cpu(), torch.float64).resolve_conj().numpy()
        how = type(self.transform), exact is not None, like.is_complex()
        self.gains = _gains_of(values.tobytes(), values.dtype, values.shape, shape, *how)
        if exact is None:
            self.tapers = [self.transform.along(_taper(shape[d]), d) for d in self.transform.dims]

    def _modes(self, images: Tensor) -> Tensor:
        if self.tapers:
            level = images.mean(self.transform.dims, keepdim=True)
            images = functools.reduce(Tensor.mul_, self.tapers, images.sub_(level)).add_(level)
        return self.transform.modes(images)

    def _measure(self, misfits: Tensor, modes: Tensor | None) -> tuple[Measure, float]:
        """With the root mean square of ``misfits``."""
        scale = scale_of(misfits[None]).flatten()
        crops = (self._modes(each / scale) for each in misfits) if modes is None else [modes]
        planes = (plane for each in crops for plane in power(each))
        energy = functools.reduce(Tensor.add_, planes)
        energies = self.gains.binned(energy.cpu().numpy())[self.gains.occupied]
        total = energies.sum()
        measure = Measure(self.gains.white.values, energies / (total or 1))
        return measure, float(scale) * math.sqrt(total / misfits.numel())

    def choice(
        self,
        data: Tensor,
        misfits: Tensor | None,
        count: int,
        error: float,
        modes: Tensor | None = None,
    ) -> ParameterChoice:
        """For ``(crops, channels, *shape)`` out of ``count`` values; ``misfits`` is b − A prior.

        ``modes`` are those of its only crop over its scale, if they are at hand.
        """
        white, gain, spectrum = self.gains.white, self.gains.gain, self.gains.noise
        measure, size = self._measure(data if misfits is None else misfits, modes)
        if size == 0 or white.values[0] < 1e-12 * gain:
            return ParameterChoice()

        def gcv() -> float:
            lams = _GCV_LAMS * measure.values[0]
            left = lams**2 / (measure.values**2 + lams**2)
            return lams[np.argmin((left**2 @ measure.shares) / (left @ white.shares) ** 2), 0]

        noise = spectrum.of(data, misfits) if spectrum else None
        known = size * count**0.5, gcv, Sample(count, np.inf, noise), error
        found = find(measure, white, *known)
        if found.lam < _DOUBTED * gain:
            found = max(found, find(_coarse(measure), _coarse(white), *known))
        least, instead = (_LEAST_WITH_TAPER, _COARSE) if self.tapers else (_LEAST_LAM, _LEAST_LAM)
        return found if found.lam > least * gain else found._replace(lam=instead * gain)


def choices_of(problem: Problem, blur: BlurModel, operator_error: float) -> ParameterChoice:
    crops = crops_of(blur.data, blur.kernel)
    shape = tuple(each.stop - each.start for each in crops[0])

    def cropped(row: Tensor) -> Tensor:
        images = row.detach().view(-1, *blur.data)
        return (
            images[None] if len(crops) == 1 else torch.stack([images[:, *each] for each in crops])
        )

    @functools.lru_cache(1)
    def spectrum(row: int) -> BlurSpectrum:
        own = blur.of_sample(row)
        exact = own.exact_transform if len(crops) == 1 else None
        return BlurSpectrum(own.psf.reshape(blur.kernel), shape, blur.like, exact)

    found, whole = [], problem.whole_data
    modes: Any = [None] * len(problem.b)
    if len(crops) == 1 and blur.exact_transform is not None:
        modes = blur.data_modes(problem.b, keep=True)
        modes = modes.reshape(len(modes), -1, *modes.shape[-blur.dims :])
    for row, b in enumerate(problem.b):
        data, misfits = (cropped(b), None) if whole is None else (cropped(whole[row]), cropped(b))
        own = spectrum(row % len(blur.psf))
        found.append(own.choice(data, misfits, len(b), operator_error, modes[row]))
    return ParameterChoice(*torch.from_numpy(np.array(found)).T)
