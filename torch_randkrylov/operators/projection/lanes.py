"""The two inner loops of a projection, on vectors of two adjacent pixels in all images of a batch.

Numba does not vectorize across so few values by itself, so they are written as LLVM instructions.
Both take ``(planes, places, lengths, count, data, ray, lanes)``. In slab ``k < count`` the ray has
``lengths[2k]`` in pixel ``places[k]`` and ``lengths[2k + 1]`` in the next. ``lanes`` is a tuple as
long as the batch, which makes that length part of the compiled signature.
"""

from collections.abc import Callable, Iterable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

# Sums kept apart, so that an addition need not wait for the last one.
_SUMS = 4


class _Operands:
    def __init__(self, context: Any, builder: Any, signature: Any, args: Any) -> None:
        self.builder, kinds = builder, signature.args
        self.planes, self.places, self.lengths, self.data = (
            context.make_array(kinds[i])(context, builder, args[i]).data for i in (0, 1, 2, 4)
        )
        self.count, self.ray, self.lanes = args[3], args[5], kinds[6].count
        self.scalar = context.get_value_type(kinds[0].dtype)
        self.alignment = kinds[0].dtype.bitwidth // 8

    def _address(self, array: Any, index: Any, stride: int, width: int) -> Any:
        start = self.builder.gep(array, [self.builder.mul(index, index.type(stride))])
        return self.builder.bitcast(start, ir.VectorType(self.scalar, width).as_pointer())

    def ray_address(self) -> Any:
        return self._address(self.data, self.ray, self.lanes, self.lanes)

    def pixels_address(self, k: Any) -> Any:
        place = self.builder.zext(self.builder.load(self.builder.gep(self.places, [k])), k.type)
        return self._address(self.planes, place, self.lanes, 2 * self.lanes)

    def load(self, address: Any) -> Any:
        return self.builder.load(address, align=self.alignment)

    def add_to(self, address: Any, value: Any) -> None:
        total = self.builder.fadd(self.load(address), value, flags=["contract"])
        self.builder.store(total, address, align=self.alignment)

    def picked(self, vector: Any, indices: Iterable[int]) -> Any:
        chosen = list(indices)
        mask = ir.VectorType(ir.IntType(32), len(chosen))(chosen)
        return self.builder.shuffle_vector(vector, vector, mask)

    def times_lengths(self, vector: Any, k: Any) -> Any:
        pair = self.load(self._address(self.lengths, k, 2, 2))
        spread = self.picked(pair, [0] * self.lanes + [1] * self.lanes)
        return self.builder.fmul(vector, spread, flags=["contract"])


def _inner_loop(emit: Callable[[Any, _Operands], None]) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        emit(builder, _Operands(context, builder, signature, args))
        return context.get_dummy_value()

    def typed(
        _: Any, planes: Any, places: Any, lengths: Any, count: Any, data: Any, ray: Any, lanes: Any
    ) -> Any:
        return types.void(planes, places, lengths, types.intp, data, types.intp, lanes), generate

    return intrinsic(typed)


@_inner_loop
def gather(builder: Any, ray: _Operands) -> None:
    """Add the pixels times their lengths to the ray's value."""
    zeros, index = ir.VectorType(ray.scalar, 2 * ray.lanes)(None), ray.count.type
    sums = [cgutils.alloca_once_value(builder, zeros) for _ in range(_SUMS)]

    def add(total: Any, k: Any) -> None:
        ray.add_to(total, ray.times_lengths(ray.load(ray.pixels_address(k)), k))

    evenly = builder.and_(ray.count, index(-_SUMS))
    with cgutils.for_range_slice(builder, index(0), evenly, index(_SUMS)) as (k, _):
        for step, total in enumerate(sums):
            add(total, builder.add(k, index(step)))
    with cgutils.for_range_slice(builder, evenly, ray.count, index(1)) as (k, _):
        add(sums[0], k)
    for total in sums[1:]:
        ray.add_to(sums[0], ray.load(total))
    for start in (0, ray.lanes):
        half = ray.picked(ray.load(sums[0]), range(start, start + ray.lanes))
        ray.add_to(ray.ray_address(), half)


@_inner_loop
def scatter(builder: Any, ray: _Operands) -> None:
    """Add the ray's value times the lengths to the pixels."""
    twice = ray.picked(ray.load(ray.ray_address()), 2 * list(range(ray.lanes)))
    with cgutils.for_range(builder, ray.count) as loop:
        ray.add_to(ray.pixels_address(loop.index), ray.times_lengths(twice, loop.index))
