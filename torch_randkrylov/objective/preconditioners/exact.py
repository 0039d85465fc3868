"""Blurs that a transform makes diagonal, so that the minimizer is one filter away."""

import torch
from torch import Tensor

from ...core.spaces import Space, scale_of
from ...core.tensors import Map, power, safe_divisor, times
from ...operators.differences import derivative_order
from ...operators.spectra.transforms import Cosine, Transform
from ..objective import Objective
from .base import Preconditioner
from .model import BlurModel


class Diagonalized(Preconditioner):
    is_exact = True

    def __init__(
        self, objective: Objective, blur: BlurModel, transform: Transform, order: int
    ) -> None:
        super().__init__(objective)
        self.blur, self.transform, self.order = blur, transform, order
        self.name = transform.name

    @classmethod
    def of(cls, objective: Objective, blur: BlurModel) -> "Diagonalized | None":
        order = derivative_order(objective.penalty.operator, blur.dims)
        transform = blur.exact_transform
        if order is None or transform is None or blur.weights is not None:
            return None
        # No difference is taken across the border, as in the cosine transform.
        is_diagonal = order == 0 or isinstance(transform, Cosine)
        return cls(objective, blur, transform, order) if is_diagonal else None

    def _spectra(self, lam: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """H, 1 / (|H|² + λ²|L|²) and the unit of H and λ, in which no square overflows."""
        blur, eps = self.blur, torch.finfo(self.blur.like.dtype).eps
        unit = blur.per_row(gain := safe_divisor(blur.gain))
        response, lam = self.transform.response(blur.psf / unit), lam / gain
        shift = blur.per_row(lam.square().clamp(max=torch.finfo(blur.like.dtype).max / 1e3))
        shift = shift * self.transform.roughness**self.order if self.order else shift
        divisor = power(response) + shift
        if self.order or lam.min() < eps**0.5:
            # What is no more than rounding error counts as zero, as in a pseudoinverse.
            divisor.masked_fill_(divisor <= (4 * eps) ** 2, torch.inf)
        return response, divisor.reciprocal_(), unit

    def minimizer(self, lam: Tensor) -> tuple[Tensor, Tensor]:
        """Its rows, and ‖Ax − b‖."""
        b, transform = self.problem.b.detach().view(-1, *self.blur.out_shape), self.transform
        (response, inverse, unit), scale = self._spectra(lam), scale_of(b)
        modes = self.blur.data_modes(b)
        found = times(modes * inverse, response.conj())
        misfit = times(modes.addcmul_(found, response, value=-1), transform.root_counts).flatten(1)
        misfit = torch.view_as_real(misfit).flatten(1) if misfit.is_complex() else misfit
        residual = Space(misfit.shape[1:]).norm(misfit) * scale.flatten()
        return transform.values(found).mul_(scale / unit).flatten(1), residual

    def solve_normal(
        self, system: Map, right: Tensor, lam: Tensor, tol: float, limits: Tensor
    ) -> Tensor:
        _, inverse, unit = self._spectra(lam)
        modes = self.transform.modes(right.view(-1, *self.blur.in_shape) / unit)
        return self.transform.values(times(modes, inverse)).div_(unit).flatten(1)
