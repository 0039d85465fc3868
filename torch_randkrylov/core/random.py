"""Randomness that comes from a seed alone, and is the same on every device."""

import torch
from torch import Tensor

from .checks import as_count


def generator_for(seed: int) -> torch.Generator:
    return torch.Generator().manual_seed(as_count(seed, "seed", least=0))


def random_signs(shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
    bits = torch.randint(2, shape, generator=generator, dtype=torch.int8, device="cpu")
    return bits.mul_(2).sub_(1).to(torch.get_default_dtype())
