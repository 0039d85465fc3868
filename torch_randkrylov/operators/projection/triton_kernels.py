"""Triton kernels that walk on the images as they are, so that a product is one launch.

A program takes a block of rays. Its second axis is the images of a batch, or a cone's detector
rows. The adjoint adds atomically. Sizes are not specialized, so one binary serves all of them.
"""

import triton
import triton.language as tl

from . import walks as table

ACROSS, SLOPE, FIRST, LAST, COURSE, SHARE, SHARE_GAIN = map(
    tl.constexpr,
    (
        table.ACROSS,
        table.SLOPE,
        table.FIRST,
        table.LAST,
        table.COURSE,
        table.SHARE,
        table.SHARE_GAIN,
    ),
)
BITS, ONE, STEEP, REVERSED = map(tl.constexpr, (table.BITS, table.ONE, table.STEEP, table.REVERSED))
# Stands in for a slope of zero.
LEVEL = tl.constexpr(1e-18)


@triton.jit
def _real(fixed: tl.tensor, real: tl.constexpr) -> tl.tensor:
    return fixed.to(real) * (1.0 / ONE)


@triton.jit
def _walk(entries: tl.tensor, is_ray: tl.tensor) -> tl.tuple:
    """Beyond the last ray it is empty."""
    return (
        tl.load(entries + ACROSS, is_ray, 0),
        tl.load(entries + SLOPE, is_ray, 0),
        tl.load(entries + FIRST, is_ray, 0),
        tl.load(entries + LAST, is_ray, 0),
        tl.load(entries + COURSE, is_ray, 0),
    )


@triton.jit
def _piece(
    walk: tl.tuple,
    step: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    second: tl.constexpr,
    real: tl.constexpr,
) -> tl.tuple:
    """A pixel, whether the ray meets it, and its start and run there as shares of the slab."""
    across, slope, first, last, course = walk
    position = across + slope * step
    start = tl.minimum(tl.maximum(_real(first - step * ONE, real), 0.0), 1.0)
    end = tl.minimum(tl.maximum(_real(last - step * ONE, real), 0.0), 1.0)
    turn = (-(position & (ONE - 1)) + ONE).to(real) / tl.maximum(slope.to(real), LEVEL)
    turn = tl.minimum(tl.maximum(turn, start), end)
    if second:
        start = turn
    else:
        end = turn
    slab = tl.where((course & REVERSED) != 0, tl.maximum(height, width) - 1 - step, step)
    cell, is_steep = (position >> BITS) + second, (course & STEEP) != 0
    x, y = tl.where(is_steep, cell, slab), tl.where(is_steep, slab, cell)
    is_met = (end > start) & (x >= 0) & (x < width) & (y >= 0) & (y < height)
    return (height - 1 - y) * width + x, is_met, start, end - start


@triton.jit
def _transfer(
    places: tl.tensor, is_met: tl.tensor, run: tl.tensor, values: tl.tensor, adjoint: tl.constexpr
) -> tl.tensor:
    if adjoint:
        tl.atomic_add(places, run * values, is_met, sem="relaxed")
    else:
        values += run * tl.load(places, is_met, 0.0)
    return values


@triton.jit
def _stretch(slope: tl.tensor, real: tl.constexpr) -> tl.tensor:
    rise = _real(slope, real)
    return tl.sqrt(1 + rise * rise)


