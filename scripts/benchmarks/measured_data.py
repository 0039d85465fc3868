"""Measured data sets and their scores. They are not part of the project."""

import csv
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy.io
import scipy.ndimage
import torch
from torch import Tensor

import torch_randkrylov as rk

FOLDER = Path(__file__).resolve().parents[3] / "shared" / "measured"
_MARGIN = 20
_CALIBRATION = 24


@dataclass(frozen=True)
class Shaken:
    """One of Levin's photographs; ``arguments`` hand its file to the command as it is."""

    photograph: np.ndarray
    psf: np.ndarray
    truth: np.ndarray
    arguments: list[str]

    def error(self, image: np.ndarray) -> float:
        """The root mean square, away from the border; the peak is 1."""
        return float(
            np.sqrt(np.mean((image - self.truth)[_MARGIN:-_MARGIN, _MARGIN:-_MARGIN] ** 2))
        )


def camera_shake() -> Iterator[Shaken]:
    for row in csv.DictReader((FOLDER / "levin" / "shifts.csv").read_text().splitlines()):
        path = str(FOLDER / "levin" / row["file"])
        content = scipy.io.loadmat(path)
        truth = scipy.ndimage.shift(content["x"], (float(row["rows"]), float(row["columns"])))
        arguments = [path, "--data-var", "y", "--psf", path, "--psf-var", "f", "--flip-psf"]
        yield Shaken(content["y"], np.flip(content["f"]), truth, arguments)


def galaxy_files() -> tuple[Path, Path]:
    """The Hubble image and its PSF."""
    return next(FOLDER.glob("hubble/*noise.fits")), next(FOLDER.glob("hubble/*.psf.fits"))


def sky_and_knots(image: np.ndarray) -> np.ndarray:
    """The sky's standard deviation, and how far three bright knots rise above their surround."""
    crop = image[191:351, 191:351].astype(float)
    rises = [
        crop[i - 2 : i + 3, j - 2 : j + 3].max() - np.median(crop[i - 8 : i + 9, j - 8 : j + 9])
        for i, j in ((56, 101), (81, 78), (104, 102))
    ]
    return np.array([crop[5:30, 5:30].std(), np.mean(rises)])


class Coils(rk.LinearOperator):
    """Each coil's k-space, zero where it was not sampled."""

    def __init__(self, maps: Tensor, mask: Tensor) -> None:
        super().__init__(maps.shape[1:], maps.shape)
        self.register_buffer("maps", maps)
        self.register_buffer("mask", mask)

    def forward(self, x: Tensor) -> Tensor:
        return self.mask * torch.fft.fft2(self.maps * x[..., None, :, :], norm="ortho")

    def adjoint(self, y: Tensor) -> Tensor:
        return (self.maps.conj() * torch.fft.ifft2(self.mask * y, norm="ortho")).sum(-3)


def held_out_mri(seed: int, air: float) -> tuple[Coils, Coils, Tensor]:
    """The operators of the kept and of the held-out samples, and all data with a peak of 1.

    The coil maps are zero where the calibration image is under ``air`` times its peak.
    """
    data = np.load(FOLDER / "mri" / "cartesian_ksp.npy")
    centre = tuple(slice((n - _CALIBRATION) // 2, (n + _CALIBRATION) // 2) for n in data.shape[1:])
    window, is_sampled = np.zeros(data.shape[1:], np.float32), (data != 0).any(0)
    window[centre] = np.outer(np.hanning(_CALIBRATION), np.hanning(_CALIBRATION))
    is_held = is_sampled & (np.random.default_rng(seed).random(window.shape) < 0.1)
    is_held[centre] = False
    samples, taper, kept, held = (
        torch.from_numpy(np.fft.ifftshift(each, (-2, -1)))
        for each in (data / np.abs(data).max(), window, is_sampled & ~is_held, is_held)
    )
    images = torch.fft.ifft2(samples * taper)
    size = torch.linalg.vector_norm(images, dim=0)
    maps = images / size * (size > air * size.max())
    return Coils(maps, kept), Coils(maps, held), samples
