"""The same products in PyTorch alone, for any device. They add to their output."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .walks import (
    ACROSS,
    BITS,
    COURSE,
    FIRST,
    LAST,
    MARGIN,
    ONE,
    REVERSED,
    SHARE,
    SHARE_GAIN,
    SLOPE,
    STEEP,
)

LANES = tuple(range(1, 17))
# Values gathered at once; the scratch memory is about twenty times that.
_CHUNK = 1 << 21


class _Pieces(NamedTuple):
    """``(rays, slabs, 2)``: the pixel, and the ends of the piece as shares of its slab."""

    places: Tensor
    starts: Tensor
    ends: Tensor
    # Of the ray over one slab.
    stretch: Tensor


def _pieces(walks: Tensor, side: int, dtype: torch.dtype) -> _Pieces:
    column = walks[..., None].unbind(1)
    steps = torch.arange(side, device=walks.device)
    position = column[ACROSS] + column[SLOPE] * steps
    slope = column[SLOPE].to(dtype)
    first, last = (
        (column[end] - steps * ONE).to(dtype).div_(ONE).clamp_(0, 1) for end in (FIRST, LAST)
    )
    turn = (ONE - (position & (ONE - 1))).to(dtype).div_(slope).clamp_(first, last)
    slabs = torch.where(column[COURSE] & REVERSED != 0, side - 1 - steps, steps)
    slabs += (column[COURSE] & STEEP) * side
    places = (position >> BITS).clamp_(-MARGIN, side) + slabs * (side + 2 * MARGIN) + MARGIN
    pairs = (places, places + 1), (first, turn), (turn, last)
    stretch = (1 + (slope / ONE).square()).sqrt()
    places, starts, ends = (torch.stack(pair, 2) for pair in pairs)
    return _Pieces(places, starts, ends, stretch[..., None])


def _chunks(rays: int, values_per_ray: int) -> Iterator[slice]:
    step = max(1, _CHUNK // values_per_ray)
    return (slice(start, start + step) for start in range(0, rays, step))


def _transfer(flat: Tensor, places: Tensor, lengths: Tensor, data: Tensor, adjoint: bool) -> None:
    """``lengths`` is ``(rays, pieces, values of a ray or 1)``; ``places`` index ``flat``."""
    if adjoint:
        terms = lengths * data[:, None]
        flat.index_add_(0, places.flatten(), terms.view(places.numel(), *flat.shape[1:]))
    else:
        found = flat.index_select(0, places.flatten()).view(*lengths.shape[:2], -1)
        data += (lengths * found).sum(1)


def slices(walks: Tensor, planes: Tensor, data: Tensor, adjoint: bool) -> None:
    side, flat, walks = planes.shape[1], planes.flatten(0, 2), walks.flatten(0, 1)
    for own in _chunks(len(walks), 2 * side * data.shape[1]):
        pieces = _pieces(walks[own], side, data.dtype)
        lengths = ((pieces.ends - pieces.starts) * pieces.stretch).flatten(1)[..., None]
        _transfer(flat, pieces.places, lengths, data[own], adjoint)


def cone(
    walks: Tensor, planes: Tensor, data: Tensor, adjoint: bool, heights: Tensor, lift: float
) -> None:
    side, depth, flat = planes.shape[1], planes.shape[3], planes.flatten()
    walks, steps = walks.flatten(0, 1), torch.arange(side, device=walks.device)[:, None]
    for own in _chunks(len(walks), 2 * side * len(heights)):
        pieces = _pieces(walks[own], side, data.dtype)
        origin, gain = (walks[own, each, None, None] for each in (SHARE, SHARE_GAIN))
        share, gain = ((each.to(data.dtype) / ONE) for each in (origin + gain * steps, gain))
        enters, leaves = (
            (share + gain * end).flatten(1)[..., None] * heights
            for end in (pieces.starts, pieces.ends)
        )
        # Heights are counted from the middle, where a cone's rays are closest to level.
        bottom = torch.minimum(enters, leaves) + (depth % 2 / 2 + lift)
        cell, run = bottom.floor(), (pieces.ends - pieces.starts).flatten(1)[..., None]
        lower = torch.minimum((cell + 1 - bottom) / (gain * heights).abs(), run)
        voxels = (cell.long() + depth // 2).clamp_(0, depth - MARGIN)
        voxels += pieces.places.flatten(1)[..., None] * depth
        _transfer(flat, voxels, lower * pieces.stretch, data[own], adjoint)
        _transfer(flat, voxels + 1, (run - lower) * pieces.stretch, data[own], adjoint)
