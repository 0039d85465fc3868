"""Solves whose operator and bases are spread over the ranks of ``torch.distributed``."""

from .collectives import RankError
from .sharding import own_rows, shard_angles, shard_matrix, shard_rays
from .solve import solve

__all__ = ["RankError", "own_rows", "shard_angles", "shard_matrix", "shard_rays", "solve"]
