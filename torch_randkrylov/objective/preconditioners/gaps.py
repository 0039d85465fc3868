"""The inverse of a circulant matrix that has lost a band of rows and columns along each axis.

With an unknown boundary, AAᴴ + λ²I is such a part of a circulant C on a slightly larger grid. Its
inverse is C⁻¹(r + u), with u in the gap between the data and the grid's end, and such that the
result is zero there. For one axis's gap that is a small system for each frequency along the other
axes. Only the corners couple the gaps, so a sweep over the axes and back is nearly exact.
"""

import math

import numpy as np
import torch
from torch import Tensor

from ...core.tensors import Shape, widened
from ...operators.spectra.transforms import Transform
from .strips import Strip

# A gap is closed if its width³ is within this many times the axis's length, so that inverting its
# systems takes no longer than some tens of transforms; and if they take a few images' memory at
# most, or have few entries anyway.
_WORK, _MEMORY, _FEW = 600, 4, 1 << 22


class _Gap:
    def __init__(self, transform: Transform, dim: int, positions: np.ndarray) -> None:
        self.strip, self.lags = (Strip(transform, dim, positions - a) for a in (0, positions[0]))

    def factor(self, inverse: Tensor) -> None:
        column = widened(self.lags.read(inverse), inverse.device)
        column = column / math.sqrt(self.strip.transform.shape[self.strip.dim])
        diagonals = torch.cat([column[..., 1:].flip(-1).conj(), column], -1)
        lower, failed = torch.linalg.cholesky_ex(diagonals.unfold(-1, column.shape[-1], 1).flip(-1))
        unit = torch.eye(column.shape[-1], dtype=lower.dtype, device=lower.device)
        root = torch.linalg.solve_triangular(lower, unit, upper=False)
        # A system that rounding has made singular is left open.
        self.systems = torch.where(failed[..., None, None] > 0, 0, root.mH @ root).to(inverse.dtype)

    def excess(self, modes: Tensor) -> Tensor:
        """The modes of −u."""
        return self.strip.modes((self.systems * self.strip.read(modes)[..., None, :]).sum(-1))


class Gaps:
    """Around ``data`` pixels that begin at ``start``, on the grid of a Fourier transform."""

    def __init__(self, transform: Transform, data: Shape, start: Shape) -> None:
        self.dtype, self.gaps, self.are_all_closed = transform.dtype.to_complex(), [], True
        for dim, size, length, first in zip(
            transform.dims, transform.shape, data, start, strict=True
        ):
            width, systems = size - length, math.prod(transform.shape) // size
            fits = width**2 <= _MEMORY * size or systems * width**2 <= _FEW
            if not (fits and (width**3 <= _WORK * size or systems * width**3 <= _FEW)):
                self.are_all_closed = False
            elif width:
                self.gaps.append(_Gap(transform, dim, first + np.arange(length, size)))

    def factor(self, inverse: Tensor) -> None:
        """``inverse`` is the spectrum of C⁻¹."""
        self.inverse = inverse.to(self.dtype)
        for gap in self.gaps:
            gap.factor(self.inverse)

    def close(
        self, modes: Tensor, right: Tensor | None = None, share: float = 1.0, sweeps: int = 1
    ) -> Tensor:
        """From the modes of C⁻¹r to those of C⁻¹(r + ``share`` u), in place.

        u is added to ``right`` too. More ``sweeps`` are for the whole of u, and refine the corners.
        """
        for gap in self.gaps[:1] + (self.gaps[1:] + self.gaps[-2::-1]) * sweeps:
            # In a single sweep, all but the last gap come up twice.
            part = share if gap is self.gaps[-1] else 1 - math.sqrt(1 - share)
            excess = gap.excess(modes)
            modes.addcmul_(excess, self.inverse, value=-part)
            if right is not None:
                right.sub_(excess, alpha=part)
        return modes
