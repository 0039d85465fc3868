"""The tensors that a module holds."""

from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

ModuleT = TypeVar("ModuleT", bound=nn.Module)


class LoadsWholly(nn.Module):
    """A checkpoint that is refused leaves the module as it was; torch would load a part of it."""

    def load_state_dict(self, *args: Any, **kwargs: Any) -> Any:
        held = self.state_dict(keep_vars=True)
        tensors = [each for each in held.values() if isinstance(each, Tensor)]
        tensors = [each for each in tensors if not (is_lazy(each) or each.is_meta)]
        values = [tensor.detach().to("cpu", copy=True) for tensor in tensors]
        try:
            return super().load_state_dict(*args, **kwargs)
        except BaseException:
            with torch.no_grad():
                for tensor, value in zip(tensors, values, strict=True):
                    tensor.copy_(value)
            super().load_state_dict(held, assign=True)
            raise


def hold(module: nn.Module, name: str, tensor: Tensor) -> None:
    """Register a parameter or a buffer. Constants are copied, so a load cannot change them."""
    if isinstance(tensor, nn.Parameter):
        module.register_parameter(name, tensor)
    else:
        module.register_buffer(name, tensor if tensor.requires_grad else tensor.clone())


def named_tensors(module: nn.Module, prefix: str = "") -> Iterator[tuple[str, Tensor]]:
    """Parameters, buffers and plain tensor attributes, of submodules too."""
    for path, part in module.named_modules(prefix=prefix):
        for table in (part._parameters, part._buffers, vars(part)):
            for name, value in table.items():
                if isinstance(value, Tensor):
                    yield f"{path}.{name}" if path else name, value


def tensors_of(module: nn.Module) -> Iterator[Tensor]:
    return (tensor for _, tensor in named_tensors(module))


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
