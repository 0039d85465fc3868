"""Randomness that comes from a seed alone, and is the same on every device."""

import torch
from torch import Tensor

from .checks import as_count

# Erratic values are cos(j² mod this prime).
_PRIME = 1009


def erratic(start: int, stop: int, like: Tensor) -> Tensor:
    """Part of a fixed sequence without a pattern, made on the device and the same on every rank."""
    index = torch.arange(start, stop, device=like.device)
    return (index * index % _PRIME).to(like.dtype).cos()


def generator_for(seed: int) -> torch.Generator:
    return torch.Generator().manual_seed(as_count(seed, "seed", least=0))


def random_signs(shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
    bits = torch.randint(2, shape, generator=generator, dtype=torch.int8, device="cpu")
    return bits.mul_(2).sub_(1).to(torch.get_default_dtype())
