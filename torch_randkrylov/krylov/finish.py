"""The exact finish: from the bases as they are stored to orthonormal ones.

With the Cholesky factors UᴴU = RᵤᴴRᵤ and VᴴV = RᵥᴴRᵥ, the bases U Rᵤ⁻¹ and V Rᵥ⁻¹ are orthonormal,
and in them M becomes Rᵤ M Rᵥ⁻¹ and T becomes Rᵥ T Rᵤ⁻¹. The Gram matrices of the sketches give
the paper's factors in the same way. ``sides`` is [U, V], or for Arnoldi [V].
"""

import torch
from torch import Tensor

from .factors import Factors, identity, in_new_bases, triangular_inverse
from .side import Side


def _carried_over(
    sides: list[Side], u: Tensor | None, v: Tensor | None
) -> tuple[Tensor, Tensor, Tensor | None]:
    """The first column [β, 0, …], M and T after the bases are multiplied by u⁻¹ and v⁻¹."""
    joined = in_new_bases(sides[0].usable_coefficients(), u, None)
    T = None if len(sides) == 1 else in_new_bases(sides[1].usable_coefficients(), v, u)
    return joined[..., :1], in_new_bases(joined[..., 1:], None, v), T


def factors_of(sides: list[Side], scale: Tensor) -> Factors:
    """In the sketched metric if the sides measure that, and else in the true one."""
    V, true = sides[-1], [side.triangle(side.gram) for side in sides]
    metric, to_true = true, []
    if V.sketched_gram is not None:
        metric = [side.triangle(side.sketched_gram) for side in sides]
        unit = identity(V.count, V.coefficients).expand_as(V.coefficients)
        to_true = [in_new_bases(unit, true[i], metric[i]) for i in (0, -1)]
    first, M, T = _carried_over(sides, metric[0], metric[-1])
    return Factors(M, T, first[:, 0, 0].real * scale, metric[-1], metric[0], true[-1], *to_true)


def stored_recurrence(sides: list[Side], scale: Tensor) -> tuple[Tensor, Tensor]:
    """H and γ with K V = V H and γ v₁ = the start, where K is AᴴA, or A for Arnoldi."""
    first, M, T = _carried_over(sides, None, None)
    start = first[:, 0, 0] * scale
    return (M, start) if T is None else (T @ M, start * T[:, 0, 0])


def orthonormalize(sides: list[Side]) -> None:
    """Make the stored bases orthonormal, in place. They span what they spanned."""
    if sides[-1].gram is not None and sides[-1].count:
        triangles = [side.triangle(side.gram) for side in sides]
        first, M, T = _carried_over(sides, triangles[0], triangles[-1])
        sides[0].coefficients = torch.cat([first, M], 2)
        if T is not None:
            sides[1].coefficients = T
        for side, triangle in zip(sides, triangles, strict=True):
            assert triangle is not None
            _transform(side, triangular_inverse(triangle))
    for side in sides:
        side.gram = side.watch = None


def _transform(side: Side, triangle: Tensor) -> None:
    side.erase_unusable()
    side.basis.transform(triangle)
    side.sketches.transform(triangle)
    if (gram := side.sketched_gram) and (metric := side.triangle(gram)) is not None:
        gram.matrix = (metric @ triangle).mH @ (metric @ triangle)
