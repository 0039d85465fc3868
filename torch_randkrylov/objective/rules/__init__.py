"""The rules that choose λ."""

from collections.abc import Callable
from typing import TYPE_CHECKING

from ...core.registry import Registry

if TYPE_CHECKING:
    from .base import Rule

RULES: "Registry[Callable[[], Rule]]" = Registry(
    "rule for lam",
    __name__,
    {
        "auto": "automatic.rule.Auto",
        "gcv": "cross_validation.plain_gcv",
        "wgcv": "cross_validation.AdaptiveGCV",
    },
)
