"""The ways to orthogonalize a new vector against a basis."""

from typing import TYPE_CHECKING

from ...core.registry import Registry

if TYPE_CHECKING:
    from .base import Orthogonalizer

POLICIES: "Registry[type[Orthogonalizer]]" = Registry(
    "orthogonalize",
    __name__,
    {
        "adaptive": "adaptive.Watched",
        "sketched": "deferred.Deferred",
        "rgs": "sketched.SketchedPass",
        "full": "classical.FullPass",
        "none": "classical.ShortRecurrence",
    },
)
