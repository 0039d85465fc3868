"""The tensors that a module holds."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar, cast

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from .tensors import Map

T = TypeVar("T")
ModuleT = TypeVar("ModuleT", bound=nn.Module)


class AtomicLoad(nn.Module):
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


class Yielding:
    """A method or property that gives way to a module's own parameter, buffer or part of that name.

    Users' subclasses may have used the name before their base class did.
    """

    def __init__(self, member: Any) -> None:
        self.member, self.__doc__ = member, member.__doc__

    def __set_name__(self, owner: type["WithYieldingNames"], name: str) -> None:
        self.name = name
        owner._yielding += (name,)

    def __get__(self, module: nn.Module | None, owner: type | None = None) -> Any:
        for table in (
            () if module is None else (module._parameters, module._buffers, module._modules)
        ):
            if self.name in table:
                return table[self.name]
        return self.member.__get__(module, owner)


def yielding(member: T) -> T:
    return cast(T, Yielding(member))


class WithYieldingNames(nn.Module):
    """torch refuses to register anything under the name of an attribute, unless it is there."""

    _yielding: tuple[str, ...] = ()

    def _make_room(self, table: dict[str, Any], name: str) -> None:
        if name in self._yielding:
            table.setdefault(name, None)

    def register_buffer(self, name: str, tensor: Tensor | None, persistent: bool = True) -> None:
        self._make_room(self._buffers, name)
        super().register_buffer(name, tensor, persistent)

    def register_parameter(self, name: str, param: nn.Parameter | None) -> None:
        self._make_room(self._parameters, name)
        super().register_parameter(name, param)

    def add_module(self, name: str, module: nn.Module | None) -> None:
        self._make_room(self._modules, name)
        super().add_module(name, module)


def keeping_values(convert: Map, constants: Iterable[Tensor]) -> Map:
    """For ``Module._apply``: ``to_empty`` must not empty tensors that no checkpoint fills again."""
    protected = {id(tensor) for tensor in constants}

    def apply(tensor: Tensor) -> Tensor:
        result = convert(tensor)
        if id(tensor) not in protected or result is tensor or result.is_meta:
            return result
        if tensor.is_meta:
            raise RuntimeError(
                "to_empty cannot restore a geometry or a sketch that was moved to the meta device, "
                'since no checkpoint holds it; build the model under torch.device("meta") instead'
            )
        return result.copy_(tensor)

    return apply


def save_indices_as_copies(state: dict[str, Any], keys: Iterable[str]) -> None:
    """A moving average blends every entry of a ``state_dict`` in place, which would round these."""
    for key in keys:
        if key in state and not (state[key].is_floating_point() or state[key].is_complex()):
            state[key] = state[key].clone()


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
    """A clone of ``module`` with its tensors replaced; the module itself if none changes."""
    if all(replace(tensor) is tensor for tensor in tensors_of(module)):
        return module

    def swapped(table: dict[str, Any]) -> dict[str, Any]:
        return {k: replace(v) if isinstance(v, Tensor) else v for k, v in table.items()}

    clone = object.__new__(type(module))
    vars(clone).update(swapped(vars(module)))
    clone._parameters = swapped(module._parameters)
    clone._buffers = swapped(module._buffers)
    clone._modules = {
        name: None if child is None else with_tensors(child, replace)
        for name, child in module._modules.items()
    }
    return clone
