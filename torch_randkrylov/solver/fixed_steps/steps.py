"""What a fixed-step solve is to do, and the same as plain tensor operations."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...core.modes import is_traced
from ...core.specs import rebuilt
from ...core.tensors import Shape, inner
from ...krylov.conjugate import fixed_conjugate_gradients
from ...krylov.methods.base import Method, Metric
from ...krylov.methods.lsmr import LSMR, DampedLSMR
from ...krylov.methods.lsqr import LSQR
from ...operators.base import LinearOperator
from ...operators.products import Products, products_of
from .bases import DeviceFactors, bidiagonalized, combined, projected, sketched
from .filters import inverse_on_data


class Steps(NamedTuple):
    number: int
    # Of the projected problem: "lsqr", "lsmr" or "damped lsmr".
    form: str
    exact: bool
    is_implicit: bool
    # Preconditioned steps find y, and x = Aᴴy.
    on_data: bool
    # The operator is [A; λL], and the solve's own λ is 0. Older exported programs lack this.
    is_stacked: bool = False

    @property
    def method(self) -> Method:
        return LSQR() if self.form == "lsqr" else LSMR() if self.form == "lsmr" else DampedLSMR()

    @property
    def converged(self) -> Method:
        """The method whose objective these steps minimize in the limit."""
        return LSMR() if self.form == "lsmr" else LSQR()


class Parts(NamedTuple):
    operator: LinearOperator
    A: Products
    # None, or the data side's and the image side's.
    sketches: tuple[Any, ...]


class Job(NamedTuple):
    """For built-in modules: ``specs`` has the operator's, and then any sketches'."""

    steps: Steps
    specs: tuple[Any, ...]
    batch: Shape

    def parts(self, like: Tensor, tensors: Any) -> Parts:
        remaining = iter(tensors)
        operator, *sketches = (rebuilt(spec, remaining) for spec in self.specs)
        return Parts(operator, products_of(operator, self.batch, like.dtype), tuple(sketches))


def factors_of(steps: Steps, parts: Parts, b: Tensor, is_recorded: bool) -> DeviceFactors:
    if parts.sketches:
        return sketched(parts.A, b, steps.number, parts.sketches, steps.exact)
    return bidiagonalized(parts.A, b, steps.number, steps.form != "lsqr", is_recorded)


def iterate(steps: Steps, factors: DeviceFactors, lam: Tensor) -> Tensor:
    return combined(factors.V[:, :-1], projected(factors, lam, steps.form)[0])


def solution(steps: Steps, parts: Parts, batch: Shape, b: Tensor, lam: Tensor) -> Tensor:
    """For a caller that does not differentiate the steps."""
    if steps.on_data:
        return solve_system(steps, parts, batch, b, lam)
    return iterate(steps, factors_of(steps, parts, b, is_traced()), lam)


def solve_system(steps: Steps, parts: Parts, batch: Shape, right: Tensor, lam: Tensor) -> Tensor:
    """With the matrix that the exact ``solution`` satisfies."""
    A, shift = parts.A, lam.square()[:, None]
    if not steps.on_data:
        return fixed_conjugate_gradients(steps.converged.system(A, lam), right, steps.number, None)[
            0
        ]

    def system(y: Tensor) -> Tensor:
        return torch.addcmul(A.forward(A.adjoint(y)).flatten(1), y, shift)

    inverse = inverse_on_data(parts.operator, batch, lam, right)
    return fixed_conjugate_gradients(system, right, steps.number, inverse)[0]


def optimality(
    steps: Steps, parts: Parts | None, t: Tensor, found: Tensor, b: Tensor, lam: Tensor
) -> Tensor:
    """⟨t, that system's residual⟩. On the data's side, ``parts`` may be left out as a constant."""
    shift = lam.square()[:, None]
    if steps.on_data:
        total = inner(t, b - shift * found).sum()
        return total - inner(parts.A.adjoint(t), parts.A.adjoint(found)).sum() if parts else total
    assert parts is not None
    misfit = b - parts.A.forward(found).flatten(1)
    return steps.converged.optimality(parts.A, Metric(), t, found, misfit, shift).sum()
