"""A layer among networks that run in 16 bits."""

import itertools
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn

from ..core.checks import common_batch
from ..core.modes import is_autocast
from ..core.modules import tensors_of
from ..core.tensors import working_dtype
from ..core.warnings import AccuracyWarning, warn
from ..operators.adapters import operator_for_data

_HALF = (torch.float16, torch.bfloat16)


def in_precision_of(network: Any, x: Tensor) -> Tensor:
    """A solve returns 32 bits at least, which a module that was cast to 16 cannot take."""
    weights = network.parameters() if isinstance(network, nn.Module) else ()
    dtype = next((each.dtype for each in weights if each.is_floating_point()), None)
    return x.to(dtype) if dtype in _HALF and not x.is_complex() else x


def _tensors_in(value: Any) -> Iterator[Tensor]:
    if isinstance(value, nn.Module):
        yield from (each for each in tensors_of(value) if each.layout == torch.strided)
    elif isinstance(value, Tensor) and value.layout == torch.strided:
        yield value
    elif isinstance(weights := getattr(value, "weights", None), Tensor):
        yield weights


def _has_overflowed(tensor: Tensor) -> bool:
    is_computed = tensor.grad_fn is not None or tensor.dtype in _HALF or is_autocast(tensor.device)
    return is_computed and not tensor.isfinite().all()


def image_after_overflow(A: Any, b: Any, options: dict[str, Any]) -> Tensor | None:
    """If a network has overflowed in some input: NaN, whose gradients make a loss scaler skip."""
    inputs = list(itertools.chain.from_iterable(map(_tensors_in, (A, b, *options.values()))))
    if not (isinstance(b, Tensor) and any(map(_has_overflowed, inputs))):
        return None
    warn(
        AccuracyWarning(
            "a network has given this layer NaN or infinity, so its image and its gradients are "
            "NaN; a loss scaler will skip this step"
        )
    )
    operator = operator_for_data(A, b)
    batch = common_batch(tuple(b.shape[: -len(operator.out_shape)]), operator.batch_shape, "b")
    if isinstance(prior := options.get("prior"), Tensor):
        batch = common_batch(tuple(prior.shape[: -len(operator.in_shape)]), batch, "prior")
    dtype = working_dtype(b.dtype, operator.has_complex_values())
    image = b.new_full(batch + operator.in_shape, torch.nan, dtype=dtype)
    # Every input gets a gradient, as DistributedDataParallel expects.
    return image * sum((each.sum().real.to(b.device) for each in inputs if each.requires_grad), 1)
