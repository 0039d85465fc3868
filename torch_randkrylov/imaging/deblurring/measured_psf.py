"""From a PSF as it was saved to one that can be convolved with. Each change gets a note."""

import numpy as np
import scipy.interpolate
import scipy.ndimage as ndi

from ...operators.psf import covariance
from ..files.checks import FileError, note
from ..files.sources import Source
from ..files.units import Sampling

_UNDO = "`psf_as_is=True` turns this off"
# Below this side there is no room for a background, or to tell where the centre belongs.
_SMALLEST_FRAME = 7
# A background matters once it makes up this share of the sum, or its noise of the norm.
_WORTH_REMOVING = 0.02
# In deviations of the smoothed background: where light begins, and what a patch of it must reach.
_EDGE, _PATCH = 3, 6
_FAINTEST_PATCH = 0.02
# A spot is this much like its own mirror image, and at most this much longer than wide.
_SYMMETRY, _ELONGATION = 0.7, 2.0
_OFF_CENTRE = 0.75
# Shares of the light that may be cut off: for speed, and to fit into the image.
_NEGLIGIBLE, _BEARABLE = 1e-3, 0.1
# Wings level off into a sky if that has this share of the outermost ring's light. Another star has
# so many times the light that is usual at its radius.
_SKY, _OTHER_STAR = 0.55, 4
# Two pixel sizes count as the same within the first ratio, and beyond the second one is wrong.
_SAME_SIZE, _ABSURD = 1.02, 32


def _border(shape: tuple[int, ...]) -> np.ndarray:
    """The outermost pixels, along the axes that are long enough to have an inside."""
    mask = np.ones(shape, bool)
    mask[tuple(slice(1, -1) if n >= _SMALLEST_FRAME else slice(None) for n in shape)] = False
    return mask


def _deviation(values: np.ndarray) -> float:
    """The standard deviation, from percentiles so that outliers do not count."""
    low, high = np.percentile(values, [15.87, 84.13])
    return float(high - low) / 2


def _is_in_fft_order(psf: np.ndarray) -> bool:
    light = (psf - np.median(psf) - 3 * _deviation(psf)).clip(0)
    if min(psf.shape[-2:]) < _SMALLEST_FRAME or not light.flat[0] > 0:
        return False
    shifted, border = np.fft.fftshift(light), _border(psf.shape)
    is_tighter = np.trace(covariance(shifted)) <= np.trace(covariance(light)) / 4
    return bool(is_tighter and shifted[border].sum() < light[border].sum() / 5)


def _flat_background(psf: np.ndarray) -> tuple[float, float] | None:
    """Its level and noise, if it fills most of the frame. The wings of a PSF fall off instead."""
    if min(psf.shape[-2:]) < _SMALLEST_FRAME:
        return None
    rim = psf[_border(psf.shape)]
    level, spread = float(np.median(rim)), _deviation(rim)
    grain = _deviation(np.diff(psf[..., [0, -1], :], 2)) / np.sqrt(6)
    is_flat = spread <= max(2 * grain, 0.1 * level)
    fills_frame = abs(np.median(psf) - level) <= max(0.1 * abs(level), 0.5 * grain)
    stands_out = psf.max() - level > max(10 * spread, 0.2 * level)
    shares = level * psf.size / (psf.sum() or 1), spread / np.sqrt(np.mean(psf**2))
    matters = np.abs(shares).max() > _WORTH_REMOVING
    return (level, spread) if is_flat and fills_frame and stands_out and matters else None


def _without_background(psf: np.ndarray, level: float, noise: float) -> tuple[np.ndarray, float]:
    """Zero wherever only noise is left, which over a large frame would outweigh the light."""
    if noise == 0:
        return psf - level, level
    smooth = ndi.gaussian_filter(psf - level, 1.0)
    faint = _deviation(smooth[smooth < np.quantile(smooth, 0.9)])
    patches, count = ndi.label(smooth >= min(_EDGE * faint, smooth.max()), np.ones((3,) * psf.ndim))
    numbers = np.arange(1, count + 1)
    light, peaks = (measure(smooth, patches, numbers) for measure in (ndi.sum_labels, ndi.maximum))
    main = np.argmax(peaks)
    is_real = (light > _FAINTEST_PATCH * light[main]) & (peaks > _PATCH * faint)
    # Other patches on the frame's edge are the camera's, or belong to another bead.
    is_real &= ~np.isin(numbers, patches[_border(psf.shape)])
    is_real[main] = True
    is_lit = np.isin(patches, numbers[is_real])
    level = level if is_lit.all() else float(psf[~is_lit].mean())
    return np.where(is_lit, psf - level, 0), level


def _centred_on(psf: np.ndarray, centre: np.ndarray) -> np.ndarray:
    excess = np.array(psf.shape) - 1 - 2 * centre
    return np.pad(psf, [(max(n, 0), max(-n, 0)) for n in excess])


def _spot_centre(psf: np.ndarray) -> np.ndarray | None:
    """Where the PSF is a single round spot. A streak's place is part of the blur it stands for."""
    core = (psf - psf.max() / 2).clip(0)
    if min(psf.shape[-2:]) < _SMALLEST_FRAME or not core.any():
        return None
    # A pixel itself has a variance of 1/12.
    narrow, wide = np.linalg.eigvalsh(covariance(psf * (psf > psf.max() / 5))[-2:, -2:]) + 1 / 12
    centre = np.array(ndi.center_of_mass(core))
    light = psf.clip(0)
    mirrored = ndi.affine_transform(light, -np.eye(psf.ndim), 2 * centre, order=1)
    is_symmetric = np.minimum(light, mirrored).sum() > _SYMMETRY * light.sum()
    return centre if is_symmetric and wide < _ELONGATION**2 * narrow else None