@triton.jit(do_not_specialize=["batch", "rays", "height", "width"])
def slices(
    images: tl.tensor,
    data: tl.tensor,
    walks: tl.tensor,
    batch: tl.int64,
    rays: tl.int64,
    height: tl.int64,
    width: tl.int64,
    adjoint: tl.constexpr,
    block: tl.constexpr,
    lanes: tl.constexpr,
) -> None:
    real: tl.constexpr = data.dtype.element_ty
    program, blocks = tl.program_id(0).to(tl.int64), tl.cdiv(rays, block)
    ray = program % blocks * block + tl.arange(0, block)[:, None]
    sample = program // blocks * lanes + tl.arange(0, lanes)[None, :]
    is_own, walk = (ray < rays) & (sample < batch), _walk(walks + ray * (COURSE + 1), ray < rays)
    readings, stretch = data + sample * rays + ray, _stretch(walk[1], real)
    values = tl.zeros((block, lanes), real)
    if adjoint:
        values = tl.load(readings, is_own, 0.0) * stretch
    step = tl.full((), 0, tl.int64)
    while step < tl.maximum(height, width):
        for second in tl.static_range(2):
            pixel, is_met, _, run = _piece(walk, step, height, width, second, real)
            places = images + sample * height * width + pixel
            values = _transfer(places, is_met & is_own, run, values, adjoint)
        step += 1
    if not adjoint:
        tl.store(readings, values * stretch, is_own)


@triton.jit(do_not_specialize=["lift", "rays", "columns", "rows", "depth", "height", "width"])
def cone(
    volumes: tl.tensor,
    data: tl.tensor,
    walks: tl.tensor,
    heights: tl.tensor,
    tilts: tl.tensor,
    lift: tl.int64,
    rays: tl.int64,
    columns: tl.int64,
    rows: tl.int64,
    depth: tl.int64,
    height: tl.int64,
    width: tl.int64,
    adjoint: tl.constexpr,
    block: tl.constexpr,
    lanes: tl.constexpr,
) -> None:
    """``rays`` are those of the fan. ``lift`` is in fixed point, like the tables."""
    real: tl.constexpr = data.dtype.element_ty
    program, blocks, bands = (
        tl.program_id(0).to(tl.int64),
        tl.cdiv(rays, block),
        tl.cdiv(rows, lanes),
    )
    ray = program % blocks * block + tl.arange(0, block)[:, None]
    row = program // blocks % bands * lanes + tl.arange(0, lanes)[None, :]
    sample, entries = program // blocks // bands, walks + ray * (SHARE_GAIN + 1)
    is_own, walk = (ray < rays) & (row < rows), _walk(entries, ray < rays)
    origin = tl.load(entries + SHARE, ray < rays, 0)
    gain = tl.load(entries + SHARE_GAIN, ray < rays, 0)
    level = _real(tl.load(heights + row, row < rows, 0), real)
    tilt = _real(tl.load(tilts + row * columns + ray % columns, is_own, 0), real)
    stretch, rise = _stretch(walk[1], real) * tilt, _real(gain, real)
    reach = 1 / tl.maximum(tl.abs(rise * level), LEVEL)
    # Heights are counted from the middle, where a cone's rays are closest to level.
    half = _real(lift, real) + (depth % 2).to(real) * 0.5
    readings = data + (sample * rays + ray - ray % columns) * rows + row * columns + ray % columns
    values = tl.zeros((block, lanes), real)
    if adjoint:
        values = tl.load(readings, is_own, 0.0) * stretch
    step = tl.full((), 0, tl.int64)
    while step < tl.maximum(height, width):
        share = _real(origin + gain * step, real)
        for second in tl.static_range(2):
            pixel, is_met, start, run = _piece(walk, step, height, width, second, real)
            enters, leaves = share + rise * start, share + rise * (start + run)
            bottom = tl.minimum(enters * level, leaves * level) + half
            cell = tl.floor(bottom)
            part = tl.minimum((cell + 1 - bottom) * reach, run)
            for above in tl.static_range(2):
                layer = (depth - 1) - depth // 2 - cell.to(tl.int64) - above
                places = volumes + (sample * depth + layer) * height * width + pixel
                is_inside = is_met & is_own & (part > 0) & (layer >= 0) & (layer < depth)
                values = _transfer(places, is_inside, part, values, adjoint)
                part = run - part
        step += 1
    if not adjoint:
        tl.store(readings, values * stretch, is_own)
