"""The tensors that a module holds."""

from collections.abc import Callable, Iterator
from typing import Any, TypeVar

from torch import Tensor, nn

ModuleT = TypeVar("ModuleT", bound=nn.Module)


def hold(module: nn.Module, name: str, tensor: Tensor) -> None:
    """Register a parameter or a buffer. Constants are copied, so a load cannot change them."""
    if isinstance(tensor, nn.Parameter):
        module.register_parameter(name, tensor)
    else:
        module.register_buffer(name, tensor if tensor.requires_grad else tensor.clone())


def tensors_of(module: nn.Module) -> Iterator[Tensor]:
    """Parameters, buffers and plain tensor attributes, of submodules too."""
    for part in module.modules():
        for table in (part._parameters, part._buffers, vars(part)):
            yield from (value for value in table.values() if isinstance(value, Tensor))


def with_tensors(module: ModuleT, replace: Callable[[Tensor], Tensor]) -> ModuleT:
    """A twin of ``module`` with its tensors replaced; the module itself if none changes."""
    if all(replace(tensor) is tensor for tensor in tensors_of(module)):
        return module

    def swapped(table: dict[str, Any]) -> dict[str, Any]:
        return {k: replace(v) if isinstance(v, Tensor) else v for k, v in table.items()}

    twin = object.__new__(type(module))
    vars(twin).update(swapped(vars(module)))
    twin._parameters = swapped(module._parameters)
    twin._buffers = swapped(module._buffers)
    twin._modules = {
        name: None if child is None else with_tensors(child, replace)
        for name, child in module._modules.items()
    }
    return twin
