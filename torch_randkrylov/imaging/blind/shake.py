"""A PSF of any shape, from coarse to fine.

At each scale two solves take turns. One finds an image of few, sharp edges under the present PSF,
and the other the PSF that turns those edges into the photograph's (Cho and Lee; Xu, Zheng and Jia).
"""

import math

import numpy as np
import scipy.ndimage
import torch
import torch.nn.functional as F
from torch import Tensor

from ...core.tensors import MEDIAN_OF_NORMAL, Map
from ...objective.penalties.base import Penalty, PenaltyChoice
from ...objective.penalties.total_variation import Isotropic
from ...operators.base import LinearOperator, PreparedOperator
from ...operators.blur import Blur
from ...operators.differences import Gradient
from ...operators.spectra.transforms import fast_length
from ...solver.solve import solve

# The PSF starts with so many pixels, and each scale is finer than the last by the ratio.
_FIRST_SIDE, _RATIO = 5, math.sqrt(2)
# Each scale sees a window of at most this side. A PSF beyond the second is only enlarged further.
_WINDOW, _FINEST_SIDE = 384, 71
_TURNS, _IMAGE_STEPS, _PSF_STEPS = 8, 12, 10
# The exponent on the gradient's length. Near 0 it counts edges, and so prefers sharp ones.
_P = 0.3
# For a picture of this standard deviation: λ² of the image at the last turn, the factor by which it
# is greater at each coarser scale, and its limit. Noise σ keeps it above a multiple of σ^(2 − p).
_CONTRAST, _LAST_WEIGHT, _PER_SCALE, _MOST_WEIGHT, _PER_NOISE = 0.2, 5e-4, 1.93, 0.05, 4.0
# λ² of the PSF, per pixel of the picture.
_PSF_WEIGHT = 5e-6
# Of the PSF's peak, and of its light: what is fainter, or a smaller island, is noise.
_FAINT, _ISLAND = 0.05, 0.02
# No real edge is as sharp as these, so the PSF comes out too soft, by about twice this variance.
_THINNING = 0.12


class _FewEdges(PenaltyChoice):
    def on_images_of(self, A: LinearOperator) -> Penalty:
        return Isotropic(Gradient(A.in_shape, 2), _P)


class _OfPSF(PreparedOperator):
    """PSF ↦ its convolutions with ``planes``, where it lies wholly inside them."""

    def __init__(self, planes: Tensor, side: int) -> None:
        super().__init__((side, side), (len(planes), *(n - side + 1 for n in planes.shape[1:])))
        self.grid = tuple(map(fast_length, planes.shape[1:]))
        self.spectra = torch.fft.rfft2(planes, self.grid)

    def has_complex_values(self) -> bool:
        return False

    def _prepare(self, dtype: torch.dtype) -> tuple[Map, Map]:
        skipped, (_, height, width) = self.in_shape[0] - 1, self.out_shape

        def forward(psf: Tensor) -> Tensor:
            spectra = self.spectra * torch.fft.rfft2(psf, self.grid)[..., None, :, :]
            return torch.fft.irfft2(spectra, self.grid)[..., skipped:, skipped:][
                ..., :height, :width
            ]

        def adjoint(y: Tensor) -> Tensor:
            spectra = torch.fft.rfft2(F.pad(y, (skipped, 0, skipped, 0)), self.grid)
            whole = torch.fft.irfft2((spectra * self.spectra.conj()).sum(-3), self.grid)
            return whole[..., : skipped + 1, : skipped + 1]

        return forward, adjoint


def _differences(x: Tensor) -> Tensor:
    return Gradient(x.shape, 2)(x)[:, :-1, :-1]


def _pruned(psf: np.ndarray) -> np.ndarray:
    touching = np.ones((3, 3))
    islands, count = scipy.ndimage.label(psf > _FAINT * psf.max(), touching)
    light = np.append(0, scipy.ndimage.sum(psf, islands, range(1, count + 1)))
    psf = psf * scipy.ndimage.binary_dilation((light >= _ISLAND * light.sum())[islands], touching)
    return psf / psf.sum()


