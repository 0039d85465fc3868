"""Image reconstruction in PyTorch with hybrid randomized Krylov methods."""

import importlib
import importlib.resources
import re
import sys

from .migrations import answer_to_old_names

__version__ = "0.1.0"

answer_to_old_names()

# The stub lists the exports. Each is imported on first use, so that `randkrylov --help` does not
# wait for torch.
_STUB = (importlib.resources.files(__name__) / "__init__.pyi").read_text("utf-8")
_HOMES = {name: home for home, name in re.findall(r"from (\S+) import (\w+)", _STUB)}
__all__ = sorted(name for name, home in _HOMES.items() if home != ".")


def __getattr__(name: str) -> object:
    if (home := _HOMES.get(name)) is None:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = importlib.import_module(f".{name}" if home == "." else home, __name__)
    return globals().setdefault(name, module if home == "." else getattr(module, name))


def __dir__() -> list[str]:
    return list(_HOMES)


# An exported program may name the custom operators, and is loaded without touching the package.
if "torch" in sys.modules:
    for _home in ("operators.csr", "operators.projector", "solver.fixed_steps.functions"):
        importlib.import_module(f"{__name__}.{_home}")
