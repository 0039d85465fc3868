"""Samples of k-space: AᴴA is about the convolution whose spectrum is their density."""

from torch import Tensor

from ...core.tensors import Map
from ..objective import Objective
from .base import OnImages


class Density(OnImages):
    name = "density"

    def __init__(self, objective: Objective) -> None:
        super().__init__(objective)
        self.spectrum = self.problem.operator.gram_spectrum(self.problem.b.dtype)

    def inverse(self, lam: Tensor) -> Map:
        batch, shape = self.problem.layout.batch, self.problem.layout.in_shape
        shift = lam.square().to(self.spectrum.values).view(batch + (1,) * len(shape))
        return self.spectrum.inverse(batch + shape, shift)
