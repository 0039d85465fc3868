"""The penalties ‖L d‖² that have a name."""

from ...operators.algebra import Identity
from ...operators.base import LinearOperator
from ...operators.differences import Gradient, Laplacian
from .base import Penalty


def identity(A: LinearOperator) -> Penalty:
    return Penalty(Identity(A.in_shape))


def gradient(A: LinearOperator) -> Penalty:
    return Penalty(Gradient(A.in_shape, A.count_spatial_dims()))


def laplacian(A: LinearOperator) -> Penalty:
    return Penalty(Laplacian(A.in_shape, A.count_spatial_dims()))
