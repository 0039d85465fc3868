"""Notes on data that does not look like what the flags say it is."""

import argparse
from pathlib import Path

import numpy as np

from ...imaging.corrections.axis import looks_like_a_full_turn
from ...imaging.corrections.counts import look_like_counts
from ...imaging.corrections.truncation import is_truncated
from ...imaging.files.checks import FileError, note
from ...imaging.files.stacks import series_name
from .inputs import Input, unevenness
from .sinograms import Batch


def _unusable(given: Input) -> str:
    return "dead, zero or not finite" if given.scan.is_counts else "not finite"


def require_readings(given: Input, survey: Batch) -> None:
    if given.weights is None and survey.weights is not None and survey.weights.mean() < 0.1:
        advice = "; check the flat and dark fields, or pass --no-transmission"
        raise FileError(
            f"{given.source}: nearly all of its readings are {_unusable(given)}"
            + advice * given.scan.is_counts
        )


def note_gaps(given: Input, batch: Batch) -> None:
    if given.weights is None and batch.weights is not None:
        note(f"{given.source}: some of its readings are {_unusable(given)}, and get no weight")
        if not batch.weights.any((1, 2)).all():
            note(f"{given.source}: a whole row of the detector has no usable reading")


def _looks_like_a_projection(source: Path, image: np.ndarray, args: argparse.Namespace) -> bool:
    """A sinogram's rows differ as the object turns, but all have the same sum."""
    series = [path for path in args.inputs if series_name(path) == series_name(source)]
    if len(series) < 2 or args.layout:
        return False
    sums = image.sum(1)
    shapes = image / np.where(sums == 0, 1, sums)[:, None]
    keeps_its_sum = (args.geometry or "parallel") == "parallel" and not is_truncated(image[None])
    is_still = np.ptp(shapes, axis=0).sum() < 0.1
    return is_still or unevenness(sums) > (0.03 if keeps_its_sum else 0.15)


def is_misread(given: Input, values: np.ndarray, args: argparse.Namespace) -> bool:
    """Note why the data is not what it is taken for, if so. Other symptoms then mean nothing."""
    source, is_parallel = given.source, given.geometry == "parallel"
    is_projection = given.is_plain and _looks_like_a_projection(source, values[0], args)
    if is_projection:
        note(f"{source}: solved as a sinogram; if each file is one projection, add --stack")
    if args.transmission is None and not given.scan.is_counts and look_like_counts(values):
        note(
            f"{source}: looks like counts, brightest beside the object, but is solved as line "
            "integrals; add --transmission, with --flat and --dark if you have them"
        )
    elif given.scan.is_counts and np.quantile(values, 0.1) < -0.2 * np.abs(values).max():
        note(
            f"{source}: much of it is brighter than the open beam was taken to be; check that it "
            "holds counts, and give the right --flat"
        )
    elif given.angles_are_assumed and is_parallel and looks_like_a_full_turn(values):
        note(f"{source}: looks like a full turn, but 0:180 was assumed; pass --angles 0:360")
    else:
        return is_projection
    return True
