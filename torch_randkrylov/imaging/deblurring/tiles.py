"""How a picture is cut into overlapping tiles, and put together again."""

import itertools
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import scipy.fft

from ...core.tensors import Shape
from ...operators.spectra.transforms import fast_length

# A tile's edge counts as forgotten where the inverse filter has no more than this norm beyond.
_TAIL = 0.02
# By the number of dimensions: the side of the grid on which that is worked out.
_GRID = {2: 1024, 3: 160}
# Larger tiles cost more for each pixel, and pay only where the overlap is wide.
_USUAL_VALUES, _USUAL_OVERLAPS = 2048**2, 6
_FEWEST_OVERLAPS, _SHRINKING = 3, 0.9
# Neighbours are blended over at most this many pixels.
_FEATHER = 32


def reach_of(psf: np.ndarray, lam: float, image: Shape) -> Shape:
    """Along each axis, how far the data's influence on the minimizer goes at this λ."""
    grid = [min(n, max(_GRID[psf.ndim], 4 * k)) for n, k in zip(image, psf.shape, strict=True)]
    grid = list(map(fast_length, grid))
    gain = np.abs(psf).sum()
    squares = np.abs(scipy.fft.rfftn((psf / gain).astype(np.float32), grid)) ** 2
    energy = scipy.fft.irfftn(np.sqrt(squares) / (squares + (lam / gain) ** 2), grid) ** 2
    reach = []
    for axis, n in enumerate(grid):
        along = np.moveaxis(energy, axis, 0)[: n // 2 + 1].reshape(n // 2 + 1, -1).sum(1)
        reach.append(int(np.sum(along[::-1].cumsum() > _TAIL**2)))
    return tuple(reach)


class Span(NamedTuple):
    """Along one axis: what a tile solves for, and what it gives to the picture.

    ``fading`` pixels at the start of ``kept`` are shared with the tile before.
    """

    solved: range
    kept: range
    fading: int

    @property
    def inside(self) -> slice:
        return slice(self.kept.start - self.solved.start, self.kept.stop - self.solved.start)

    @property
    def own(self) -> slice:
        """Of the tile, what no other one counts."""
        return slice(self.inside.start + self.fading, self.inside.stop)


def _spans(length: int, side: int, overlap: int, margin: int, wraps: bool) -> list[Span]:
    if side >= length:
        return [Span(range(length), range(length), 0)]
    whole = length + 2 * overlap * wraps
    count = math.ceil((whole - 2 * overlap) / (side - 2 * overlap))
    side = math.ceil((whole - 2 * overlap) / count) + 2 * overlap
    side = min(fast_length(side + margin) - margin, whole)
    starts = (np.linspace(0, whole - side, count).round().astype(int) - overlap * wraps).tolist()
    half = min(_FEATHER, overlap // 2) // 2
    seams = [(a + side + b) // 2 for a, b in itertools.pairwise(starts)]
    firsts, ends = [0, *(seam - half for seam in seams)], [*(seam + half for seam in seams), length]
    return [
        Span(range(start, start + side), range(first, end), 2 * half * (first > 0))
        for start, first, end in zip(starts, firsts, ends, strict=True)
    ]


def tiles_of(
    image: Shape, overlap: Shape, margins: Shape, planes: int, most_values: float, wraps: bool
) -> list[tuple[Span, ...]]:
    """All of one shape, in reading order. They exceed ``most_values`` only if the overlap must.

    With its ``margins`` a tile fills a transform's grid: closing a wider gap can cost more than all
    the rest.
    """
    sides, overlaps = np.array(image, float), np.array(overlap)
    usual = max(_USUAL_VALUES / planes, np.minimum(sides, _USUAL_OVERLAPS * overlaps).prod())
    while sides.prod() > min(usual, most_values / planes):
        if (spans := sides / overlaps).max() * _SHRINKING < _FEWEST_OVERLAPS:
            break
        sides[spans.argmax()] *= _SHRINKING
    axes = zip(image, np.ceil(sides).astype(int).tolist(), overlap, margins, strict=True)
    return list(itertools.product(*(_spans(*each, wraps) for each in axes)))


def last_axes(slices: Iterable[slice]) -> Any:
    return ..., *slices


def paste(picture: np.ndarray, tile: np.ndarray, spans: tuple[Span, ...]) -> None:
    """Blend ``tile``, which this overwrites, into what the tiles before it have left."""
    new = tile[last_axes(span.inside for span in spans)]
    old = picture[last_axes(slice(span.kept.start, span.kept.stop) for span in spans)]
    for dim, span in enumerate(spans, -len(spans)):
        shared = last_axes([slice(span.fading), *[slice(None)] * (-1 - dim)])
        ramp = ((np.arange(span.fading) + 0.5) / max(span.fading, 1)).reshape(-1, *[1] * (-1 - dim))
        new[shared] += (1 - ramp) * (old[shared] - new[shared])
    old[...] = new
