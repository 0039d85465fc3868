"""The Krylov methods: each is a projected system and an optimality condition."""

from typing import TYPE_CHECKING

from ...core.registry import Registry, require_choice

if TYPE_CHECKING:
    from .base import Method

METHODS: "Registry[type[Method]]" = Registry(
    "method",
    __name__,
    {"lsqr": "lsqr.LSQR", "lsmr": "lsmr.LSMR", "cgls": "cgls.CGLS", "gmres": "gmres.GMRES"},
)


def method_names() -> list[str]:
    """Each method also has a randomized form, which is sketched at every step."""
    return [*METHODS, *(f"r{name}" for name in METHODS)]


def is_randomized(name: str) -> bool:
    require_choice(name, "method", method_names())
    return name not in METHODS


def method_named(name: str) -> "Method":
    return METHODS[name[1:] if is_randomized(name) else name]()
