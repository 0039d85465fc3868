"""Operators of which each rank holds some rows."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import scipy.sparse
import torch
from torch import Tensor

from ..core.spaces import Space
from ..core.tensors import Array, Map
from ..operators.adapters import as_operator
from ..operators.base import LinearOperator, Matrix, PreparedOperator
from ..operators.geometry import rays_between
from ..operators.projector import Projector
from ..operators.rays import RayTracing
from .collectives import Group, gathered, rank_and_size, reduced


def even_lengths(count: int, parts: int) -> list[int]:
    if count < parts:
        raise ValueError(f"cannot share {count} entries among {parts} ranks; start fewer")
    return [count // parts + (part < count % parts) for part in range(parts)]


def _own(lengths: Sequence[int], rank: int) -> slice:
    return slice(*[0, *itertools.accumulate(lengths)][rank : rank + 2])


def own_rows(count: int, group: Group = None) -> slice:
    """This rank's share of ``count`` rows: consecutive, and as even as possible.

    Args:
        count: the rows of all ranks together.
        group: the process group; by default all ranks.

    Returns:
        A slice, with which to cut the data.

    >>> import torch.distributed as dist
    >>> dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)
    >>> own_rows(10)
    slice(0, 10, None)
    >>> dist.destroy_process_group()
    """
    rank, size = rank_and_size(group)
    return _own(even_lengths(count, size), rank)


def shard_matrix(
    matrix: Matrix, *, in_shape: Sequence[int] | None = None, group: Group = None
) -> LinearOperator:
    """This rank's rows of a dense or SciPy sparse matrix; the whole can be freed afterwards.

    Args:
        matrix, in_shape: ``(m, n)``, and the image that its columns stand for.
        group: the process group; by default all ranks.

    Returns:
        The operator of the rows ``own_rows(m)``.

    >>> import torch.distributed as dist
    >>> dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)
    >>> shard_matrix(torch.ones(6, 4), in_shape=(2, 2)).out_shape
    (6,)
    >>> dist.destroy_process_group()
    """
    rows: Any = scipy.sparse.csr_array(matrix) if scipy.sparse.issparse(matrix) else matrix
    return as_operator(rows[own_rows(matrix.shape[0], group)], in_shape=in_shape)


def shard_rays(
    size: int | Sequence[int],
    starts: Array,
    ends: Array,
    *,
    dtype: torch.dtype | None = None,
    group: Group = None,
) -> RayTracing:
    """``RayTracing`` of this rank's share of the flattened rays; no other ray is traced.

    Args:
        size, starts, ends, dtype: as for ``RayTracing``, with the rays of all ranks.
        group: the process group; by default all ranks.

    Returns:
        The operator of the rays ``own_rows(count)``.

    >>> import torch.distributed as dist
    >>> dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)
    >>> shard_rays(4, [[-2.0, 0.5]], [[2.0, 0.5]])(torch.ones(4, 4))
    tensor([4.])
    >>> dist.destroy_process_group()
    """
    rays = rays_between(starts, ends)
    own = own_rows(len(rays.starts), group)
    return RayTracing(size, rays.starts[own], rays.ends[own], dtype=dtype)


def shard_angles(projector: Projector, *, group: Group = None) -> Projector:
    """A ``Projector`` of this rank's share of the angles; its data is ``b[own_rows(angles)]``.

    Args:
        projector: of all angles.
        group: the process group; by default all ranks.

    >>> import torch.distributed as dist
    >>> dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)
    >>> shard_angles(Projector.parallel_beam(4, [0, 90], 6)).out_shape
    (2, 6)
    >>> dist.destroy_process_group()
    """
    if not isinstance(projector, Projector):
        raise TypeError(f"shard_angles takes a Projector, not {type(projector).__name__}")
    return projector.of_angles(own_rows(projector.out_shape[0], group))


class ShardedSpace(Space):
    """This rank's consecutive entries of a vector."""

    def __init__(self, shape: tuple[int, ...], lengths: Sequence[int], group: Group) -> None:
        super().__init__(shape)
        self.lengths, self.group = lengths, group
        self.own = _own(lengths, rank_and_size(group)[0])
        self.offset, self.dimension, self.longest_part = self.own.start, sum(lengths), max(lengths)

    def total(self, partial: Tensor) -> Tensor:
        return reduced(partial, self.group)

    def largest(self, partial: Tensor) -> Tensor:
        return reduced(partial, self.group, largest=True)

    def norm(self, vectors: Tensor) -> Tensor:
        return self.total(super().norm(vectors).square()).sqrt()

    def whole(self, part: Tensor) -> Tensor:
        return gathered(part, self.lengths, self.group)


class ShardedOperator(PreparedOperator):
    """From this rank's slice of the image to its own data, with one collective per product."""

    def __init__(self, rows: LinearOperator, data_lengths: Sequence[int], group: Group) -> None:
        pixels = math.prod(rows.in_shape)
        # Arnoldi has one basis, so a square operator must cut both sides alike.
        is_square = pixels == sum(data_lengths)
        lengths = data_lengths if is_square else even_lengths(pixels, len(data_lengths))
        super().__init__(lengths[rank_and_size(group)[0]], rows.out_shape)
        self.rows = rows
        self.domain = ShardedSpace(self.in_shape, lengths, group)
        self.codomain = ShardedSpace(self.out_shape, data_lengths, group)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.rows.batch_shape

    def is_shared_by_samples(self) -> bool:
        return self.rows.is_shared_by_samples()

    def has_complex_values(self) -> bool:
        return self.rows.has_complex_values()

    def foreign_parts(self) -> list[object]:
        # Each rank has tested its own rows, without the others.
        return []

    def vector_spaces(self) -> tuple[Space, Space]:
        return self.domain, self.codomain

    def _prepare(self, dtype: torch.dtype) -> tuple[Map, Map]:
        (forward, adjoint), image, domain = (
            self.rows.prepared_maps(dtype),
            self.rows.in_shape,
            self.domain,
        )
        return (
            lambda x: forward(domain.whole(x).unflatten(-1, image)),
            lambda y: domain.total(adjoint(y).flatten(-len(image)))[..., domain.own],
        )
