"""The sketches of a basis, and projection coefficients from them alone."""

import functools
from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core.spaces import Space
from ..core.tensors import Map, safe_divisor
from .basis import Basis

# Vectors for which room is made at once.
_GROWTH = 32


class SketchQR:
    """A QR factorization of the sketches of a basis, extended one vector at a time.

    The triangular factor lets the sketched projection work on a basis whose first vectors came
    from the short recurrence.
    """

    def __init__(self, like: Tensor) -> None:
        batch, size = like.shape
        self.q = like.new_zeros(batch, 0, size)
        self.r = like.new_zeros(batch, 0, 0)
        self.count = 0

    def append(self, sketch: Tensor) -> None:
        k = self.count
        if k == self.q.shape[1]:
            self.q = F.pad(self.q, (0, 0, 0, _GROWTH))
            self.r = F.pad(self.r, (0, _GROWTH, 0, _GROWTH))
        first, rest = self._split(sketch)
        second, rest = self._split(rest)
        norm = safe_divisor(torch.linalg.vector_norm(rest, dim=1))
        self.q[:, k] = rest / norm[:, None]
        self.r[:, :k, k] = first + second
        self.r[:, k, k] = norm
        self.count += 1

    def project(self, sketch: Tensor) -> tuple[Tensor, Tensor]:
        """The basis coefficients that fit ``sketch`` best, and the norm of what is left."""
        along, rest = self._split(sketch)
        triangle = self.r[:, : self.count, : self.count]
        weights = torch.linalg.solve_triangular(triangle, along[..., None], upper=True)[..., 0]
        rounding = torch.finfo(sketch.dtype).eps * torch.linalg.vector_norm(sketch, dim=1)
        return weights, safe_divisor(torch.maximum(torch.linalg.vector_norm(rest, dim=1), rounding))

    def _split(self, sketch: Tensor) -> tuple[Tensor, Tensor]:
        q = self.q[:, : self.count]
        along = torch.bmm(sketch[:, None], q.mH)
        return along[:, 0], torch.baddbmm(sketch[:, None], along, q, alpha=-1)[:, 0]


class Sketches:
    """S = Θ Q. The sketch Θ is drawn when it is first needed.

    The paper updates S by linearity (line 15 of Algorithm 2). In single precision such sketches
    drift away from their vectors, so each finished vector is sketched afresh, as it also allows.
    """

    def __init__(self, space: Space, basis: Basis, draw: Callable[[], Map]) -> None:
        self.space, self.basis, self._draw = space, basis, draw
        self.size: int | None = None
        self._known: list[Tensor] = []
        self._qr: SketchQR | None = None

    @functools.cached_property
    def theta(self) -> Map:
        return self._draw()

    @property
    def count(self) -> int:
        return len(self._known)

    def of_newest(self) -> Tensor:
        """The sketch of the vector being made. Those before it catch up in the same reduction."""
        self.catch_up()
        return self._known.pop()

    def catch_up(self) -> None:
        parts = [self._of(block) for _, block in self.basis.blocks(self.count)]
        self._known += self.space.total(torch.cat(parts, 1)).unbind(1) if parts else ()

    def fit(self, sketch: Tensor) -> tuple[Tensor, Tensor]:
        """w = argmin ‖S w − ``sketch``‖, and that norm."""
        self._qr = self._qr or SketchQR(sketch)
        for known in self._known[self._qr.count :]:
            self._qr.append(known)
        return self._qr.project(sketch)

    def gram(self, start: int = 0) -> Tensor:
        """The columns of SᴴS from ``start`` on."""
        rows = torch.stack(self._known, 1)
        return torch.bmm(rows[:, start:], rows.mH).mT

    def truncate(self, count: int) -> None:
        del self._known[count:]
        self._qr = None

    def transform(self, triangle: Tensor) -> None:
        """Follow the basis to Q ``triangle``."""
        if self._known:
            rows = torch.stack(self._known, 1)
            mixing = triangle[:, : self.count, : self.count].mT.to(rows)
            self._known, self._qr = list((mixing @ rows).unbind(1)), None

    def _of(self, block: Tensor) -> Tensor:
        rows = block.transpose(0, 1).flatten(0, 1)
        sketches = self.theta(rows)
        if sketches.ndim != 2 or len(sketches) != len(rows):
            raise ValueError(
                f"a sketch must map (rows, n) to (rows, size), but turned {tuple(rows.shape)} "
                f"into {tuple(sketches.shape)}"
            )
        self.size = sketches.shape[1]
        return sketches.to(rows.dtype).unflatten(0, (-1, len(block))).transpose(0, 1)
