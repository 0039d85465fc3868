"""Launches the Triton kernels. Each is tried against PyTorch's operations before it is trusted."""

import contextlib
import functools
import importlib.util
import math
import warnings
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...core.tensors import Shape
from ..geometry import Scanner
from . import planes, portable
from .walks import ONE, Beam, beam_of_cone, walks_of

# Rays in a program, and the images or detector rows that share their walks.
_BLOCK, _LANES = 128, 4
_TOLERANCES = {torch.float32: 1e-4, torch.float64: 1e-10}


class _Binary(NamedTuple):
    """All that Triton compiles a kernel anew for."""

    is_cone: bool
    adjoint: bool
    lanes: int
    dtype: torch.dtype
    device: torch.device


_verdicts: dict[_Binary, bool] = {}


def _lanes(beam: Beam, rows: Tensor) -> int:
    return _LANES if beam.rows or len(rows) > 1 else 1


def launch(beam: Beam, rows: Tensor, adjoint: bool) -> Tensor:
    # Triton takes a while to import, and not every build of torch brings it.
    kernels: Any = importlib.import_module(".triton_kernels", __package__)
    rows, walks, lanes = rows.contiguous(), beam.walks.contiguous(), _lanes(beam, rows)
    count, height = len(rows), len(beam.rows[0]) if beam.rows else 1
    if adjoint:
        images, data = rows.new_zeros(count, math.prod(beam.grid)), rows
    else:
        images, data = rows, rows.new_empty(count, beam.rays * height)
    blocks, fixed = math.ceil(beam.rays / _BLOCK), (adjoint, _BLOCK, lanes)
    with torch.cuda.device(rows.device) if rows.is_cuda else contextlib.nullcontext():
        if beam.rows:
            tables = walks, *(each.contiguous() for each in beam.rows), round(beam.lift * ONE)
            sizes = beam.rays, walks.shape[1], height, *beam.grid
            programs = blocks * math.ceil(height / lanes) * count
            kernels.cone[(programs,)](images, data, *tables, *sizes, *fixed)
        else:
            programs = blocks * math.ceil(count / lanes)
            kernels.slices[(programs,)](images, data, walks, count, beam.rays, *beam.grid, *fixed)
    return images if adjoint else data


def _trial_beam(is_cone: bool, device: torch.device) -> tuple[Beam, Shape]:
    """A small one with rays in every octant, and its number of readings."""
    scanner = Scanner(tuple(range(0, 360, 18)), 1.3, 0.2, (0, 0), 14.0, 5.0, row_offset=0.3)
    if is_cone:
        beam = beam_of_cone((5, 7, 9), scanner, (6, 11))
    else:
        beam = Beam((7, 9), walks_of((7, 9), scanner.fan(9, 11)))
    moved = tuple(each.to(device) for each in beam.rows)
    return beam._replace(walks=beam.walks.to(device), rows=moved), (beam.rays, 6 if is_cone else 1)


def _fault_of(binary: _Binary) -> str | None:
    with torch.device("cpu"):
        beam, readings = _trial_beam(binary.is_cone, binary.device)
        length = math.prod(readings if binary.adjoint else beam.grid)
        # Not from torch's generator, which belongs to the caller.
        rows = torch.arange((2 * binary.lanes - 1) * length).sin().view(-1, length)
    rows = rows.to(binary.device, binary.dtype)
    wanted = planes.product(portable, beam, rows, binary.adjoint)
    try:
        error = float((launch(beam, rows, binary.adjoint) - wanted).norm() / wanted.norm())
    except Exception as failure:  # Whatever keeps a kernel from being built, the other path serves.
        return f"failed ({type(failure).__name__}: {failure})"
    return None if error <= _TOLERANCES[binary.dtype] else f"is off by {error:.1e} in a trial"


@functools.cache
def has_triton() -> bool:
    return importlib.util.find_spec("triton") is not None


def suits(beam: Beam, rows: Tensor, adjoint: bool) -> bool:
    # Atomic sums come in no fixed order.
    must_repeat = adjoint and torch.are_deterministic_algorithms_enabled()
    if must_repeat or rows.dtype not in _TOLERANCES or not has_triton():
        return False
    binary = _Binary(bool(beam.rows), adjoint, _lanes(beam, rows), rows.dtype, rows.device)
    if binary not in _verdicts:
        # The trial reads back, which a CUDA graph cannot hold.
        if rows.is_cuda and torch.cuda.is_current_stream_capturing():
            return False
        _verdicts[binary] = (fault := _fault_of(binary)) is None
        if fault:
            warnings.warn(
                f"the projector's Triton kernel {fault}, so PyTorch's slower operations are used",
                RuntimeWarning,
                stacklevel=2,
            )
    return _verdicts[binary]
