"""The device of this process."""

import os

import torch


def chosen_device(name: str) -> torch.device:
    """Each rank takes the GPU of its number, and all refuse alike if some would have none."""
    if name == "cuda" and not torch.cuda.is_available():
        raise ValueError("--device cuda: PyTorch finds no CUDA device here; use --device cpu")
    if name == "cpu" or not torch.cuda.is_available():
        return torch.device("cpu")
    own, count = int(os.environ.get("LOCAL_RANK", 0)), torch.cuda.device_count()
    if own == 0 and count == 1 and "CUDA_VISIBLE_DEVICES" in os.environ:
        # As under torchrun --virtual-local-rank, where each rank sees its own GPU alone.
        return torch.device("cuda", 0)
    if (ranks := max(own + 1, int(os.environ.get("LOCAL_WORLD_SIZE", 1)))) > count:
        raise ValueError(
            f"{ranks} ranks run on this machine, but it has {count} GPU(s), and ranks cannot share "
            f"one; use --nproc-per-node {count}, or --device cpu"
        )
    return torch.device("cuda", own)