def _without_sky(psf: np.ndarray, centre: np.ndarray) -> tuple[np.ndarray, float] | None:
    """For a star whose wings reach the frame. They fall off as r⁻³ or faster, and a sky stays."""
    radii = np.hypot(*(np.indices(psf.shape) - centre[:, None, None]))
    rings = np.arange(int(min(psf.shape) / 3), int(0.9 * radii.max()) + 1)
    levels = np.asarray(ndi.median(psf, np.rint(radii).astype(int), rings))
    design = np.stack([np.ones(len(rings)), rings**-3.0], 1)
    sky = min(float(np.linalg.lstsq(design, levels, rcond=None)[0][0]), levels[-1])
    is_level = sky > _SKY * levels[-1] > 0 and psf.max() > 20 * levels[0]
    if not (is_level and sky * psf.size > _WORTH_REMOVING * psf.sum()):
        return None
    light = (psf - (sky := max(sky, float(np.quantile(psf[_border(psf.shape)], 0.25))))).clip(0)
    usual = np.interp(radii, rings, (levels - sky).clip(0))
    is_other = (radii > rings[0]) & (
        light > _OTHER_STAR * (usual + _deviation(psf[radii > rings[-2]]))
    )
    return np.where(is_other, usual, light), sky


def resampled(psf: np.ndarray, own: Sampling, wanted: Sampling, path: Source) -> np.ndarray:
    """To the image's pixels, along each axis for which both files state a size."""
    before, sizes = psf.shape, []
    for axis, ours, theirs in zip((-1, -2, -3)[: psf.ndim], own[::-1], wanted[::-1], strict=False):
        if not (ours and theirs) or (ours.unit == "arcsec") != (theirs.unit == "arcsec"):
            continue
        step = theirs.to(ours.unit) / ours.value
        stated = f"{ours.value:.4g} {ours.unit} to {theirs.value:.4g} {theirs.unit}"
        if max(step, 1 / step) > _ABSURD:
            note(f"{path}: not resampled from {stated}, which is too far; check both files")
        elif max(step, 1 / step) > _SAME_SIZE:
            # Each new pixel gets the light that falls into it.
            edges = np.arange((count := psf.shape[axis]) + 1) - count // 2 - 0.5
            total = np.insert(psf.cumsum(axis), 0, 0, axis)
            reach = np.ceil(-edges[0] / step - 0.5)
            new = (step * np.arange(-reach - 0.5, reach + 1)).clip(edges[0], edges[-1])
            psf = np.diff(scipy.interpolate.PchipInterpolator(edges, total, axis)(new), axis=axis)
            sizes.append(f"{stated} along {'zyx'[axis]}")
    if sizes:
        note(f"{path}: resampled the PSF from {before} to {psf.shape}: {', '.join(sizes)}; {_UNDO}")
    return psf


def corrected(psf: np.ndarray, path: Source) -> np.ndarray:
    if _is_in_fft_order(psf):
        psf = np.fft.fftshift(psf)
        note(f"{path}: the PSF is in FFT order, so its corners were moved to the centre; {_UNDO}")
    if background := _flat_background(psf):
        psf, level = _without_background(psf, *background)
        note(f"{path}: took a background of {level:.4g} off the PSF; {_UNDO}")
    centre = _spot_centre(psf)
    is_star = not background and psf.ndim == 2 and min(psf.shape) > _SMALLEST_FRAME
    if is_star and centre is not None and (found := _without_sky(psf, centre)):
        psf = found[0]
        note(f"{path}: took a sky of {found[1]:.4g}, and any other star, off the PSF; {_UNDO}")
    if centre is not None and np.abs(off := centre - np.array(psf.shape) // 2).max() > _OFF_CENTRE:
        psf = _centred_on(psf, np.rint(centre).astype(int))
        pixels = ", ".join(f"{each:.1f}" for each in off.round(1) + 0.0)
        note(f"{path}: the PSF's peak was ({pixels}) pixels off centre, and was moved; {_UNDO}")
    return psf


def normalized(psf: np.ndarray, path: Source) -> np.ndarray:
    if psf.sum() <= 1e-6 * np.abs(psf).sum():
        raise FileError(f"{path}: the PSF sums to {psf.sum():.3g}, so it cannot be normalized")
    return psf / psf.sum()


def trimmed(psf: np.ndarray, share: float = 0.0) -> np.ndarray:
    """Without a border that holds this share of the light, as far as the centre stays in place."""
    allowed = share * np.abs(psf).sum() / psf.ndim
    for axis, size in enumerate(psf.shape):
        profile = np.abs(np.moveaxis(psf, axis, 0)).reshape(size, -1).sum(1)
        cut = int(((profile + profile[::-1]).cumsum()[: (size - 1) // 2] <= allowed).sum())
        psf = psf.take(range(cut, size - cut), axis)
    return psf


def fitted(psf: np.ndarray, image: tuple[int, ...], path: Source) -> np.ndarray:
    """A frame as large as the image is cut down to where the light is, if little is lost."""
    cut = whole = trimmed(psf)
    if any(2 * k > n for k, n in zip(whole.shape, image, strict=True)):
        cut = trimmed(whole, _NEGLIGIBLE)
    for axis, (size, most) in enumerate(zip(cut.shape, image, strict=True)):
        if size > most:
            cut = cut.take(np.arange(most) + size // 2 - most // 2, axis)
    lost = 1 - np.abs(cut).sum() / np.abs(whole).sum()
    if cut.shape == whole.shape or lost > _BEARABLE:
        return whole
    note(
        f"{path}: cut the PSF from {psf.shape} to {cut.shape}, which leaves out {lost:.2%} of its "
        f"light; {_UNDO}"
    )
    return normalized(cut, path)
