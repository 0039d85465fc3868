"""What a fixed-step solve is to do, and the same as plain tensor operations."""

from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...core.modes import is_traced
from ...core.specs import rebuilt
from ...core.tensors import Map, Shape, inner
from ...krylov.conjugate import fixed_conjugate_gradients
from ...krylov.methods.base import Method, Metric
from ...krylov.methods.lsmr import LSMR, DampedLSMR
from ...krylov.methods.lsqr import LSQR
from ...operators.base import LinearOperator
from ...operators.products import Products, products_of
from .bases import DeviceFactors, bidiagonalized, combined, projected, sketched

# With so many steps on the images, the last ones remove the error of the shortcut to AᴴA.
_REFINED_FROM = 24


class Steps(NamedTuple):
    number: int
    # Of the projected problem: "lsqr", "lsmr" or "damped lsmr".
    form: str
    exact: bool
    is_implicit: bool
    # Preconditioned steps find y, and x = Aᴴy.
    on_data: bool
    # The operator is [A; λL], and the solve's own λ is 0. Older exported programs end above.
    is_stacked: bool = False
    # Preconditioned steps on the normal equations.
    on_images: bool = False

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
    if steps.on_images:
        return solve_system(steps, parts, batch, parts.A.adjoint(b).flatten(1), lam)
    return iterate(steps, factors_of(steps, parts, b, is_traced()), lam)


def _dual_system(A: Products, lam: Tensor) -> Map:
    """The product with AAᴴ + λ²I."""
    shift = lam.square()[:, None]
    return lambda y: torch.addcmul(A.forward(A.adjoint(y)).flatten(1), y, shift)


def solve_system(steps: Steps, parts: Parts, batch: Shape, right: Tensor, lam: Tensor) -> Tensor:
    """With the matrix that the exact ``solution`` satisfies."""
    A, system, inverse = parts.A, steps.converged.system(parts.A, lam), None
    if steps.on_data or steps.on_images:
        own = (A.codomain if steps.on_data else A.domain).shape
        shape, shift = (*batch, *own), lam.square().view(*batch, *[1] * len(own))
        spectrum = parts.operator.gram_spectrum(right.dtype)
        inverse = spectrum.inverse(shape, shift)
    if steps.on_data:
        system = spectrum.product(shape, shift) if spectrum.is_exact else _dual_system(A, lam)
    later = steps.number // 4 if steps.on_images and steps.number >= _REFINED_FROM else 0
    found = fixed_conjugate_gradients(system, right, steps.number - later, inverse)[0]
    if not later:
        return found
    residual = right - steps.converged.system(replace(A, normal_map=None), lam)(found)
    return found + fixed_conjugate_gradients(system, residual, later, inverse)[0]


def optimality(
    steps: Steps,
    parts: Parts | None,
    t: Tensor,
    found: Tensor,
    b: Tensor,
    lam: Tensor,
    of_A: bool = True,
) -> Tensor:
    """⟨t, that system's residual⟩, less the terms that matter only for the gradient ``of_A``.

    Without those, the data's side needs no ``parts``.
    """
    shift = lam.square()[:, None]
    if steps.on_data and not of_A:
        return inner(t, b - shift * found).sum()
    assert parts is not None
    if steps.on_data:
        return (
            inner(t, b - shift * found) - inner(parts.A.adjoint(t), parts.A.adjoint(found))
        ).sum()
    misfit = b - parts.A.forward(found).flatten(1) if of_A else b
    return steps.converged.optimality(parts.A, Metric(), t, found, misfit, shift).sum()
