"""Products by kernels that walk on padded planes, as Numba's and PyTorch's do."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ...core.tensors import Shape
from .walks import MARGIN, ONE, STEEP, Beam


def _empty_planes(grid: Shape, depth: int, like: Tensor) -> Tensor:
    """``(2, slabs, cells, depth)``: one plane for flat rays, and one for steep ones."""
    return like.new_zeros(2, max(grid), max(grid) + 2 * MARGIN, depth)


def _as_planes(images: Tensor) -> Tensor:
    height, width, depth = images.shape
    planes, upright = _empty_planes((height, width), depth, images), images.flip(0)
    planes[0, :width, MARGIN : MARGIN + height] = upright.transpose(0, 1)
    planes[STEEP, :height, MARGIN : MARGIN + width] = upright
    return planes


def _from_planes(planes: Tensor, grid: Shape) -> Tensor:
    """The adjoint of ``_as_planes``."""
    height, width = grid
    flat = planes[0, :width, MARGIN : MARGIN + height].transpose(0, 1)
    return (planes[STEEP, :height, MARGIN : MARGIN + width] + flat).flip(0)


def _of_slices(kernels: Any, beam: Beam, rows: Tensor, adjoint: bool) -> Tensor:
    grid, found = beam.grid, []
    for group in rows.split(kernels.LANES[-1]):
        lanes = next(count for count in kernels.LANES if count >= len(group))
        innermost = F.pad(group.flatten(1).T, (0, lanes - len(group)))
        if adjoint:
            planes = _empty_planes(grid, lanes, rows)
            kernels.slices(beam.walks, planes, innermost.contiguous(), True)
            result = _from_planes(planes, grid).flatten(0, 1)
        else:
            result = rows.new_zeros(beam.rays, lanes)
            kernels.slices(beam.walks, _as_planes(innermost.view(*grid, lanes)), result, False)
        found.append(result.T[: len(group)])
    return torch.cat(found).contiguous()


def _of_cones(kernels: Any, beam: Beam, rows: Tensor, adjoint: bool) -> Tensor:
    """Each column of voxels is contiguous in the planes, padded, and runs from the bottom up."""
    heights, tilts = (each.to(rows.dtype) / ONE for each in beam.rows)
    (angles, columns), (depth, *grid), found = beam.walks.shape[:2], beam.grid, []
    for row in rows:
        if adjoint:
            planes = _empty_planes(tuple(grid), depth + 2 * MARGIN, rows)
            data = (row.view(angles, -1, columns) * tilts).mT.contiguous()
            kernels.cone(beam.walks, planes, data.flatten(0, 1), True, heights, beam.lift)
            upright = _from_planes(planes[..., MARGIN:-MARGIN], tuple(grid))
            found.append(upright.permute(2, 0, 1).flip(0).flatten())
        else:
            upright = row.view(beam.grid).flip(0).permute(1, 2, 0)
            planes = _as_planes(F.pad(upright, (MARGIN, MARGIN)))
            data = rows.new_zeros(angles, columns, len(heights))
            kernels.cone(beam.walks, planes, data.flatten(0, 1), False, heights, beam.lift)
            found.append((data.mT * tilts).flatten())
    return torch.stack(found)


def product(kernels: Any, beam: Beam, rows: Tensor, adjoint: bool) -> Tensor:
    """``kernels`` is the module ``cpu`` or ``portable``."""
    return (_of_cones if beam.rows else _of_slices)(kernels, beam, rows, adjoint)
