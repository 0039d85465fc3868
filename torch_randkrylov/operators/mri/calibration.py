"""Coil sensitivities from the fully sampled centre of k-space."""

import numpy as np
import torch
from torch import Tensor

from ...core.checks import as_count, require_complex_layout, require_finite_constant
from ...core.tensors import Array, as_tensor, safe_divisor, working_dtype

# A narrower centre leaves a Hann window next to nothing.
_NARROWEST = 4


def _centre(length: int, width: int) -> slice:
    start = length // 2 - width // 2
    return slice(start, start + width)


def _sampled_widths(is_sampled: np.ndarray, most: int) -> list[int]:
    """Of the largest box about the centre with no gap. All axes grow in turn."""
    shape, widths = is_sampled.shape, [1] * is_sampled.ndim
    for _ in range(most - 1):
        for axis, length in enumerate(shape):
            wider = [*widths[:axis], min(widths[axis] + 1, length), *widths[axis + 1 :]]
            if is_sampled[tuple(map(_centre, shape, wider))].all():
                widths = wider
    if any(w < min(_NARROWEST, n, most) for w, n in zip(widths, shape, strict=True)):
        raise ValueError(
            f"the fully sampled centre of kspace is only {' × '.join(map(str, widths))}, too small "
            "for coil maps; its centre must be at size // 2, as after torch.fft.fftshift"
        )
    return widths


def _window(is_sampled: np.ndarray, most: int) -> np.ndarray:
    window = np.ones(())
    for length, width in zip(is_sampled.shape, _sampled_widths(is_sampled, most), strict=True):
        # Even about the centre, so that it gives the maps no phase ramp.
        offsets, reach = np.arange(length) - length // 2, (width + 1) // 2
        taper = np.cos(np.pi / 2 * offsets / reach) ** 2 * (np.abs(offsets) < reach)
        window = window[..., None] * taper
    return window


def estimate_coil_maps(
    kspace: Array, *, ndim: int = 2, size: int = 24, threshold: float = 0.05
) -> Tensor:
    """Each coil's image from the centre of k-space, over the root sum of squares of all of them.

    Args:
        kspace: ``(*batch, coils, *image)``, centred, and zero where it was not sampled.
        ndim: how many dimensions the image has.
        size: the widest centre to use, under a Hann window. Each sample's is narrowed until it
            has no gap.
        threshold: where the image is below this share of its peak, it is taken for air and the
            maps are zero. A reconstruction then equals its prior there; 0 keeps everything.

    Returns:
        Maps of the same shape for ``MRI``, whose squares sum to 1 over the coils outside the air.

    >>> maps = estimate_coil_maps(torch.randn(8, 32, 32, dtype=torch.complex64), threshold=0)
    >>> torch.allclose(maps.abs().square().sum(0), torch.ones(32, 32))
    True
    """
    data, size = as_tensor(kspace, "kspace"), as_count(size, "size", _NARROWEST)
    require_complex_layout(data, "kspace")
    require_finite_constant(data, "kspace")
    if data.ndim <= as_count(ndim, "ndim"):
        raise ValueError(f"kspace has shape {tuple(data.shape)}, but needs an axis for the coils")
    if not 0 <= threshold < 1:
        raise ValueError(f"threshold must be a share of the peak in [0, 1), not {threshold!r}")
    data, dims = data.to(working_dtype(data.dtype, True)), tuple(range(-ndim, 0))
    is_sampled = (data != 0).any(-ndim - 1, keepdim=True).cpu().numpy()
    windows = np.stack(
        [_window(each, size) for each in is_sampled.reshape(-1, *data.shape[-ndim:])]
    )
    centre = data * torch.from_numpy(windows).view(is_sampled.shape).to(data.real.dtype).to(
        data.device
    )
    centre = centre / centre.detach().abs().amax((-ndim - 1, *dims), keepdim=True)
    images = torch.fft.fftshift(torch.fft.ifftn(torch.fft.ifftshift(centre, dims), dim=dims), dims)
    total = torch.linalg.vector_norm(images, dim=-ndim - 1, keepdim=True)
    return images * (total > threshold * total.amax(dims, keepdim=True)) / safe_divisor(total)
