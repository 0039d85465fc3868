"""torch's modes: reduced precision, the compiler and function transforms."""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor
from torch.autograd import forward_ad

P = ParamSpec("P")
R = TypeVar("R")

READS_BACK = (
    "this solve decides on the host how to go on, which torch.export, torch.func, torch.jit.trace "
    "and a single compiled graph cannot follow; use Reconstruction(..., fixed_steps=True)"
)


# A setting of "none" follows its parent. torch's public getters show only the outcome of that, and
# it has no public setter for each parent.
_get, _set = torch._C._get_fp32_precision_getter, torch._C._set_fp32_precision_setter
_MATMULS = (("cuda", "matmul"), ("mkldnn", "matmul"))
_LOWERABLE = (*_MATMULS, ("mkldnn", "conv"))
# What the older switch, set_float32_matmul_precision, puts there; it is readable only beside these.
_MATMULS_OF_OLD_SWITCH = (("ieee", "ieee"), ("tf32", "tf32"), ("tf32", "bf16"))


def _own_setting(backend: str, operation: str) -> str:
    value = _get(backend, operation)
    parent = ("generic" if operation == "all" else backend, "all")
    if backend == "generic" or value == "none" or value != _get(*parent):
        return value
    kept = _own_setting(*parent)
    _set(*parent, "tf32" if value == "ieee" else "ieee")
    follows = _get(backend, operation) != value
    _set(*parent, kept)
    return "none" if follows else value


def _old_switch() -> str:
    """This overwrites the settings for matrix products."""
    for values in _MATMULS_OF_OLD_SWITCH:
        for key, value in zip(_MATMULS, values, strict=True):
            _set(*key, value)
        with contextlib.suppress(RuntimeError):
            return torch.get_float32_matmul_precision()
    return "highest"


def full_precision(device: torch.device) -> contextlib.AbstractContextManager[Any]:
    """Switch off autocast and TF32, whose rounding would spoil the Gram matrices.

    Both of torch's interfaces to its settings stay readable inside, and are left as they were.
    """
    if torch.compiler.is_compiling():
        # A graph cannot hold those settings. An exported one may run under autocast later.
        is_cast = torch.is_autocast_enabled(device.type) or torch.compiler.is_exporting()
        return torch.autocast(device.type, enabled=False) if is_cast else contextlib.nullcontext()
    return _full_precision(device)


class _ProcessSettings:
    """They belong to all threads, so the last solve to end is the one to put them back."""

    def __init__(self) -> None:
        self._lock, self._users, self._undo = threading.Lock(), 0, contextlib.ExitStack()

    def acquire(self, device: torch.device) -> None:
        with self._lock:
            self._users += 1
            if any(_get(*key) not in ("ieee", "none") for key in _LOWERABLE):
                for key in _LOWERABLE:
                    self._undo.callback(_set, *key, _own_setting(*key))
                self._undo.callback(torch.set_float32_matmul_precision, _old_switch())
                torch.set_float32_matmul_precision("highest")
                _set("mkldnn", "conv", "ieee")
            is_lowered = device.type == "cuda" and _get("cuda", "conv") == "tf32"
            if is_lowered and torch._C._get_cudnn_enabled():
                # cuDNN's default precision cannot be put back once it is changed, but cuDNN can.
                self._undo.callback(torch._C._set_cudnn_enabled, True)
                torch._C._set_cudnn_enabled(False)

    def release(self) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._undo.close()


_settings = _ProcessSettings()


def is_autocast(device: torch.device) -> bool:
    return torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type)


@contextlib.contextmanager
def _full_precision(device: torch.device) -> Iterator[None]:
    with contextlib.ExitStack() as undo:
        undo.callback(_settings.release)
        _settings.acquire(device)
        if is_autocast(device):
            undo.enter_context(torch.autocast(device.type, enabled=False))
        yield


def is_transformed() -> bool:
    """Under ``torch.func`` or forward-mode differentiation."""
    return torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0


def is_traced() -> bool:
    """Tensors may then have no values to read, and must not be overwritten."""
    return torch.compiler.is_compiling() or is_transformed()


def is_intercepted() -> bool:
    """Is a tracer recording operations, and so blind to what NumPy or Numba does?"""
    return torch.jit.is_tracing() or torch._C._len_torch_dispatch_stack() > 0


def may_overwrite() -> bool:
    """Is neither autograd nor a tracer following the operations?"""
    return not (torch.is_grad_enabled() or is_traced() or torch.jit.is_tracing())


def is_free_to_read(tensor: Tensor) -> bool:
    """Elsewhere than on the CPU that waits for the device, and a trace would keep the value."""
    return not (is_traced() or is_intercepted()) and type(tensor) is Tensor and tensor.is_cpu


def may_be_true(flags: Tensor) -> bool:
    """False only if no flag is set and it costs nothing to look."""
    return not is_free_to_read(flags) or bool(flags.any())


def outside_checkpoints() -> contextlib.AbstractContextManager[Any]:
    """For a graph that is used by itself: each use would run a checkpointed block once more."""
    if is_traced() or torch._C._autograd._top_saved_tensors_default_hooks(False) is None:
        return contextlib.nullcontext()
    return torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda tensor: tensor)


def never_compiled(function: Callable[P, R]) -> Callable[P, R]:
    """Like ``torch.compiler.disable``, without importing the compiler until it is in use."""

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        # To torch 2.9's compiler, every graph is exported.
        if torch.compiler.is_exporting() and not torch.compiler.is_dynamo_compiling():
            raise NotImplementedError(READS_BACK)
        if torch.compiler.is_compiling():
            torch._dynamo.graph_break(msg=READS_BACK)
            return torch.compiler.disable(function)(*args, **kwargs)
        if torch._C._are_functorch_transforms_active() or torch.jit.is_tracing():
            raise NotImplementedError(READS_BACK)
        return function(*args, **kwargs)

    return call
