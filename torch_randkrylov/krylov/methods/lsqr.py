"""LSQR: z = argmin ‖M z − β e₁‖² + λ²‖z‖²."""

from torch import Tensor

from ...operators.products import Products
from .base import Method, Metric
from .projected import Projected


class LSQR(Method):
    projected = Projected
    bounds_its_error = damps_by_stacking = True

    def optimality(
        self, A: Products, metric: Metric, t: Tensor, x: Tensor, misfit: Tensor, shift: Tensor
    ) -> Tensor:
        # ⟨A t, b − A x⟩ = λ²⟨t, x⟩
        return metric.of_data(A.forward(t).flatten(1), misfit) - metric.of_images(t, shift * x)
