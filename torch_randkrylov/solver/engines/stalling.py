"""Whether GMRES, whose image has stopped changing, has stopped short of the minimizer.

Its space is built from b and A alone. For a Hermitian A that comes to hold the minimizer, but for
camera shake it does not, and the iterates settle all the same.
"""

import numpy as np
import torch
from torch import Tensor

from ...core.tensors import safe_divisor
from ...krylov.factors import Factors, in_new_bases
from ...operators.products import Products

# The skew part of A over its Hermitian part. Up to the first GMRES is safe. From the second on it
# has stalled if it leaves this share of the data, unless an adjoint can tell better.
_SLIGHTLY_SKEW, _SKEW, _LEFT = 0.05, 0.3, 0.02
# It has stalled if one step of steepest descent changes the image and the objective by this share.
_PROGRESS = 0.01


def skewness(factors: Factors, steps: int) -> np.ndarray:
    """Of A on the Krylov space."""
    H = factors.M[:, : steps + 1, :steps]
    if (to_true := factors.image_to_true) is not None:
        H = in_new_bases(H, to_true, to_true)
    square = H[:, :steps]
    skew, hermitian = (torch.linalg.matrix_norm(square + sign * square.mH) for sign in (-1, 1))
    return (skew / hermitian.clamp(min=1e-300)).numpy()


def may_stall(skewness: np.ndarray) -> np.ndarray:
    return skewness > _SLIGHTLY_SKEW


def has_stalled(A: Products, b: Tensor, x: Tensor, lam: Tensor, skewness: np.ndarray) -> np.ndarray:
    scale = A.codomain.scale(b)[:, None]
    b, x, shift = b / scale, x / scale, lam.to(b.real).square()
    misfit = b - A.forward(x).flatten(1)
    left, size = A.codomain.norm(misfit), A.domain.norm(x)
    try:
        gradient = A.adjoint(misfit).flatten(1) - shift[:, None] * x
    except Exception:
        # GMRES asks for no adjoint, so an operator may refuse one in any way.
        return (skewness > _SKEW) & (left > _LEFT * A.codomain.norm(b)).cpu().numpy()
    slope = A.domain.norm(gradient)
    direction = gradient / safe_divisor(slope)[:, None]
    step = slope / safe_divisor(A.codomain.norm(A.forward(direction).flatten(1)).square() + shift)
    objective = left.square() + shift * size.square()
    is_far = (step > _PROGRESS * size) & (step * slope > _PROGRESS * objective)
    return may_stall(skewness) & is_far.cpu().numpy()
