"""A stand-in for a GPU: a device type of its own, whose tensors keep their values on the host.

As on a GPU, its tensors do not mix with host tensors, and NumPy cannot read them. As on Apple's, it
has no double precision. Importing this registers the device for good, so it needs its own process.
"""

import torch
from torch.utils import backend_registration
from torch.utils._python_dispatch import TorchDispatchMode

backend_registration._setup_privateuseone_for_python_backend("toy")
DEVICE = torch.device("toy", 0)
aten = torch.ops.aten
# These may take a host tensor beside one on the device: a copy's other end, or indices.
CROSSING = {aten._to_copy, aten.copy_, aten.index, aten.index_put, aten.index_put_}
# Each copy between the host and the device, as "read" or "write".
TRANSFERS = []
READING = {aten._local_scalar_dense, aten.equal, aten.nonzero, aten.is_nonzero}
LAZY_FLAGS = (torch._C.DispatchKey.Conjugate, torch._C.DispatchKey.Negative)


class Remote(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, held):
        if held.dtype in (torch.float64, torch.complex128):
            raise TypeError(f"this device has no {held.dtype}")
        is_dense = held.layout == torch.strided
        place = (
            {"strides": held.stride(), "storage_offset": held.storage_offset()} if is_dense else {}
        )
        self = cls._make_wrapper_subclass(cls, held.shape, dtype=held.dtype, device=DEVICE, **place)
        torch._C._set_conj(self, held.is_conj())
        torch._C._set_neg(self, held.is_neg())
        self.held = held
        return self

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        return compute(operation, args, dict(kwargs or {}))

    def __repr__(self):
        return f"Remote({self.held!r})"

    def data_ptr(self):
        return self.held.data_ptr()

    def tolist(self):
        TRANSFERS.append("read")
        return self.held.tolist()

    def numpy(self, *, force=False):
        if not force:
            raise TypeError("NumPy cannot read this device; call .cpu() first")
        return self.held.numpy(force=True).copy()


def on_host(value):
    return value.held if isinstance(value, Remote) else value


def mapped(function, value):
    """Over the tensors in an operation's arguments or results. Torch's pytree is far slower."""
    if isinstance(value, torch.Tensor):
        return function(value)
    if isinstance(value, dict):
        return {name: mapped(function, each) for name, each in value.items()}
    if type(value) in (list, tuple):
        return type(value)([mapped(function, each) for each in value])
    return value


def require_one_device(operation, args, tensors):
    host = [each for each in tensors if not isinstance(each, Remote)]
    kind = operation.overloadpacket
    if kind in CROSSING and (kind is aten.copy_ or isinstance(args[0], Remote)):
        return
    writes_to_host = operation._schema.is_mutable and any(each is args[0] for each in host)
    joins = kind in (aten.cat, aten.stack)
    if writes_to_host or any(each.ndim or joins for each in host):
        raise RuntimeError(f"{operation} got tensors on the host and on {DEVICE}")


def compute(operation, args, kwargs):
    if operation.overloadpacket is aten._has_compatible_shallow_copy_type:
        return False
    tensors = []
    mapped(tensors.append, (args, kwargs))
    remote = [each for each in tensors if isinstance(each, Remote)]
    stays = bool(remote) if kwargs.get("device") is None else kwargs["device"].type == DEVICE.type
    if not (remote or stays):
        return operation(*args, **kwargs)
    if remote:
        require_one_device(operation, args, tensors)
    if remote and (not stays or operation.overloadpacket in READING):
        TRANSFERS.append("read")
    elif any(
        e.ndim or operation.overloadpacket in CROSSING for e in tensors if not isinstance(e, Remote)
    ):
        TRANSFERS.append("write")
    if kwargs.get("generator") is not None:
        raise RuntimeError(f"{operation} got a host generator")
    if "device" in kwargs:
        kwargs["device"] = torch.device("cpu")
    excluded = torch._C._dispatch_tls_local_exclude_set()
    for flag in LAZY_FLAGS:
        excluded = excluded.remove(flag)
    with torch._C._ForceDispatchKeyGuard(torch._C._dispatch_tls_local_include_set(), excluded):
        result = operation(*mapped(on_host, args), **mapped(on_host, kwargs))
    if operation._schema.is_mutable:
        return kwargs.get("out", args[0])
    return mapped(Remote, result) if stays else result


class Factories(TorchDispatchMode):
    """Catches what creates a tensor on the device out of nothing, or out of a host tensor."""

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        return compute(operation, args, dict(kwargs or {}))


def _allocate(size, *stride, dtype=None, **_):
    make = torch.empty_strided if stride else torch.empty
    return Remote(make(size, *stride, dtype=dtype, device="cpu"))


def _copy(source, target, non_blocking=False):
    if isinstance(source, Remote) != isinstance(target, Remote):
        TRANSFERS.append("read" if isinstance(source, Remote) else "write")
    on_host(target).copy_(on_host(source))
    return target


def _sparse(*parts, make=torch.sparse_csr_tensor, **options):
    if not isinstance(parts[0], Remote):
        return make(*parts, **options)
    assert all(isinstance(each, Remote) for each in parts[:3])
    return Remote(make(*map(on_host, parts), **options))


# torch.tensor(..., device=...) and sparse constructors go round the dispatch mode.
_kernels = torch.library.Library("aten", "IMPL")
for _name, _kernel in {
    "empty.memory_format": _allocate,
    "empty_strided": _allocate,
    "_copy_from": _copy,
}.items():
    _kernels.impl(_name, _kernel, "PrivateUse1")
torch.sparse_csr_tensor = _sparse
torch.autograd.set_multithreading_enabled(False)
torch.__future__.set_overwrite_module_params_on_conversion(True)
