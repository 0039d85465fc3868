"""The share of each reading in filtered back-projection, so that every line counts once."""

import math

import torch
from torch import Tensor

from ..geometry import Scanner

# Angles that are closer than this many degrees are one, measured several times.
_SAME = 1e-3
# A gap is a missing wedge if it is this many times as wide as any other.
_WEDGE = 3
# In degrees: a short scan fades in and out over its fan's angle, but no less than this.
_FADE = 20.0


def _neighbours(degrees: Tensor, period: float) -> tuple[Tensor, Tensor, Tensor]:
    """The gaps before and after each angle, and how often it was measured."""
    angles = degrees % period
    ring = torch.cat([angles + turn * period for turn in (-1, 0, 1)]).sort().values
    first, end = (torch.searchsorted(ring.detach(), angles.detach() + d) for d in (-_SAME, _SAME))
    return angles - ring[first - 1], ring[end] - angles, end - first


def _cells(degrees: Tensor, period: float) -> tuple[Tensor, Tensor]:
    """The degrees that each view stands for, and the width of the missing wedge or 0."""
    before, after, repeats = _neighbours(degrees, period)
    widest = after.max()
    second = torch.where(after < widest - 2 * _SAME, after, 0).max()
    is_alone = ((after >= widest - 2 * _SAME) / repeats).sum() < 1.5
    has_wedge = is_alone & (widest > _WEDGE * second) & (second > 0)
    # A view beside the wedge reaches as far into it as it does to its other side.
    limit = torch.where(has_wedge, second + _SAME, period)
    own = torch.where(before > limit, after, before) + torch.where(after > limit, before, after)
    return own / (2 * repeats), widest * has_wedge


def misses_a_wedge(scanner: Scanner) -> bool:
    """Are there directions from which no view was taken?"""
    degrees = torch.tensor(scanner.degrees, dtype=torch.float64, device="cpu")
    return bool(_cells(degrees, 180)[1] > 0)


def _rise(values: Tensor) -> Tensor:
    return (values.clamp(0, 1) * (math.pi / 2)).sin().square()


def _across(positions: Tensor) -> Tensor:
    """Over a full turn. An off-centre detector sees the lines on its longer side only once."""
    step = (positions[-1] - positions[0]) / max(len(positions) - 1, 1)
    left, right = step / 2 - positions[0], positions[-1] + step / 2
    shorter = left.minimum(right)
    width = (left - right).abs().minimum(shorter).clamp(min=1e-6)
    once = _rise((positions.abs() - shorter) / width + 1)
    return (1 + once * positions.sign() * (right - left).sign()) / 2


def _short_scan(degrees: Tensor, cells: Tensor, fan: Tensor) -> Tensor:
    """Parker's weights for any range, as Noo, Defrise, Clackdoyle and Kudo (2002) gave them."""
    first = _neighbours(degrees, 360)[0].argmax()[None]
    turned = (degrees - degrees[first] + cells[first] / 2) % 360
    span = (turned + cells / 2).max()
    fade = (2 * fan.abs().max()).clamp(min=_FADE).minimum(span / 2)

    def trust(angles: Tensor) -> Tensor:
        return _rise(angles / fade) * _rise((span - angles) / fade)

    own = trust(turned)[:, None]
    return own / (own + trust((turned[:, None] + 180 - 2 * fan) % 360)).clamp(min=1e-30)


def shares(scanner: Scanner, degrees: Tensor, positions: Tensor) -> Tensor:
    """``(angles, detectors)``, in radians. ``positions`` are the detectors' at the axis."""
    cells, wedge = _cells(degrees, 360)
    if scanner.is_parallel:
        partial = _cells(degrees, 180)[0][:, None]
    else:
        fan = (positions / scanner.source_distance).atan().rad2deg()
        partial = cells[:, None] * _short_scan(degrees, cells, fan)
    is_full_turn = wedge == 0
    if scanner.is_parallel:
        # A few views of a half turn leave a gap that is too narrow to pass for a wedge.
        is_full_turn = is_full_turn & (_neighbours(degrees, 360)[1].max() < 179)
    return torch.where(is_full_turn, cells[:, None] * _across(positions), partial).deg2rad()
