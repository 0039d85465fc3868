"""Which of an array's axes has the angles, which the rows and which the detectors."""

import numpy as np
import scipy.ndimage

from ..files.checks import FileError, note
from ..files.sources import Source
from ..files.stacks import ANGLE_COLUMNS, PROJECTIONS, SINOGRAMS, Order, Stack
from ..values import LAYOUTS

_AXES = ("rows", "angles", "detectors")
# Rows or frames from which a whole scan is judged.
_FRAMES = 8
# Rows and detectors are swapped if the one profile changes so many times as much as the other,
# and by this share of its size.
_CLEARLY, _VISIBLY = 3, 0.03


def _order(layout: str) -> Order:
    axes = LAYOUTS.get(layout, layout).split(",")
    rows, angles, detectors = map((axes if "rows" in axes else ["rows", *axes]).index, _AXES)
    return rows, angles, detectors


def name_of(order: Order) -> str:
    return ",".join(_AXES[order.index(axis)] for axis in range(3))


def swapped(order: Order) -> Order:
    return order[2], order[1], order[0]


def spread_over(count: int, wanted: int = _FRAMES) -> list[int]:
    return sorted({int((i + 0.5) * count / wanted) for i in range(wanted)})


def unevenness(sums: np.ndarray) -> float:
    return float(sums.std() / (np.abs(sums).mean() + 1e-300))


def _change(profiles: np.ndarray) -> float:
    """By how much ``(angles, places)`` differ in more than level, scale and noise."""
    profiles = scipy.ndimage.gaussian_filter1d(profiles - profiles.mean(1, keepdims=True), 0.5)
    usual = profiles.mean(0) / (np.linalg.norm(profiles.mean(0)) + 1e-300)
    rest = profiles - np.outer(profiles @ usual, usual)
    return float(np.sqrt(max((rest[:, 2:] * rest[:, :-2]).mean(), 0)))


def lies_on_its_side(frames: np.ndarray) -> bool:
    """As the object turns, its mass moves along the detectors, and stays within each row."""
    if min(frames.shape[::2]) < 16 or frames.shape[1] < 3:
        return False
    by_row, by_detector = _change(frames.mean(2, float).T), _change(frames.mean(0, float))
    return by_row > max(_CLEARLY * by_detector, _VISIBLY * frames.std(dtype=float))


def _has_angle_columns(sinogram: np.ndarray, angles: int | None, source: Source) -> bool:
    rows, columns = sinogram.shape
    if angles is not None and rows != columns:
        return angles == columns
    # Every projection sees the same total, while detectors see very different ones.
    by_row, by_column = (unevenness(np.nansum(sinogram.real, axis, float)) for axis in (1, 0))
    if max(by_row, by_column) < 2 * min(by_row, by_column):
        raise FileError(
            f"{source}: cannot tell whether its rows or its columns are the angles; "
            'pass `layout="angle-rows"` or angle-columns, or `stack=True` if each file is one '
            "projection"
        )
    return by_column < by_row


def sinogram_order(data: Stack, layout: str | None, angles: int | None, source: Source) -> Order:
    if layout:
        return ANGLE_COLUMNS if _order(layout)[1] > _order(layout)[2] else SINOGRAMS
    if not _has_angle_columns(data.read(0, [0])[0], angles, source):
        return SINOGRAMS
    note(
        f"{source}: read as transposed, one column per angle; if it is from scikit-image, add "
        '`layout="skimage"` to align it'
    )
    return ANGLE_COLUMNS


def stack_order(data: Stack, layout: str | None, angles: int | None, source: Source) -> Order:
    if layout:
        return _order(layout)
    shape = data.stored_shape
    fitting = [each for each in (PROJECTIONS, SINOGRAMS, ANGLE_COLUMNS) if shape[each[1]] == angles]
    if (order := (*fitting, PROJECTIONS)[0]) == ANGLE_COLUMNS:
        frames = data.ordered(order).frames(spread_over(shape[2]))
        order = swapped(order) if lies_on_its_side(np.nan_to_num(frames.real)) else order
    if fitting != [PROJECTIONS]:
        note(
            f'{source}: read its shape {shape} as `layout="{name_of(order)}"`; name another order '
            "if that is wrong"
        )
    return order
