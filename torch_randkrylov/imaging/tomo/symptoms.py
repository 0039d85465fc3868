"""Notes on data that does not look like what the options say it is."""

from pathlib import Path

import numpy as np

from ..corrections.axis import looks_like_a_full_turn
from ..corrections.counts import look_like_counts
from ..corrections.truncation import is_truncated
from ..files.checks import FileError, note
from ..files.folders import series_name
from .inputs import Scan
from .layout import lies_on_its_side, name_of, spread_over, swapped, unevenness
from .settings import ScanSettings
from .sinograms import Batch


def _unusable(scan: Scan) -> str:
    return "dead, starved or not finite" if scan.file.is_counts else "not finite"


def require_readings(scan: Scan, survey: Batch) -> None:
    if scan.weights is None and survey.unusable > 0.9:
        advice = "; check the flat and dark fields, or pass `transmission=False`"
        raise FileError(
            f"{scan.source}: nearly all of its readings are {_unusable(scan)}"
            + advice * scan.file.is_counts
        )


def note_gaps(scan: Scan, batch: Batch) -> None:
    if scan.weights is None and batch.weights is not None and batch.unusable:
        note(f"{scan.source}: some of its readings are {_unusable(scan)}, and get no weight")
        if not batch.weights.any((1, 2)).all():
            note(f"{scan.source}: a whole row of the detector has no usable reading")


def _looks_like_a_projection(scan: Scan, image: np.ndarray, settings: ScanSettings) -> bool:
    """A sinogram's rows differ as the object turns, but all have the same sum."""
    series = [p for p in scan.files if series_name(p) == series_name(Path(str(scan.source)))]
    if len(series) < 2 or settings.layout:
        return False
    sums = image.sum(1)
    shapes = image / np.where(sums == 0, 1, sums)[:, None]
    keeps_its_sum = (settings.geometry or "parallel") == "parallel" and not is_truncated(
        image[None]
    )
    is_still = np.ptp(shapes, axis=0).sum() < 0.1
    return is_still or unevenness(sums) > (0.03 if keeps_its_sum else 0.15)


def _is_sideways(scan: Scan, values: np.ndarray, settings: ScanSettings) -> bool:
    """Whole frames are read only if the rows do not keep their sums."""
    if settings.layout or max(map(unevenness, values.sum(2))) < 0.03:
        return False
    return lies_on_its_side(np.nan_to_num(scan.file.data.frames(spread_over(scan.shape[1])).real))


def is_misread(scan: Scan, values: np.ndarray, settings: ScanSettings) -> bool:
    """Note why the data is not what it is taken for, if so. Other symptoms then mean nothing."""
    source, is_parallel = scan.source, scan.geometry == "parallel"
    is_projection = scan.is_plain and _looks_like_a_projection(scan, values[0], settings)
    if is_projection:
        note(f"{source}: solved as a sinogram; if each file is one projection, add `stack=True`")
    if settings.transmission is None and not scan.file.is_counts and look_like_counts(values):
        note(
            f"{source}: looks like counts, brightest beside the object, but is solved as line "
            "integrals; add `transmission=True`, with `flat` and `dark` if you have them"
        )
    elif scan.file.is_counts and np.quantile(values, 0.1) < -0.2 * np.abs(values).max():
        note(
            f"{source}: much of it is brighter than the open beam was taken to be; check that it "
            "holds counts, and give the right `flat`"
        )
    elif scan.angles_are_assumed and is_parallel and looks_like_a_full_turn(values):
        note(f'{source}: looks like a full turn, but 0:180 was assumed; pass `angles="0:360"`')
    elif _is_sideways(scan, values, settings):
        note(
            f"{source}: its rotation axis seems to lie along the rows; pass "
            f'`layout="{name_of(swapped(scan.file.data.order))}"`'
        )
    else:
        return is_projection
    return True
