"""The PSF that the option stands for: a model, a file, or what is found in the image."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from torch import Tensor

from ...objective.rules.discrepancy import Discrepancy
from ...operators.psf import MODELS, gaussian_psf
from ..blind.estimate import estimate_psf
from ..files.arrays import Wanted
from ..files.checks import FileError, note
from ..files.images import read_psf
from ..files.sampling import sampling_of
from ..files.sources import InMemory, Source
from ..files.units import Sampling
from ..settings import PhotonSettings
from .measured_psf import corrected, fitted, normalized, resampled, trimmed

_FORMS = {"gaussian": "SIGMA[,SIGMA_Z]", "defocus": "RADIUS", "motion": "LENGTH,ANGLE"}
# A model of this size in pixels is no slip, however small the image is.
_ALWAYS_ALLOWED = 3
_VERDICTS = {
    "sharp": "it looks sharp already, so it is left as it is",
    "unknown": "it looks soft, but no Gaussian, defocus, motion or shake fits, so it is left as it "
    "is; give `psf` a measured PSF, or try sizes by eye",
}


# The PSF, or None if the image is to be left alone, and its name in the summary.
NamedPSF = tuple[np.ndarray | None, str]


@dataclass(kw_only=True)
class DeblurSettings(PhotonSettings):
    psf: str | InMemory
    psf_var: str | None = None
    psf_as_is: bool = False
    flip_psf: bool = False
    boundary: str | None = None
    linear_light: bool | None = None

    @property
    def outside(self) -> str:
        """The boundary that is used."""
        return self.boundary or ("symmetric" if self.needs_square_operator else "unknown")

    @property
    def rejects_outliers(self) -> bool:
        """By default, wherever a second solve with weights would be the same kind of solve."""
        if self.reject_outliers is not None:
            return self.reject_outliers
        return not (
            self.needs_square_operator or isinstance(self.lam, Discrepancy) or self.lam == 0
        )


def _modelled(kind: str, text: str, longest: int) -> np.ndarray:
    try:
        first, *rest = map(float, text.split(","))
    except ValueError:
        first, rest = math.nan, []
    if not first > 0 or len(rest) > (kind != "defocus") or not all(map(math.isfinite, rest)):
        raise ValueError(
            f'`psf="{kind}:{text}"` is not of the form {kind}:{_FORMS[kind]} with a size above 0'
        )
    if max([first, *rest] if kind == "gaussian" else [first]) > longest:
        raise ValueError(f"the PSF {kind}:{text} is larger than the image")
    if kind == "gaussian" and rest:
        return (gaussian_psf(rest[0], ndim=1)[:, None, None] * gaussian_psf(first)).numpy()
    return MODELS[kind](first, *rest).numpy()


def _cut_to(psf: np.ndarray, shape: tuple[int, ...], source: Source) -> np.ndarray:
    """A PSF's tails may pass a thin stack."""
    cuts = [max(0, -(-(k - n) // 2)) for k, n in zip(psf.shape, shape, strict=True)]
    if not any(cuts):
        return psf
    kept = psf[tuple(slice(cut, k - cut) for cut, k in zip(cuts, psf.shape, strict=True))]
    note(f"{source}: cut the PSF from {psf.shape} to {kept.shape} and lost {1 - kept.sum():.1%}")
    return kept / kept.sum()


class PSFSource:
    def __init__(self, settings: DeblurSettings) -> None:
        self.settings, given = settings, settings.psf
        self.kind, _, self.parameters = str(given).partition(":")
        self.path: Source | None = Path(given) if isinstance(given, str) else given
        if self.kind in _FORMS or given == "auto":
            self.path = None
        if settings.psf_var and not isinstance(self.path, Path):
            raise ValueError(f"`psf_var` needs a file after `psf`, not {given}")

    @property
    def is_3d(self) -> bool:
        is_deep_model = self.kind == "gaussian" and "," in self.parameters
        return self.measured.ndim == 3 if self.path else is_deep_model

    def load(self) -> None:
        settings, path = self.settings, self.path
        if path is None:
            return
        if isinstance(path, Path) and self.parameters and not path.exists():
            forms = ", ".join(f"{kind}:{form}" for kind, form in _FORMS.items())
            raise ValueError(f'`psf="{settings.psf}"` is neither a file nor one of auto, {forms}')
        psf = read_psf(path, Wanted(settings.psf_var, "psf", "`psf_var`", settings.decimal))
        psf = np.flip(psf) if settings.flip_psf else psf
        self.measured = normalized(psf if settings.psf_as_is else corrected(psf, path), path)
        self.sampling = sampling_of(path, settings.psf_var)

    def _found(self, image: Callable[[], Tensor], is_stack: bool, source: Source) -> NamedPSF:
        if is_stack:
            raise FileError(f'{source}: `psf="auto"` takes photographs; a stack needs a given PSF')
        estimate = estimate_psf(image())
        if estimate.psf is None:
            note(f"{source}: {_VERDICTS[estimate.kind]}")
            return None, estimate.kind
        psf = trimmed(estimate.psf.numpy())
        what = (
            f'`psf="{estimate}"`'
            if estimate.parameters
            else f"camera shake of {max(psf.shape)} pixels"
        )
        note(f"{source}: found {what}")
        return psf, str(estimate)

    def for_image(
        self,
        shape: tuple[int, ...],
        image: Callable[[], Tensor],
        is_stack: bool,
        source: Source,
        sampling: Sampling,
    ) -> NamedPSF:
        if self.settings.psf == "auto":
            return self._found(image, is_stack, source)
        longest = max(max(shape) // 2, _ALWAYS_ALLOWED)
        psf = self.measured if self.path else _modelled(self.kind, self.parameters, longest)
        if psf.ndim == 3 and not is_stack:
            raise FileError(f"{source}: the PSF is 3-D, {psf.shape}, but this is not a stack")
        shape = shape[-psf.ndim :]
        # With an unknown boundary the planes beyond the stack are solved for, and their light
        # reaches all of it.
        is_open = psf.ndim == 3 and self.path and self.settings.outside == "unknown"
        most = (2 * shape[0] - 1 if is_open else shape[0], *shape[1:])
        if self.path and not self.settings.psf_as_is:
            psf = fitted(resampled(psf, self.sampling, sampling, self.path), most, self.path)
        if self.path:
            most = (*most[:-2], *psf.shape[-2:])
        psf = _cut_to(trimmed(psf), most, source)
        if any(k > n for k, n in zip(psf.shape[-2:], shape[-2:], strict=True)):
            raise FileError(f"{source}: the PSF {psf.shape} is larger than the image {shape}")
        return psf, str(self.settings.psf)
