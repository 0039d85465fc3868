"""The small matrices of a Krylov factorization, and changes of basis on them."""

from dataclasses import dataclass

import torch
from torch import Tensor


def identity(size: int, like: Tensor) -> Tensor:
    return torch.eye(size, dtype=like.dtype, device=like.device)


def triangular_inverse(triangle: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(
        triangle, identity(triangle.shape[-1], triangle), upper=True
    )


def first_true(flags: Tensor) -> Tensor:
    """The index of each row's first True, or the row's length."""
    return (flags.cumsum(1) == 0).sum(1)


def column_norms(matrix: Tensor) -> Tensor:
    return torch.linalg.vector_norm(matrix, dim=-2)


def cholesky_of(gram: Tensor, valid: Tensor) -> tuple[Tensor, Tensor]:
    """R with RᴴR = ``gram`` on each sample's first ``valid`` columns, and the identity beyond.

    Also returns how many columns could really be factored.
    """
    size = gram.shape[-1]
    finite = first_true(~gram.triu().isfinite().all(1))
    usable = torch.minimum(valid, finite)
    for _ in range(size + 1):
        inside = torch.arange(size, device="cpu") < usable[:, None, None]
        upper = torch.where(inside, gram.triu(), identity(size, gram))
        factor, failed_at = torch.linalg.cholesky_ex(upper + upper.triu(1).mH, upper=True)
        if not failed_at.numpy().any():
            break
        usable = torch.where(failed_at > 0, failed_at.long() - 1, usable)
    return factor, usable


def in_new_bases(matrix: Tensor, left: Tensor | None, right: Tensor | None) -> Tensor:
    """left · matrix · right⁻¹ for triangular factors, where None is the identity."""
    rows, columns = matrix.shape[-2:]
    if left is not None:
        matrix = left[:, :rows, :rows] @ matrix
    if right is not None:
        triangle = right[:, :columns, :columns]
        matrix = torch.linalg.solve_triangular(triangle, matrix, upper=True, left=False)
    return matrix


@dataclass(frozen=True)
class Factors:
    """A V = U M, AᴴU = V T and b = β u₁, in bases that are orthonormal in the solve's metric.

    The metric is the Euclidean one, or the sketched one for the paper's iterates. For Arnoldi
    U is V, and T is None. The leading blocks are the factors of every earlier step. All is
    held on the host in double precision.
    """

    M: Tensor
    T: Tensor | None
    beta: Tensor
    # These triangular matrices are None where they are the identity.
    stored_to_metric: Tensor | None = None
    stored_data_to_metric: Tensor | None = None
    stored_to_true: Tensor | None = None
    data_to_true: Tensor | None = None
    image_to_true: Tensor | None = None

    def stored_weights(self, z: Tensor) -> Tensor:
        """Turn ``(batch, k)`` coordinates into weights of the vectors as they are stored."""
        if self.stored_to_metric is None:
            return z
        triangle = self.stored_to_metric[:, : z.shape[1], : z.shape[1]]
        return torch.linalg.solve_triangular(triangle, z[..., None], upper=True)[..., 0]

    def condition(self, steps: int) -> Tensor:
        """The condition number of the first vectors of the stored V."""
        if self.stored_to_true is None or steps == 0:
            return torch.ones_like(self.beta)
        return torch.linalg.cond(self.stored_to_true[:, :steps, :steps])


def true_norm(coordinates: Tensor, to_true: Tensor | None) -> Tensor:
    """The Euclidean norm of the vector that has these coordinates."""
    if to_true is not None:
        k = coordinates.shape[1]
        coordinates = (to_true[:, :k, :k] @ coordinates[..., None])[..., 0]
    return torch.linalg.vector_norm(coordinates, dim=1)
