"""One basis of a Krylov process and the ways to orthogonalize a new vector against it."""

import functools
from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core.spaces import Space
from ..core.tensors import Map, nonzero
from .basis import Basis
from .sketched import SketchQR

# Readings that cover only this process's entries, and must be summed over all processes.
PARTIAL_READINGS = ("checksum", "gram")


def grown(matrix: Tensor, size: int) -> Tensor:
    """A batch of square matrices, cut or padded with zeros to ``size``."""
    extra = size - matrix.shape[-1]
    return F.pad(matrix, (0, extra, 0, extra))


class Side:
    """Factors the vectors pushed into it as Q C, with C upper triangular.

    ``push`` runs on the device and reads nothing back. ``readings`` gathers what a block of
    steps has produced, and ``absorb`` files the host's copy of it, in double precision.
    """

    def __init__(
        self, space: Space, like: Tensor, capacity: int | None, draw_sketch: Callable[[], Map]
    ) -> None:
        self.space, self.draw_sketch = space, draw_sketch
        self.basis = Basis(len(like), space.length, like, capacity or 1)
        self.is_stored = capacity is not None
        self.count = 0
        self.last = self.basis.like
        wide = torch.promote_types(like.dtype, torch.float64)
        self.coefficients = torch.zeros(len(like), 0, 0, dtype=wide, device="cpu")
        # None stands for the identity, here and in the sketched Gram matrix.
        self.gram: Tensor | None = None
        self.sketched_gram: Tensor | None = None
        self.sketches: Tensor | None = None
        self.checksum: Tensor | None = None
        self.drift: Tensor | None = None
        # Gives the next vector one exact pass; a basis that is not orthonormal needs the matrix.
        self.renew = False
        self.inverse_gram: Tensor | None = None
        self._sketch_qr: SketchQR | None = None
        self._columns: list[Tensor] = []

    @functools.cached_property
    def sketch(self) -> Map:
        return self.draw_sketch()

    def push(self, image: Tensor, method: str, along_last: Tensor | None) -> Tensor:
        """Orthogonalize ``image``, append it and return its norm.

        ``along_last`` is its component along the last vector, where a recurrence knows it.
        """
        previous = self.last
        vector = self.basis.append() if self.is_stored or not self.count else previous
        shaped = vector.view(image.shape)
        if along_last is None or method == "sketched":
            shaped.copy_(image)
            weights = vector[:, :0]
        else:
            factor = along_last.view(-1, *[1] * (image.ndim - 1))
            torch.addcmul(image, previous.view(image.shape), factor, value=-1, out=shaped)
            weights = along_last[:, None]
        if method == "sketched":
            weights, norm = self._sketched_pass(vector)
        else:
            if self.count and (method == "full" or self.renew):
                # Without the recurrence's head start, Gram-Schmidt needs a second pass.
                for _ in range(2 if along_last is None else 1):
                    weights = F.pad(weights, (self.count - weights.shape[1], 0))
                    weights = weights + self._full_pass(vector)
            self.renew = False
            norm = self.space.norm(vector)
        vector.mul_(nonzero(norm).reciprocal()[:, None])
        self._columns.append(torch.cat([weights, norm[:, None]], 1))
        self.last, self.count = vector, self.count + 1
        return norm

    def _full_pass(self, vector: Tensor) -> Tensor:
        weights = self.space.total(self.basis.dots(vector, stop=self.count))
        if self.inverse_gram is not None:
            weights, self.inverse_gram = (self.inverse_gram @ weights[..., None])[..., 0], None
        self.basis.add_to(vector, -weights)
        return weights

    def _sketched_pass(self, vector: Tensor) -> tuple[Tensor, Tensor]:
        # Finished vectors are sketched afresh, one step late so that one reduction serves both:
        # sketches that are updated by linearity drift away from their vectors.
        known = 0 if self._sketch_qr is None else self._sketch_qr.count
        parts = [self._sketch_of(block) for _, block in self.basis.blocks(known)]
        *finished, new = self.space.total(torch.cat(parts, 1)).unbind(1)
        self._sketch_qr = self._sketch_qr or SketchQR(new)
        for sketch in finished:
            self._sketch_qr.append(sketch)
        weights, norm = self._sketch_qr.project(new)
        self.basis.add_to(vector, -weights)
        return weights, norm

    def _sketch_of(self, block: Tensor) -> Tensor:
        rows = block.transpose(0, 1).flatten(0, 1)
        sketches = self.sketch(rows)
        if sketches.ndim != 2 or len(sketches) != len(rows):
            raise ValueError(
                f"a sketch must map (rows, n) to (rows, size), but turned {tuple(rows.shape)} "
                f"into {tuple(sketches.shape)}"
            )
        return sketches.to(rows.dtype).unflatten(0, (-1, len(block))).transpose(0, 1)

    def watch_drift(self) -> None:
        """Test orthonormality with one random combination s = Q ω, for which Qᴴs must be ω.

        That costs two passes over each vector, where the Gram matrix costs one per pair.
        """
        self.checksum = self.basis.like.new_zeros(self.basis.batch, self.space.length)

    def track_gram(self) -> None:
        self.checksum = self.drift = None
        self.gram = grown(self.coefficients, 0)

    def track_sketched_gram(self) -> None:
        self.sketches, self.sketched_gram = None, grown(self.coefficients, 0)

    def readings(self) -> dict[str, Tensor]:
        found = {}
        if self._columns:
            found["columns"] = torch.cat(self._columns, 1)
        if self.checksum is not None:
            start = self.coefficients.shape[-1]
            index = torch.arange(start, self.count, device=self.checksum.device)
            mix = (index * index % 1009).to(self.checksum.dtype).cos().expand(self.basis.batch, -1)
            self.basis.add_to(self.checksum, mix.contiguous(), start)
            found["mix"], found["checksum"] = mix, self.basis.dots(self.checksum, start)
        if self.gram is not None and self.gram.shape[-1] < self.count:
            found["gram"] = self.basis.gram(self.gram.shape[-1])
        if self.sketched_gram is not None and (start := self.sketched_gram.shape[-1]) < self.count:
            blocks = [self._sketch_of(block) for _, block in self.basis.blocks(start)]
            new = self.space.total(torch.cat(blocks, 1))
            old = new[:, :0] if self.sketches is None else self.sketches[:, :start]
            self.sketches = torch.cat([old, new], 1)
            found["sketched_gram"] = torch.bmm(new, self.sketches.mH).mT
        return found

    def absorb(self, readings: dict[str, Tensor]) -> None:
        if self._columns:
            start = self.coefficients.shape[-1]
            self.coefficients = grown(self.coefficients, self.count)
            columns = readings["columns"].split([column.shape[1] for column in self._columns], 1)
            for j, column in enumerate(columns, start):
                self.coefficients[:, j + 1 - column.shape[1] : j + 1, j] = column
            self._columns.clear()
        if "checksum" in readings:
            drift = (readings["checksum"] - readings["mix"]).abs()
            self.drift = F.pad(drift, (self.count - drift.shape[1], 0))
        for name in ("gram", "sketched_gram"):
            if name in readings:
                gram = grown(getattr(self, name), self.count)
                gram[..., -readings[name].shape[-1] :] = readings[name]
                setattr(self, name, gram)

    def truncate(self, count: int) -> None:
        self.count = self.basis.count = count
        self.coefficients = grown(self.coefficients, count)
        for name in ("gram", "sketched_gram"):
            if getattr(self, name) is not None:
                setattr(self, name, grown(getattr(self, name), count))
        self._sketch_qr, self.inverse_gram, self.renew = None, None, False
        if count:
            self.last = self.basis[count - 1]
