"""What is penalized: Σ |L(x − prior)|ᵖ."""

from collections.abc import Callable
from typing import TYPE_CHECKING

from ...core.registry import Registry

if TYPE_CHECKING:
    from ...operators.base import LinearOperator
    from .base import Penalty

PENALTIES: "Registry[Callable[[LinearOperator], Penalty]]" = Registry(
    "penalty",
    __name__,
    {
        "identity": "quadratic.identity",
        "gradient": "quadratic.gradient",
        "laplacian": "quadratic.laplacian",
        "tv": "total_variation.total_variation",
        "l1": "sparsity.l1",
        "sqrt-gradient": "roughness.sqrt_gradient",
        "log-gradient": "roughness.log_gradient",
        "learned": "learned.learned",
    },
)
