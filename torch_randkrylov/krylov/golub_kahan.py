"""Randomized Golub-Kahan: Algorithm 2 of Chung and Gazzola, with its line numbers.

After k steps A Vₖ = Uₖ₊₁ M and AᴴUₖ₊₁ = Vₖ₊₁ T, with M upper Hessenberg and T upper triangular.
S = Θ⁽ᵐ⁾U and P = Θ⁽ⁿ⁾V are the sketches of the bases, and have orthonormal columns.

The equations are those of ``SketchedPass``, which ``orthogonalize="rgs"`` selects. ``FullPass`` has
Θ = I, and the short recurrence also knows that M and T are then bidiagonal. ``Deferred`` comes to
the same factorization by the short recurrence.
"""

from torch import Tensor

from .orthogonalize.base import Orthogonalizer
from .recurrence import Recurrence


class GolubKahan(Recurrence):
    has_one_basis = False
    # T[k, k], which with Θ = I is M[k, k] too.
    alpha: Tensor | None = None

    def step(self, stage: Orthogonalizer, rows: Tensor | None) -> None:
        A, U, V = self.A, self.U, self.V
        # Lines 1 to 8 are this step on empty bases, from ũ = b.
        self.extend_U(stage, A.forward(V.last, rows) if V.count else self.scaled_data())  # 11: A vₖ
        self.extend_V(stage, A.adjoint(U.last, rows))  # 19: Aᴴuₖ₊₁

    def extend_U(self, stage: Orthogonalizer, u: Tensor) -> None:
        u, m = stage.project(self.U, u, self.alpha)  # 12-14: s̃ = Θ ũ,  m = Sₖᴴ s̃,  ũ ← ũ − Uₖ m
        self.beta = stage.norm(self.U, u)  # 15-16: β = ‖s̃ − Sₖ m‖
        self.U.append(u, m, self.beta)  # 17: uₖ₊₁ = ũ / β,  M[1:k+1, k] = [m; β]

    def extend_V(self, stage: Orthogonalizer, v: Tensor) -> None:
        v, t = stage.project(self.V, v, self.beta)  # 20-22: p̃ = Θ ṽ,  t = Pₖᴴ p̃,  ṽ ← ṽ − Vₖ t
        self.alpha = stage.norm(self.V, v)  # 23-24: α = ‖p̃ − Pₖ t‖
        self.V.append(v, t, self.alpha)  # 25: vₖ₊₁ = ṽ / α,  T[1:k+1, k+1] = [t; α]

    def truncate(self, count: int) -> None:
        super().truncate(count)
        self.alpha = None
