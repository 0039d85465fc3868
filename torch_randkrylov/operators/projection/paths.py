"""Picks the code that computes an exact product: Numba's, Triton's or PyTorch's."""

import importlib

from torch import Tensor

from . import gpu, planes, portable
from .walks import Beam


def has_kernels(tensor: Tensor) -> bool:
    """For its device. No tracer can look into them."""
    return tensor.is_cpu or tensor.is_cuda


def product(beam: Beam, rows: Tensor, adjoint: bool) -> Tensor:
    """Of real ``(batch, values)``."""
    is_real = not hasattr(rows, "fake_mode")
    if is_real and rows.is_cpu:
        # Numba takes a while to import, which only those who project should wait for.
        return planes.product(importlib.import_module(".cpu", __package__), beam, rows, adjoint)
    if is_real and rows.is_cuda and gpu.suits(beam, rows, adjoint):
        return gpu.launch(beam, rows, adjoint)
    return planes.product(portable, beam, rows, adjoint)
