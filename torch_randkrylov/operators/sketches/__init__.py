"""Random sketches as modules."""

from collections.abc import Callable
from typing import TYPE_CHECKING

from ...core.registry import Registry

if TYPE_CHECKING:
    from .base import Sketch

SKETCHES: "Registry[Callable[..., Sketch]]" = Registry(
    "sketch",
    __name__,
    {
        "auto": "srht.fastest",
        "srht": "srht.SRHT",
        "hadamard": "srht.hadamard",
        "gaussian": "matrices.GaussianSketch",
        "sparse": "matrices.SparseSignSketch",
    },
)
