"""One basis of a Krylov process, with all that is known about it."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..core.spaces import Space
from ..core.stops import UNLIMITED, Stops
from ..core.tensors import Map, safe_divisor
from .basis import Basis
from .factors import cholesky_of
from .readings import Checksum, Gram, Lengths, Reading, SketchedGram, resized
from .sketches import Sketches


class Side:
    """Factors the products that come to it as Q C, with C upper triangular.

    Q is ``basis``, on the device; with no ``capacity`` that holds the last vector alone. C is
    ``coefficients``, on the host, and is complete after each read-back.
    """

    def __init__(
        self,
        space: Space,
        like: Tensor,
        capacity: int | None,
        draw_sketch: Callable[[], Map],
        stops: Stops,
    ) -> None:
        self.space, self._stops = space, stops
        self.basis = Basis(len(like), space.length, like, capacity or 1)
        self.is_stored = capacity is not None
        # Gets the leading entries of each vector, where those are needed of an unstored Q.
        self.heads: Basis | None = None
        self.sketches = Sketches(space, self.basis, draw_sketch)
        self.count = 0
        # For each sample, the vectors before its breakdown or its sketch's.
        self.unbroken = np.full(len(like), UNLIMITED)
        wide = torch.promote_types(like.dtype, torch.float64)
        self.coefficients = torch.zeros(len(like), 0, 0, dtype=wide, device="cpu")
        self._new_columns: list[Tensor] = []
        # Without a Gram matrix Q counts as orthonormal, and a cheap watch tells if that must end.
        self.gram: Gram | None = None
        self.sketched_gram: Gram | None = None
        self.watch: Checksum | Lengths | None = None

    @property
    def last(self) -> Tensor:
        return self.basis[self.basis.count - 1]

    @property
    def usable(self) -> np.ndarray:
        """For each sample, how many vectors count."""
        return np.minimum(self.unbroken, self._stops.ends + 1)

    def next_vector(self, content: Tensor | None = None) -> Tensor:
        """The memory in which to make the next vector; if Q is not stored, the last one's."""
        vector = self.basis.append() if self.is_stored or not self.count else self.last
        if content is not None:
            vector.view(content.shape).copy_(content)
        return vector

    def append(self, vector: Tensor, weights: Tensor, norm: Tensor) -> None:
        """Normalize the next vector, and make [weights; norm] the end of C's next column."""
        vector.mul_(safe_divisor(norm).reciprocal()[:, None])
        if self.heads is not None:
            self.heads.append().copy_(vector[:, : self.heads.length])
        self._new_columns.append(torch.cat([weights, norm[:, None]], 1))
        self.count += 1

    def truncate(self, count: int) -> None:
        self.count = self.basis.count = count
        self.coefficients = resized(self.coefficients, count)
        self.sketches.truncate(count)
        for gram in filter(None, (self.gram, self.sketched_gram)):
            gram.matrix = resized(gram.matrix, count)

    def watch_checksum(self) -> None:
        self.watch = Checksum(self.basis, self.space)

    def watch_lengths(self) -> None:
        self.watch = Lengths(self.basis, self.coefficients)

    def track_gram(self) -> None:
        self.watch, self.gram = None, self.gram or Gram(self.basis, self.coefficients)

    def track_sketched_gram(self) -> None:
        self.sketched_gram = SketchedGram(self.sketches, self.coefficients)

    def readings(self) -> list[Reading]:
        columns = self._new_columns
        found = [Reading(torch.cat(columns, 1), self._absorb_columns)] if columns else []
        for measure in (self.watch, self.gram, self.sketched_gram):
            found += measure.readings() if measure else ()
        return found

    def _absorb_columns(self, joined: Tensor) -> None:
        start = self.coefficients.shape[-1]
        self.coefficients = resized(self.coefficients, self.count)
        lengths = [column.shape[1] for column in self._new_columns]
        for j, column in enumerate(joined.split(lengths, 1), start):
            self.coefficients[:, j + 1 - column.shape[1] : j + 1, j] = column
        self._new_columns.clear()

    def true_lengths(self) -> Tensor | float:
        """Of the stored vectors."""
        if self.gram is not None:
            return self.gram.matrix.diagonal(dim1=1, dim2=2).real.sqrt()
        return self.watch.values if isinstance(self.watch, Lengths) else 1.0

    def triangle(self, gram: Gram | None) -> Tensor | None:
        """The Cholesky factor of one of this side's Gram matrices; None stands for I."""
        return None if gram is None else cholesky_of(gram.matrix, torch.from_numpy(self.usable))[0]

    def usable_coefficients(self) -> Tensor:
        """C without what lies beyond each sample's end."""
        usable = self.usable
        if (usable >= self.count).all():
            return self.coefficients
        index = torch.arange(self.count, device="cpu")
        limit = torch.from_numpy(usable)[:, None, None]
        is_inside = (index[:, None] < limit) & (index <= limit)
        return torch.where(is_inside, self.coefficients, 0).nan_to_num()

    def erase_unusable(self, start: int = 0) -> None:
        """What follows a breakdown is normalized rounding error, which may overflow."""
        usable = self.usable
        for sample in np.flatnonzero(usable < self.count):
            self.basis.erase(sample, max(start, int(usable[sample])))
