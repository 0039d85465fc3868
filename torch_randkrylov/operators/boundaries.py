"""Extending an image beyond its border, and the adjoint of that."""

from collections.abc import Sequence
from types import EllipsisType

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core.modes import is_transformed
from ..core.tensors import Shape

BOUNDARIES = ("zero", "circular", "replicate", "reflect", "symmetric", "valid")


def source_of(position: Tensor, size: int, boundary: str) -> Tensor:
    """The pixel that ``boundary`` shows at each position, inside the image or not."""
    if boundary == "circular":
        return position % size
    if boundary == "replicate" or size == 1:
        return position.clamp(0, size - 1)
    period = 2 * size - (2 if boundary == "reflect" else 0)
    folded = position % period
    return torch.minimum(folded, 2 * size - (2 if boundary == "reflect" else 1) - folded)


def window(starts: Sequence[int], sizes: Sequence[int]) -> tuple[EllipsisType | slice, ...]:
    """The index of a box in the last dimensions."""
    return (..., *(slice(a, a + n) for a, n in zip(starts, sizes, strict=True)))


def placed(x: Tensor, starts: Sequence[int], shape: Shape) -> Tensor:
    """On a grid of zeros."""
    sides = list(zip(starts, x.shape[-len(shape) :], shape, strict=True))
    return F.pad(x, [width for a, n, whole in sides[::-1] for width in (a, whole - a - n)])


class Canvas:
    """Places an image on a larger grid, with margins that a boundary condition fills.

    Whatever lies beyond the margins is zero.
    """

    def __init__(
        self,
        image: Shape,
        before: Sequence[int],
        after: Sequence[int],
        shape: Shape,
        boundary: str,
        device: torch.device,
    ) -> None:
        self.image, self.before, self.shape = image, tuple(before), shape
        self.inside = window(before, image)
        self.margins: list[tuple[int, int, Tensor]] = []
        if boundary in ("zero", "valid"):
            return
        for dim, size, left, right in zip(range(-len(image), 0), image, before, after, strict=True):
            for start, width in ((-left, left), (size, right)):
                if width:
                    positions = torch.arange(start, start + width, device=device)
                    sources = source_of(positions, size, boundary) + left
                    self.margins.append((dim, start + left, sources))

    def extend(self, x: Tensor) -> Tensor:
        if self.shape == self.image:
            return x
        if is_transformed():
            return self._extended_anew(x)
        grid = x.new_empty(*x.shape[: -len(self.image)], *self.shape)
        for dim in range(-len(self.image), 0):
            end = self.before[dim] + self.image[dim]
            grid.narrow(dim, 0, self.before[dim]).zero_()
            grid.narrow(dim, end, self.shape[dim] - end).zero_()
        grid[self.inside] = x
        for dim, start, sources in self.margins:
            grid.narrow(dim, start, len(sources)).copy_(grid.index_select(dim, sources))
        return grid

    def _extended_anew(self, x: Tensor) -> Tensor:
        """``torch.func.linearize`` takes a tensor that is filled in place for a constant."""
        grid = placed(x, self.before, self.shape)
        for dim, start, sources in self.margins:
            margin = grid.index_select(dim, sources)
            grid = grid.slice_scatter(margin, grid.ndim + dim, start, start + len(sources))
        return grid

    def fold(self, grid: Tensor) -> Tensor:
        """The adjoint of ``extend``. It overwrites ``grid``."""
        add = Tensor.index_add if is_transformed() else Tensor.index_add_
        for dim, start, sources in reversed(self.margins):
            grid = add(grid, dim, sources, grid.narrow(dim, start, len(sources)).clone())
        return grid[self.inside]


def pad(x: Tensor, before: Sequence[int], after: Sequence[int], boundary: str) -> Tensor:
    image = tuple(x.shape[-len(before) :])
    shape = tuple(a + n + b for a, n, b in zip(before, image, after, strict=True))
    return Canvas(image, before, after, shape, boundary, x.device).extend(x)


def bridged(x: Tensor, shape: Shape) -> Tensor:
    """Extended to ``shape`` by ramps from its last pixels to its first: smooth on a circle."""
    for dim in range(-len(shape), 0):
        if width := shape[dim] - x.shape[dim]:
            steps = torch.arange(1, width + 1, device=x.device).view(-1, *[1] * (-1 - dim))
            first, last = x.narrow(dim, 0, 1), x.narrow(dim, -1, 1)
            x = torch.cat([x, last + (first - last) / (width + 1) * steps], dim)
    return x
