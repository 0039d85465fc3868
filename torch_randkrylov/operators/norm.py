"""The largest singular value, by the restarted Lanczos method on AᴴA."""

import torch
from torch import Tensor

from ..core.spaces import Space
from ..core.tensors import Map, safe_divisor

_STEPS, _MOST_RESTARTS = 20, 30


def _ritz_vector(normal: Map, start: Tensor, space: Space) -> tuple[Tensor, Tensor]:
    """Of the largest Ritz value, and that value."""
    steps, eps = min(_STEPS, space.dimension), torch.finfo(start.dtype).eps
    basis = start.new_zeros(len(start), steps, space.length)
    projected, vector = start.new_zeros(len(start), steps, steps), start
    least = start.real.new_zeros(())
    for step in range(steps):
        # What is left of a vector that lay in the basis is rounding error.
        length = space.safe_norm(vector)[:, None]
        basis[:, step] = vector * (length > least) / safe_divisor(length)
        vector, earlier = normal(basis[:, step]), basis[:, : step + 1]
        for _ in range(2):
            weights = space.total(earlier.conj() @ vector[..., None])
            vector = vector - (earlier.mT @ weights)[..., 0]
            projected[:, : step + 1, step] += weights[..., 0]
        least = 100 * eps * projected.abs().amax((1, 2))[:, None]
    if not (projected := projected.cpu()).isfinite().all():
        raise FloatingPointError("the operator returned NaN or infinity")
    values, vectors = torch.linalg.eigh(projected, "U")
    return (basis.mT @ vectors[..., -1:].to(basis.device))[..., 0], values[:, -1]


@torch.no_grad()
def top_singular_vector(normal: Map, start: Tensor, space: Space, tol: float) -> Tensor:
    """For each flat row of ``start``. It ends once a restart gains less than the share ``tol``."""
    vector, value = _ritz_vector(normal, start, space)
    for _ in range(_MOST_RESTARTS):
        earlier, (vector, value) = value, _ritz_vector(normal, vector, space)
        if (value - earlier <= tol * value).all():
            break
    return vector
