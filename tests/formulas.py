"""Dense matrices written from the formulas of the sampling operators, which autograd can follow."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.ndimage
import torch

import torch_randkrylov as rk
from tests.support import randn

SCIPY_MODES = {
    "symmetric": "reflect",
    "reflect": "mirror",
    "replicate": "nearest",
    "circular": "wrap",
    "zero": "constant",
}


def complex_randn(*shape, seed=0):
    return randn(*shape, seed=seed, dtype=torch.complex128)


def trajectory(count, dims, seed=0):
    return randn(count, dims, seed=seed).mul(0.8).tanh() * math.pi


def radial(spokes, size):
    radii = torch.linspace(-math.pi, math.pi, 2 * size + 1, dtype=torch.float64)[:-1]
    angles = torch.arange(spokes, dtype=torch.float64)[:, None] * math.pi / spokes
    return torch.stack([radii * angles.cos(), radii * angles.sin()], -1).reshape(-1, 2)


def pixels(shape):
    axes = [torch.arange(n, dtype=torch.float64) - n // 2 for n in shape]
    return torch.cartesian_prod(*axes).view(-1, len(shape))


def nufft_matrix(k, shape, maps=None):
    matrix = torch.exp(-1j * (k @ pixels(shape).T)) / math.sqrt(math.prod(shape))
    return matrix if maps is None else torch.cat([matrix * each.flatten() for each in maps])


def mri_matrix(mask, maps=None):
    shape = mask.shape if maps is None else maps.shape[1:]
    matrix = nufft_matrix(2 * math.pi * pixels(shape) / torch.tensor(shape), shape)
    matrix = mask.expand(shape).reshape(-1, 1) * matrix
    return matrix if maps is None else torch.cat([matrix * each.flatten() for each in maps])


@functools.cache
def _taps(kernel, factor, shape, boundary):
    """The matrix of each tap of a PSF."""
    images = np.eye(math.prod(shape)).reshape(-1, *shape)
    kept = (slice(None), *[slice(None, None, factor)] * len(shape))
    taps = np.eye(math.prod(kernel)).reshape(-1, 1, *kernel)
    blurred = [scipy.ndimage.convolve(images, t, mode=SCIPY_MODES[boundary])[kept] for t in taps]
    return torch.from_numpy(np.stack(blurred)).flatten(2).mT


def downsample_matrix(psf, factor, shape, boundary):
    return torch.tensordot(psf.flatten(), _taps(tuple(psf.shape), factor, shape, boundary), 1)


class Formula(NamedTuple):
    """An operator and its matrix, as functions of one tensor."""

    source: torch.Tensor
    make_operator: Callable
    make_matrix: Callable

    def operator(self, source=None):
        return self.make_operator(self.source if source is None else source)

    def matrix(self, source=None):
        return self.make_matrix(self.source if source is None else source)


def _downsampling(shape, boundary):
    given = {"factor": 2, "shape": shape, "boundary": boundary}
    psf = randn(3, 4).abs() / randn(3, 4).abs().sum()
    return Formula(
        psf, *(functools.partial(f, **given) for f in (rk.Downsample, downsample_matrix))
    )


_MASK, _MAPS = randn(6, 7) > -0.2, complex_randn(3, 6, 7) / 3
_GAINS = _MASK * (0.2 + randn(6, 7, seed=1).sigmoid())
FORMULAS = {
    "mri": Formula(_MAPS, lambda maps: rk.MRI(_MASK, maps), lambda maps: mri_matrix(_MASK, maps)),
    "one coil": Formula(_GAINS, rk.MRI, mri_matrix),
    "nufft": Formula(
        trajectory(30, 2),
        lambda k: rk.NUFFT(k, (6, 7), _MAPS[:2]),
        lambda k: nufft_matrix(k, (6, 7), _MAPS[:2]),
    ),
    "downsample": _downsampling((11, 10), "symmetric"),
    "circular downsample": _downsampling((12, 10), "circular"),
    "mask": Formula(_GAINS, rk.Mask, lambda mask: mask.flatten().diag()),
}
