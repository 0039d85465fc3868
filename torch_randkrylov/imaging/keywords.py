"""The tasks' keywords, for editors and type checkers. ``settings`` has their defaults."""

import os
from collections.abc import Sequence
from typing import Literal, TypedDict

import numpy as np
import torch

from ..objective.penalties.base import PenaltyChoice
from ..objective.rules.base import Rule
from ..operators.projection.filtered import Filter

File = str | os.PathLike[str]
Data = File | np.ndarray | torch.Tensor


class InputOptions(TypedDict, total=False):
    weights: Data | None
    data_var: str | None
    decimal: Literal["point", "comma"] | None
    device: str | torch.device
    precision: Literal["single", "double"] | None


class OutlierOptions(TypedDict, total=False):
    reject_outliers: bool | None


class TaskOptions(OutlierOptions, total=False):
    lam: float | str | Rule
    penalty: str | PenaltyChoice | None
    nonnegative: bool
    operator_error: float | None
    method: str
    max_iter: int | None
    tol: float | None
    precondition: str | bool | None
    sketch: str
    sketch_size: float | str | None
    exact: bool
    seed: int
    max_memory: float
    output: File | None
    range: tuple[float, float] | None
    plot: File | None
    logdir: File | None
    progress: bool | None


class DeblurOptions(InputOptions, TaskOptions, total=False):
    boundary: str | None
    psf_var: str | None
    psf_as_is: bool
    flip_psf: bool
    linear_light: bool | None
    noise: Literal["gaussian", "poisson"]
    gain: float | None
    offset: float | None
    background: float | None


class ReadOptions(InputOptions, total=False):
    geometry: Literal["parallel", "fan", "cone", "rays"] | None
    angles: Data | Sequence[float] | None
    angles_var: str | None
    radians: bool
    layout: str | None
    stack: bool
    transmission: bool | None
    flat: Data | float | None
    flat_var: str | None
    dark: Data | float | None
    dark_var: str | None


class CorrectOptions(ReadOptions, OutlierOptions, total=False):
    remove_rings: bool | None
    align: bool | None
    slices: int | slice | str | None
    bin: int
    offset: float | Literal["auto"] | None
    size: int | None
    pad: int | Literal["auto"] | None
    pixel_size: float | str | None
    spacing: float | str | None
    source_distance: float | str | None
    detector_distance: float | str | None


class ScanOptions(CorrectOptions, TaskOptions, total=False):
    filter: Filter | None
    extent: Sequence[float] | None


class TravelTimeOptions(InputOptions, TaskOptions, total=False):
    size: int | None
    extent: Sequence[float] | None
