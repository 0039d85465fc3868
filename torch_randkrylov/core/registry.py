"""Names that users may pass, and what each stands for. Nothing here may import torch."""

import importlib
from collections.abc import Collection, Iterator
from typing import Any, Generic, TypeVar

T = TypeVar("T")


class Registry(Generic[T]):
    """An entry is ``"module.Name"`` within ``package``, or the thing itself.

    Modules are imported on first use, so the command lists its choices without waiting for torch.
    """

    def __init__(self, what: str, package: str, entries: dict[str, str | T]) -> None:
        self.what, self.package, self.entries = what, package, entries

    def __iter__(self) -> Iterator[str]:
        return iter(self.entries)

    def __contains__(self, name: object) -> bool:
        return name in self.entries

    def __len__(self) -> int:
        return len(self.entries)

    def __getitem__(self, name: Any) -> T:
        require_choice(name, self.what, self.entries)
        if not isinstance(entry := self.entries[name], str):
            return entry
        module, _, attribute = entry.rpartition(".")
        return getattr(importlib.import_module(f"{self.package}.{module}"), attribute)


def require_choice(value: Any, name: str, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"unknown {name} {value!r}; use one of {', '.join(map(repr, choices))}")
