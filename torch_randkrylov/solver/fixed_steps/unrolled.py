"""The gradient of the steps from V alone, or the minimizer's where masks say they converged."""

import torch
from torch import Tensor

from ...core.modes import may_be_true
from ...core.spaces import scale_of
from ...core.tensors import Map, inner, safe_divisor
from ...krylov.basis import Basis
from ...krylov.conjugate import fixed_conjugate_gradients
from ...krylov.methods.base import Method, Metric
from ...operators.products import Products
from ..engines.base import tight_tolerance
from ..gradients.convergence import has_settled, has_small_residual, tails
from ..gradients.implicit import is_solved
from ..gradients.sources import Totals
from ..gradients.unrolled import KrylovSpace, backward_through_basis
from .bases import DeviceFactors, combined, dots, projected
from .steps import Steps

# In epsilons: the inner product of two vectors that still count as orthogonal.
_OVERLAP = 100


def is_minimizer(
    steps: Steps, A: Products, b: Tensor, lam: Tensor, factors: DeviceFactors, z: Tensor, x: Tensor
) -> Tensor:
    """The samples that get the implicit gradient. At λ = 0 its system may have no solution."""
    method = steps.converged
    is_done = has_small_residual(method.residual(A, b, x, lam), x, lam, method.right_side(A, b))
    if steps.exact:
        is_exhausted = (factors.M[..., -1] == 0).all(1)
        is_full = steps.number >= min(A.domain.length, A.codomain.length)
        is_done = is_done | has_settled(z, steps.number) | is_exhausted | is_full
    return is_done if steps.is_stacked else is_done & (lam > 0)


def without_converged_steps(factors: DeviceFactors, z: Tensor) -> DeviceFactors:
    """For a sample that cannot have the implicit gradient: as if it had stopped at convergence."""
    is_converged = tails(z) < tight_tolerance(torch.finfo(z.dtype).eps)
    return factors._replace(M=torch.where(is_converged[:, None], 0, factors.M))


def deflation(steps: Steps, factors: DeviceFactors, lam: Tensor) -> tuple[Tensor, Tensor]:
    """R with RᴴR = VᴴKV for the implicit gradient's K, and the vectors of V that this holds for.

    Close to a breakdown, one pass of Gram-Schmidt no longer keeps V orthogonal.
    """
    V = factors.V[:, :-1]
    overlaps = (V.conj() @ V.mT).triu(1).abs().amax(1)
    is_orthogonal = (overlaps > _OVERLAP * torch.finfo(V.dtype).eps).cumsum(1) == 0
    kept = factors._replace(M=factors.M * is_orthogonal[:, None])
    return projected(kept, lam, "lsmr" if steps.form == "lsmr" else "lsqr")[1], is_orthogonal


def solve_with_basis(
    steps: Steps, system: Map, right: Tensor, V: Tensor, R: Tensor, is_kept: Tensor
) -> tuple[Tensor, Tensor]:
    """Conjugate gradients that have K's inverse on the span of V, and need only find the rest."""
    if not steps.exact:
        return fixed_conjugate_gradients(system, right, steps.number, None)
    rest = right / scale_of(right)
    rest = rest - combined(V, dots(V, rest) * is_kept)
    # The Rayleigh quotient puts both parts of the preconditioner on one scale.
    gain = (safe_divisor(inner(rest, rest)) / safe_divisor(inner(rest, system(rest))))[:, None]
    R = R.to(right.dtype)

    def inverse(residual: Tensor) -> Tensor:
        along = dots(V, residual) * is_kept
        weights = torch.cholesky_solve(along[..., None], R, upper=True)[..., 0]
        return torch.addcmul(combined(V, weights - gain * along), residual, gain)

    return fixed_conjugate_gradients(system, right, steps.number, inverse)


def add_gradients(
    steps: Steps,
    A: Products,
    b: Tensor,
    lam: Tensor,
    factors: DeviceFactors,
    grad: Tensor,
    totals: Totals,
) -> None:
    def add_direct(method: Method, t: Tensor, x: Tensor, *also: Tensor) -> list[Tensor]:
        with torch.enable_grad():
            misfit = b - A.forward(x).flatten(1)
            total = method.optimality(A, Metric(), t, x, misfit, lam.square()[:, None]).sum()
        return totals.add(total, also=also)

    V, z = factors.V[:, :-1], projected(factors, lam, steps.form)[0]
    x = combined(V, z)
    is_implicit = is_minimizer(steps, A, b, lam, factors, z, x)[:, None]
    if may_be_true(is_implicit):
        system, right = steps.converged.system(A, lam), grad * is_implicit
        t, residual = solve_with_basis(steps, system, right, V, *deflation(steps, factors, lam))
        # Where so many steps do not solve this system, the steps' own gradient is the better one.
        is_implicit = is_implicit & is_solved(residual, t, right, lam)[:, None]
        add_direct(steps.converged, torch.where(is_implicit, t, 0), x)
    if not may_be_true(~is_implicit):
        return
    grad, factors = grad * ~is_implicit, without_converged_steps(factors, z)
    M, (z, R) = factors.M, projected(factors, lam, steps.form)
    taken = M.diagonal(0, 1, 2) != 0
    y = torch.cholesky_solve((dots(V, grad) * taken)[..., None], R.to(grad.dtype), upper=True)
    x, t = x.requires_grad_(), combined(V, y[..., 0]).requires_grad_()
    of_x, of_t = add_direct(steps.method, t, x, x, t)
    del x, t
    # AᴴA V = V MᴴM, and Aᴴb is the first of these lengths times v₁.
    basis = Basis.of([V.transpose(0, 1)], steps.number)
    space = KrylovSpace(basis, M.mT @ M, M[:, 0, 0] * factors.beta[:, 0], taken)
    backward_through_basis(space, A, b, [(grad + of_x, z), (of_t.clone(), y[..., 0])], totals)
