"""Measured data sets and their scores. They are not part of the project."""

import csv
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy.io
import scipy.ndimage
import torch
from skimage.registration import phase_cross_correlation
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

    def aligned_error(self, image: np.ndarray) -> float:
        """A PSF that was found leaves the image's position open."""
        fade = np.outer(*map(np.hanning, image.shape))
        pair = ((each - each.mean()) * fade for each in (self.truth, image))
        shift = phase_cross_correlation(*pair, upsample_factor=20, normalization=None)[0]
        return self.error(scipy.ndimage.shift(image, shift, mode="nearest"))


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


def held_out_mri(seed: int, **calibration: float) -> tuple[rk.MRI, rk.MRI, Tensor]:
    """The operators of the kept and of the held-out samples, and all data with a peak of 1."""
    data = np.load(FOLDER / "mri" / "cartesian_ksp.npy")
    centre = tuple(slice((n - _CALIBRATION) // 2, (n + _CALIBRATION) // 2) for n in data.shape[1:])
    is_sampled, samples = (data != 0).any(0), torch.from_numpy(data / np.abs(data).max())
    is_held = is_sampled & (np.random.default_rng(seed).random(is_sampled.shape) < 0.1)
    is_held[centre] = False
    maps = rk.estimate_coil_maps(samples, **calibration)
    return rk.MRI(is_sampled & ~is_held, maps), rk.MRI(is_held, maps), samples


def spiral() -> tuple[Tensor, Tensor, Tensor]:
    """The trajectory, the first echo and the file's density weights, with the 16 arms in front."""
    file = scipy.io.loadmat(FOLDER / "spiral" / "resphantom2.mat")
    k, data, weights = (torch.from_numpy(file[name].T.copy()) for name in ("ks", "d1", "wt"))
    return (2 * torch.pi * torch.view_as_real(k)).float(), data.cfloat(), weights.float()
