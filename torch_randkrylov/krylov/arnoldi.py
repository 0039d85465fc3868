"""Randomized Arnoldi: Algorithm 1 of Chung and Gazzola, with its line numbers.

After k steps A Qₖ = Qₖ₊₁ H, with H upper Hessenberg. S = Θ Q is the sketch of the basis, and has
orthonormal columns. Lines 14 and 15, zₖ = argmin ‖H z − β e₁‖ and xₖ = Qₖ zₖ, are the method
``GMRES``; a solve works them out only for the steps that someone looks at.

The equations are those of ``SketchedPass``. ``FullPass`` has Θ = I.
"""

from torch import Tensor

from .orthogonalize.base import Orthogonalizer
from .recurrence import Recurrence


class Arnoldi(Recurrence):
    has_one_basis = True

    def step(self, stage: Orthogonalizer, rows: Tensor | None) -> None:
        A, Q = self.A, self.V
        # Lines 1 to 4 are this step on an empty basis, from q̃ = b.
        q = A.forward(Q.last, rows) if Q.count else self.scaled_data()  # 7: q̃ = A qₖ
        q, h = stage.project(Q, q, None)  # 8-10: s̃ = Θ q̃,  h = Sₖᴴ s̃,  q̃ ← q̃ − Qₖ h
        r = stage.norm(Q, q)  # 11-12: r = ‖s̃ − Sₖ h‖
        Q.append(q, h, r)  # 13: qₖ₊₁ = q̃ / r,  H[1:k+1, k] = [h; r]
