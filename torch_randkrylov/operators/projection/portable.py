"""The same products in PyTorch alone, for any device. They add to their output.

Launches decide the speed of such a device, so the operations are few and large.
"""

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
# Scratch values that are held at once: half a gigabyte in single precision.
_SCRATCH = 1 << 27


class _Pieces(NamedTuple):
    """``(rays, slabs)``: the first pixel met, and where the ray starts, leaves it and ends.

    The last three are shares of the slab.
    """

    places: Tensor
    start: Tensor
    turn: Tensor
    end: Tensor


def _stretch(walks: Tensor, dtype: torch.dtype) -> Tensor:
    """``(rays, 1)``: a ray's length in one slab."""
    return (1 + (walks[:, SLOPE, None].to(dtype) / ONE).square()).sqrt()


def _pieces(walks: Tensor, side: int, count: int, dtype: torch.dtype) -> Iterator[_Pieces]:
    """For ``count`` rays at a time."""
    column, pitch = walks[..., None].unbind(1), side + 2 * MARGIN
    steps = torch.arange(side, device=walks.device)
    fixed_steps, is_reversed = steps * ONE, column[COURSE] & REVERSED != 0
    origins = ((column[COURSE] & STEEP) * side + is_reversed * (side - 1)) * pitch + MARGIN
    strides = torch.where(is_reversed, -pitch, pitch)
    each_ray = *(column[i] for i in (ACROSS, SLOPE, FIRST, LAST)), origins, strides
    for across, slope, first, last, origin, stride in zip(
        *(each.split(count) for each in each_ray), strict=True
    ):
        start, end = ((at - fixed_steps).to(dtype).div_(ONE).clamp_(0, 1) for at in (first, last))
        places = torch.addcmul(across, slope, steps)
        turn = (places & (ONE - 1)).neg_().add_(ONE).to(dtype).div_(slope).clamp_(start, end)
        places.bitwise_right_shift_(BITS).clamp_(-MARGIN, side)
        yield _Pieces(places.add_(origin).addcmul_(stride, steps), start, turn, end)


def _transfer(
    flat: Tensor, places: Tensor, near: Tensor, far: Tensor, data: Tensor, adjoint: bool
) -> None:
    """``near`` and ``far`` are the lengths in ``flat`` at ``places`` and just after them.

    They are ``(rays, pieces, values of a ray or 1)``.
    """
    places, pairs = places.flatten(), ((flat, near), (flat[1:], far))
    if adjoint:
        for target, lengths in pairs:
            target.index_add_(0, places, (lengths * data[:, None]).view(-1, *flat.shape[1:]))
        return
    first, second = (each.index_select(0, places).view(*near.shape[:2], -1) for each, _ in pairs)
    data += first.mul_(near).addcmul_(second, far).sum(1)


def slices(walks: Tensor, planes: Tensor, data: Tensor, adjoint: bool) -> None:
    side, flat, walks = planes.shape[1], planes.flatten(0, 2), walks.flatten(0, 1)
    count = max(1, _SCRATCH // (side * (10 + 2 * data.shape[1])))
    stretch = _stretch(walks, data.dtype)
    values = data * stretch if adjoint else torch.zeros_like(data)
    for it, own in zip(_pieces(walks, side, count, data.dtype), values.split(count), strict=True):
        far = it.end.sub_(it.turn)
        _transfer(flat, it.places, it.turn.sub_(it.start)[..., None], far[..., None], own, adjoint)
    if not adjoint:
        data.addcmul_(values, stretch)


def cone(
    walks: Tensor, planes: Tensor, data: Tensor, adjoint: bool, heights: Tensor, lift: float
) -> None:
    side, depth, flat, walks = (
        planes.shape[1],
        planes.shape[3],
        planes.flatten(),
        walks.flatten(0, 1),
    )
    count = max(1, _SCRATCH // (side * (20 + 12 * len(heights))))
    stretch, steps = _stretch(walks, data.dtype), torch.arange(side, device=walks.device)
    values = data * stretch if adjoint else torch.zeros_like(data)
    each_ray = values, walks[:, SHARE, None], walks[:, SHARE_GAIN, None]
    # Heights are counted from the middle, where a cone's rays are closest to level.
    half, rises, sizes = heights.new_tensor(depth % 2 / 2 + lift), heights >= 0, heights.abs()
    for it, own, origin, gain in zip(
        _pieces(walks, side, count, data.dtype), *(e.split(count) for e in each_ray), strict=True
    ):
        share = torch.addcmul(origin, gain, steps).to(data.dtype).div_(ONE).repeat(1, 2)[..., None]
        gain = gain.to(data.dtype).div_(ONE)[..., None]
        start, end = (torch.cat(pair, 1)[..., None] for pair in (it[1:3], it[2:]))
        enters, leaves = (torch.addcmul(share, gain, at) for at in (start, end))
        bottom = torch.where(rises, enters.minimum(leaves), enters.maximum(leaves))
        cell, run = bottom.mul_(heights).add_(half).floor(), end.sub_(start)
        lower = bottom.neg_().add_(cell + 1).div_(gain.abs_() * sizes).clamp_(max=run)
        voxels = cell.long().add_(depth // 2).clamp_(0, depth - MARGIN)
        voxels.add_(torch.cat([it.places, it.places + 1], 1)[..., None], alpha=depth)
        _transfer(flat, voxels, lower, cell.copy_(run).sub_(lower), own, adjoint)
    if not adjoint:
        data.addcmul_(values, stretch)
