"""Randomized Golub-Kahan: Algorithm 2 of Chung and Gazzola, with its line numbers.

After k steps A Vₖ = Uₖ₊₁ M and AᴴUₖ₊₁ = Vₖ₊₁ T, with M upper Hessenberg and T upper triangular.
S = Θ⁽ᵐ⁾U and P = Θ⁽ⁿ⁾V are the sketches of the bases, and have orthonormal columns.

The equations are those of ``SketchedPass``. ``FullPass`` has Θ = I, and the short recurrence also
knows that M and T are then bidiagonal.
"""

from torch import Tensor

from .orthogonalize.base import Orthogonalizer
from .recurrence import Recurrence


class GolubKahan(Recurrence):
    has_one_basis = False
    # T[k, k], which with Θ = I is M[k, k] too.
    alpha: Tensor | None = None

    def step(self, way: Orthogonalizer, rows: Tensor | None) -> None:
        A, U, V = self.A, self.U, self.V
        # Lines 1 to 8 are this step on empty bases, from ũ = b.
        u = A.forward(V.last, rows) if V.count else self.scaled_data()  # 11: ũ = A vₖ
        u, m = way.project(U, u, self.alpha)  # 12-14: s̃ = Θ ũ,  m = Sₖᴴ s̃,  ũ ← ũ − Uₖ m
        beta = way.norm(U, u)  # 15-16: β = ‖s̃ − Sₖ m‖
        U.append(u, m, beta)  # 17: uₖ₊₁ = ũ / β,  M[1:k+1, k] = [m; β]

        v = A.adjoint(U.last, rows)  # 19: ṽ = Aᴴuₖ₊₁
        v, t = way.project(V, v, beta)  # 20-22: p̃ = Θ ṽ,  t = Pₖᴴ p̃,  ṽ ← ṽ − Vₖ t
        self.alpha = way.norm(V, v)  # 23-24: α = ‖p̃ − Pₖ t‖
        V.append(v, t, self.alpha)  # 25: vₖ₊₁ = ṽ / α,  T[1:k+1, k+1] = [t; α]

    def truncate(self, count: int) -> None:
        super().truncate(count)
        self.alpha = None
