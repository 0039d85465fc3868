"""The scanner of the Helsinki Tomography Challenge 2022, its files, and phantoms like its discs."""

from pathlib import Path

import numpy as np
import scipy.io
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

import torch_randkrylov as rk

# In mm: from the source to the axis and to the detector, and the detector's width.
_TO_AXIS, _TO_DETECTOR, _WIDTH = 410.66, 553.74, 112.0
_FIELD = _WIDTH * _TO_AXIS / _TO_DETECTOR
# Acrylic's attenuation per mm in this beam, roughly. Images are in this unit.
_ACRYLIC = 0.033
SIZE = 80
ANGLES = np.arange(0, 61, 2.0)


def scanner(angles: np.ndarray = ANGLES, size: int = SIZE) -> rk.LinearOperator:
    pixel = _FIELD / size
    return rk.RayTracing.fan_beam(
        size,
        angles,
        size,
        source_distance=_TO_AXIS / pixel,
        detector_distance=(_TO_DETECTOR - _TO_AXIS) / pixel,
        spacing=_TO_DETECTOR / _TO_AXIS,
    )


def read(path: Path) -> tuple[np.ndarray, Tensor]:
    """The angles, and the sinogram in pixels of acrylic, binned to ``SIZE`` detectors."""
    scan = scipy.io.loadmat(path, simplify_cells=True)["CtDataLimited"]
    sinogram = torch.from_numpy(scan["sinogram"]).float().unflatten(1, (SIZE, -1)).mean(2)
    return scan["parameters"]["angles"], sinogram / (_ACRYLIC * _FIELD / SIZE)


def _uniform(low: float, high: float, *shape: int) -> Tensor:
    return low + (high - low) * torch.rand(*shape, 1, 1)


class Phantoms:
    """Discs with elliptical holes. Their data comes from a finer grid, with beam hardening."""

    def __init__(self) -> None:
        self.scanner = scanner(size=2 * SIZE)
        axis = torch.linspace(-1, 1, 2 * SIZE)
        self.plane = torch.complex(axis[None], axis[:, None])

    def _discs(self, count: int, holes: int = 10) -> Tensor:
        def points(low: float, high: float, *shape: int) -> Tensor:
            return torch.polar(_uniform(low**2, high**2, *shape).sqrt(), _uniform(0, 6.28, *shape))

        plane = self.plane - points(0, 0.06, count)
        turned = (plane - points(0, 0.62, holes, count)) * points(1, 1, holes, count)
        along, across = (
            part / _uniform(0.05, 0.25, holes, count) for part in (turned.real, turned.imag)
        )
        is_hole = (along.hypot(across) < 1).any(0) & (plane.abs() < 0.76)
        is_disc = plane.abs() < _uniform(0.8, 0.88, count)
        return (is_disc & ~is_hole) * _uniform(0.85, 1.15, count)

    def batch(self, count: int) -> tuple[Tensor, Tensor]:
        """Images and their sinograms."""
        fine = self._discs(count)
        lengths = avg_pool2d(self.scanner(fine), (1, 2)) / 2
        hardened = lengths * (1 + _uniform(0, 0.3, count) * (0.7 - lengths / (0.85 * SIZE)))
        return avg_pool2d(fine, 2), hardened + _uniform(0, 0.6, count) + 0.2 * torch.randn_like(
            lengths
        )
