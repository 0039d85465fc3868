"""LSMR: z = argmin ‖T(M z − β e₁)‖² + λ²‖z‖², or damped z = argmin ‖T(M z − β e₁) + λ²z‖."""

from torch import Tensor

from ...operators.products import Products
from .base import Method, Metric
from .projected import Projected


class _Normal(Projected):
    is_squared = True

    def weighed(self, columns: Tensor) -> Tensor:
        assert self.T is not None
        return self.T @ columns


class _Hybrid(_Normal):
    def own_lam(self, lam: Tensor) -> Tensor:
        # This form weighs λ against σ², where the others weigh it against σ.
        return lam.square()


class _Damped(_Normal):
    def regularized(self, lam: Tensor) -> Tensor:
        return self.shifted(lam)


class DampedLSMR(Method):
    """Regularizes first, so it has the common objective, as SciPy's has."""

    projected = _Damped
    bounds_its_error = True

    def optimality(
        self, A: Products, metric: Metric, t: Tensor, x: Tensor, misfit: Tensor, shift: Tensor
    ) -> Tensor:
        # ⟨(AᴴA + λ²I) t, Aᴴ(b − A x) − λ²x⟩ = 0
        return metric.of_images(A.normal(t) + shift * t, A.adjoint(misfit).flatten(1) - shift * x)


class LSMR(Method):
    """Projects first, which makes its data term ‖Aᴴ(Ax − b)‖²."""

    projected = _Hybrid
    has_own_objective = True

    def variant(self, damped: bool, in_sketched_metric: bool) -> Method:
        return DampedLSMR() if damped else self

    def optimality(
        self, A: Products, metric: Metric, t: Tensor, x: Tensor, misfit: Tensor, shift: Tensor
    ) -> Tensor:
        # ⟨AᴴA t, Aᴴ(b − A x)⟩ = λ²⟨t, x⟩
        fit = metric.of_images(A.normal(t), A.adjoint(misfit).flatten(1))
        return fit - metric.of_images(t, shift * x)

    def data_term_product(self, A: Products, x: Tensor) -> Tensor:
        return A.normal(A.normal(x))

    def right_side(self, A: Products, b: Tensor) -> Tensor:
        return A.normal(super().right_side(A, b))