def _regridded(psf: np.ndarray, zoom: float, most: float = math.inf) -> np.ndarray:
    """Enlarged about its centre of mass, in a square with room to grow if ``most`` limits that."""
    centre = np.array(scipy.ndimage.center_of_mass(psf))
    centre = centre.round() if zoom == 1 else centre
    reach = zoom * np.abs(np.argwhere(psf) - centre).max()
    half = math.ceil(reach if most == math.inf else min(1.3 * reach + 3, (most - 1) / 2))
    points = (np.indices((2 * half + 1,) * 2) - half) / zoom + centre[:, None, None]
    psf = scipy.ndimage.map_coordinates(
        psf, points, order=1 if zoom == 1 else 3, mode="grid-constant"
    )
    return psf.clip(0) / psf.clip(0).sum()


def _window(image: Tensor, scale: float) -> Tensor:
    """The picture at this scale, or its part with the most edges; a photograph's blur is often
    not quite the same everywhere, so the middle counts for more."""
    if scale < 1:
        image = F.interpolate(image[None, None], None, scale, "bilinear", antialias=True)[0, 0]
    sides = [min(n, _WINDOW) for n in image.shape]
    if sides == list(image.shape):
        return image
    stride = 16
    edges = _differences(F.avg_pool2d(image[None], 4)[0]).norm(dim=0)
    edges = F.avg_pool2d(edges[None], [n // 4 - 1 for n in sides], stride // 4)[0].cpu().numpy()
    middle = (np.array(edges.shape)[:, None, None] - 1) / 2
    offsets = (np.indices(edges.shape) - middle) * stride / max(image.shape)
    best = np.unravel_index((edges * (1 - 2 * (offsets**2).sum(0))).argmax(), edges.shape)
    return image[stride * best[0] :, stride * best[1] :][: sides[0], : sides[1]]


def _least_weight(image: Tensor) -> float:
    """By the noise, which is read off the finest diagonal detail."""
    noise = float(image.diff(dim=0).diff(dim=1).abs().median()) / (2 * MEDIAN_OF_NORMAL)
    return _PER_NOISE * noise ** (2 - _P)


def _sharp_edges(image: Tensor, psf: Tensor, weight: float) -> Tensor:
    scene = tuple(n + k - 1 for n, k in zip(image.shape, psf.shape, strict=True))
    A, lam, penalty = Blur(psf, scene, "valid"), math.sqrt(weight), _FewEdges()
    x = solve(A, image, lam=lam, penalty=penalty, max_iter=_IMAGE_STEPS, tol=0, precondition=True).x
    return _differences(x)


def _refined(image: Tensor, psf: np.ndarray, weights: np.ndarray) -> np.ndarray:
    edges, lam = _differences(image), math.sqrt(_PSF_WEIGHT * image.numel())
    for weight in weights.clip(_least_weight(image)):
        start = torch.from_numpy(psf).to(image)
        A = _OfPSF(_sharp_edges(image, start, weight), len(psf))
        found = solve(A, edges, lam=lam, nonnegative=True, x0=start, max_iter=_PSF_STEPS, tol=0).x
        if (values := found.cpu().numpy()).any():
            psf = _pruned(values)
    return psf


def _coarse_to_fine(image: Tensor, largest: float) -> np.ndarray:
    psf, turns = np.ones((1, 1)), np.linspace(1, 0, _TURNS + 1)[1:]
    for level in range(round(math.log(largest / _FIRST_SIDE, _RATIO)), -1, -1):
        if len(psf) > _FINEST_SIDE:
            return _regridded(psf, _RATIO ** (level + 1))
        weights = (_LAST_WEIGHT * _PER_SCALE ** (level + turns)).clip(max=_MOST_WEIGHT)
        psf = _regridded(psf, _RATIO if len(psf) > 1 else 1, largest / _RATIO**level)
        psf = _refined(_window(image, _RATIO**-level), psf, weights)
    return psf


@torch.no_grad()
def free_form_psf(image: Tensor, largest: float) -> np.ndarray:
    """For a grey image that is not blank: a PSF of about ``largest`` pixels across or less.

    It finds one in any image, so the caller must judge it.
    """
    psf = _coarse_to_fine((image - image.mean()) * (_CONTRAST / image.std()), largest)
    return _regridded((psf - _THINNING * scipy.ndimage.laplace(psf, mode="constant")).clip(0), 1)
