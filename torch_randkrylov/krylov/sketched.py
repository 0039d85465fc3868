"""Randomized Gram-Schmidt: projection coefficients from sketches alone."""

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core.tensors import nonzero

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
        norm = nonzero(torch.linalg.vector_norm(rest, dim=1))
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
        return weights, nonzero(torch.maximum(torch.linalg.vector_norm(rest, dim=1), rounding))

    def _split(self, sketch: Tensor) -> tuple[Tensor, Tensor]:
        q = self.q[:, : self.count]
        along = torch.bmm(sketch[:, None], q.mH)
        return along[:, 0], torch.baddbmm(sketch[:, None], along, q, alpha=-1)[:, 0]
