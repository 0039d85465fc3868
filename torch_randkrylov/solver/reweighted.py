"""General penalties and nonnegativity, in a small generalized Krylov space.

Each step bounds the penalty by a weighted quadratic that touches it at the present image. It then
minimizes over the objective's gradient, the previous step and, when λ is being chosen, the
penalty's gradient. These carry LᴴL, so the space reaches the true minimizer, which the Krylov
space of A need not hold. Memory stays at about twenty vectors, however many steps are taken.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..core.memory import require_room
from ..core.stops import StopReason
from ..core.tensors import inner, nonzero
from ..krylov.factors import identity, in_new_bases
from ..operators.algebra import Identity
from ..operators.differences import Gradient
from ..operators.products import Products
from ..regularization.choosers import Chooser, Fixed
from ..regularization.penalties import Penalty
from ..regularization.projected import Projected
from .observer import Observer
from .result import Outcome
from .settings import Settings
from .stopping import checkpoints, tight_tolerance

_VECTORS = 12
_TOL_WITH_RULE = 1e-3
_TOL_REWEIGHTED = 1e-5
# A chosen λ moves by at most this factor in a step.
_LAM_STEP = 1.5
# |t| is rounded off over this multiple of its mean at first. That width shrinks by up to
# _SHRINK a step, once a step gains less than _STALLED of what the rounding costs: a narrow one
# makes flat regions stiff, so they must have settled before.
_FIRST_SMOOTHING = 0.15
_SHRINK = 0.15
_STALLED = 0.003
# The step is preconditioned by the diagonal of λ²LᴴWL plus this share of ‖A‖². Sparsity gains
# most from the weights alone, which let the few bright pixels grow fast.
_SHARE_WITH_GRADIENT, _SHARE_WITH_IDENTITY = 0.3, 1e-5


class Table(dict[str, Tensor | None]):
    def table(self) -> "Table":
        return self


class Direction(NamedTuple):
    """Flat rows, with their images under A and L."""

    x: Tensor
    Ax: Tensor
    Lx: Tensor

    def times(self, factor: Tensor) -> "Direction":
        return Direction(*(part * factor[:, None] for part in self))


def _projected(fit: Tensor, penalty: Tensor, eps: float) -> Projected:
    """The standard form of the small problem, from the Gram matrices of [AQ, r] and [LQ, Lx]."""
    k = fit.shape[-1] - 1

    def factor(gram: Tensor, for_zero: float) -> Tensor:
        size = gram.diagonal(dim1=1, dim2=2).real
        floor = torch.where(size > 0, eps * size, for_zero)
        for boost in (10, 1e3, 1e5, 1e8, 1e16):
            triangle, failed = torch.linalg.cholesky_ex(
                gram + torch.diag_embed(boost * floor), upper=True
            )
            if not failed.numpy().any():
                break
        return triangle

    data_side, penalty_side = factor(fit, 1e-200), factor(penalty, 1.0)
    M = in_new_bases(data_side[..., :k], None, penalty_side)
    return Projected(
        "residual", M, None, (data_side[..., k:] + M @ penalty_side[:, :k, k:])[..., 0], eps
    )


class ReweightedSolve:
    def __init__(
        self,
        settings: Settings,
        A: Products,
        L: Products,
        penalty: Penalty,
        b: Tensor,
        chooser: Chooser,
        observer: Observer,
        lower: Tensor | None,
        start: Tensor | None,
    ) -> None:
        longest = max(A.domain.length, A.codomain.length, L.codomain.length)
        size = _VECTORS * len(b) * longest * b.element_size()
        require_room(size, b.device, "this solve", "solve fewer samples at once, or crop the image")
        self.settings, self.A, self.L, self.penalty = settings, A, L, penalty
        self.chooser, self.observer = chooser, observer
        self.lam_is_fixed = isinstance(chooser, Fixed)
        self.eps = torch.finfo(b.dtype).eps
        self.lam = chooser.before_first_step(len(b))
        self.b, self.lower = b, lower
        x = b.new_zeros(len(b), A.domain.length) if start is None else start
        self.image = self._direction(x if lower is None else torch.maximum(x, lower))
        self.residual = b - self.image.Ax
        self.previous: Direction | None = None
        if penalty.p != 2:
            # The Rayleigh quotient of Aᴴb is close to ‖A‖².
            back_projection = A.adjoint(b / nonzero(b.abs().amax(1, keepdim=True))).flatten(1)
            gain = A.codomain.norm(A.forward(back_projection).flatten(1)) / nonzero(
                A.domain.norm(back_projection)
            )
            self.squared_norm = gain.square()[:, None, None]
        self.smoothing = torch.full_like(self.lam, _FIRST_SMOOTHING)
        self.running = np.ones(len(b), bool)

    def _direction(self, x: Tensor) -> Direction:
        return Direction(x, self.A.forward(x).flatten(1), self.L.forward(x).flatten(1))

    def _weights(self) -> Tensor | None:
        """w with Σ|Lx|ᵖ ≤ Σ w|Lx|² + const, shaped ``(batch, 1, entries that are not coupled)``."""
        p = self.penalty.p
        if p == 2:
            return None
        groups = int(np.prod(self.L.codomain.shape[: self.penalty.coupled]))
        parts = self.image.Lx.unflatten(1, (groups, -1))
        squares = (parts.abs() if parts.is_complex() else parts).square().sum(1, keepdim=True)
        mean = squares.sqrt().mean(2, keepdim=True)
        smoothing = self.smoothing.to(mean)[:, None, None]
        if self.penalty.coupled == 0:
            # Most entries of a sparse image are zero, so its mean says little about its scale.
            mean = squares.mean(2, keepdim=True) / nonzero(mean) * smoothing
        smoothed = squares.add_((smoothing * mean).square())
        weights = (smoothed.rsqrt_() if p == 1 else smoothed.pow_(p / 2 - 1)).mul_(p / 2)
        # At the zero image no quadratic touches the penalty; the first step just fits the data.
        return weights.nan_to_num_(posinf=0.0)

    @staticmethod
    def _weighted(rows: Tensor, weights: Tensor | None) -> Tensor:
        if weights is None:
            return rows
        return (rows.unflatten(1, (-1, weights.shape[2])) * weights).flatten(1)

    def _preconditioner(self, weights: Tensor | None, shift: Tensor) -> Tensor | None:
        L = self.penalty.operator
        if weights is None or not (isinstance(L, Identity) or self.penalty.coupled):
            return None
        share, diagonal = _SHARE_WITH_IDENTITY, weights
        if isinstance(L, Gradient):
            share, diagonal = _SHARE_WITH_GRADIENT, L.weighted_diagonal(weights)
        return torch.addcmul(
            nonzero(share * self.squared_norm), diagonal, shift[..., None]
        ).reciprocal_()

    def _space(self, weights: Tensor | None) -> list[Direction]:
        shift = self.lam.square().to(self.b.real)[:, None]
        pull = self.L.adjoint(self._weighted(self.image.Lx, weights)).flatten(1)
        back_projection = self.A.adjoint(self.residual).flatten(1)
        rows = [torch.addcmul(back_projection, pull, shift, value=-1)]
        # To steer the residual, the space needs the two terms' gradients apart.
        rows += [] if self.lam_is_fixed else [pull]
        if (diagonal := self._preconditioner(weights, shift)) is not None:
            rows = [self._weighted(row, diagonal) for row in rows]
        if self.lower is not None:
            is_free = (self.image.x > self.lower) | (rows[0] > 0)
            rows = [row * is_free for row in rows]
        space = [self._direction(row / nonzero(row.abs().amax(1, keepdim=True))) for row in rows]
        return space if self.previous is None else [*space, self.previous]

    def _grams(self, space: list[Direction], weights: Tensor | None) -> tuple[Tensor, Tensor]:
        fit = [each.Ax for each in space] + [self.residual]
        penalty = [each.Lx for each in space] + [self.image.Lx]
        rows, columns = np.triu_indices(len(fit))
        weighted = [self._weighted(each, weights) for each in penalty]
        dots = [
            torch.linalg.vecdot(left[i], right[j])
            for left, right in ((fit, fit), (penalty, weighted))
            for i, j in zip(rows, columns, strict=True)
        ]
        values = torch.stack(dots, 1).cpu()
        if not np.isfinite(values.numpy()).all():
            raise FloatingPointError("the operator returned NaN or infinity, or the data overflows")
        values = values.to(torch.promote_types(values.dtype, torch.float64)).unflatten(1, (2, -1))
        grams = values.new_zeros(len(values), 2, len(fit), len(fit))
        grams[..., columns, rows] = values.conj()
        grams[..., rows, columns] = values
        return grams[:, 0], grams[:, 1]

    def _coordinates(self, fit: Tensor, penalty: Tensor, step: int) -> Tensor:
        if not self.lam_is_fixed:
            lam = self.chooser.choose(_projected(fit, penalty, self.eps), np.arange(len(fit)))
            lam = torch.where(penalty[:, 0, 0].real > 0, lam, 0)
            limited = lam.clamp(self.lam / _LAM_STEP, self.lam * _LAM_STEP)
            lam = torch.where(self.lam > 0, limited, lam)
            self.lam = torch.where(torch.from_numpy(self.running), lam, self.lam)
        shift = self.lam.square()[:, None, None]
        matrix = (fit + shift * penalty)[:, :-1, :-1]
        right = (fit - shift * penalty)[:, :-1, -1:]
        unit = nonzero(matrix.diagonal(dim1=1, dim2=2).real).rsqrt()[..., None]
        matrix = unit * matrix * unit.mT + 10 * self.eps * identity(matrix.shape[1], matrix)
        z = unit * torch.linalg.solve(matrix, unit * right)
        gain = (z.mH @ right).real[:, 0, 0]
        stalled = _STALLED * self.smoothing * (shift * penalty)[:, -1, -1].real
        shrink = (_SHRINK / (1 + (gain / stalled).square())).nan_to_num()
        if not self.penalty.coupled:
            shrink = torch.full_like(shrink, 0.1)
        self.smoothing = (self.smoothing * (1 - shrink)).clamp(min=0.2 / step)
        return z[..., 0] * torch.from_numpy(self.running)[:, None]

    def _step(self, step: int) -> None:
        weights = self._weights()
        space = self._space(weights)
        z = self._coordinates(*self._grams(space, weights), step).to(self.b)
        move = space[0].times(z[:, 0])
        for column, direction in enumerate(space[1:], 1):
            for total, part in zip(move, direction, strict=True):
                total.addcmul_(part, z[:, column, None])
        if self.lower is not None:
            move = self._feasible(move.x, self.lower, weights)
        self.image = Direction(*(a + b for a, b in zip(self.image, move, strict=True)))
        if self.lower is not None:
            self.image.x.clamp_(min=self.lower)
        self.residual -= move.Ax
        self.previous = move

    def _feasible(self, move: Tensor, lower: Tensor, weights: Tensor | None) -> Direction:
        """The move projected onto the constraint, and shortened if that made it overshoot."""
        cut = self._direction(torch.maximum(move, lower - self.image.x))
        shift = self.lam.square().to(self.b)
        weighted = self._weighted(cut.Lx, weights)
        slope = inner(cut.Ax, self.residual) - shift * inner(weighted, self.image.Lx)
        best = slope / nonzero(inner(cut.Ax, cut.Ax) + shift * inner(weighted, cut.Lx))
        # Any step below twice the best one descends, and the whole one lands on the bound.
        return cut.times(torch.where(best > 0.6, 1, best.clamp(min=0)))

    def _tolerance(self) -> float:
        if self.settings.tol is not None:
            return self.settings.tol
        if not self.lam_is_fixed:
            return _TOL_WITH_RULE
        return max(tight_tolerance(self.eps), 0 if self.penalty.p == 2 else _TOL_REWEIGHTED)

    def run(self) -> Outcome:
        norm, tol = self.A.domain.norm, self._tolerance()
        steps = np.zeros(len(self.b), int)
        reasons = np.full(len(self.b), StopReason.MAX_ITER)
        lams, residuals, change = [], [], np.full(len(self.b), np.nan)
        checks, earlier = set(checkpoints(self.settings.max_iter)), self.image.x
        for step in range(1, self.settings.max_iter + 1):
            self._step(step)
            steps += self.running
            lams.append(self.lam)
            residuals.append(self.A.codomain.norm(self.residual))
            state = {
                "x": self.image.x,
                "lam": self.lam,
                "residual": residuals[-1],
                "condition": None,
            }
            if self.observer.see(step, state.__getitem__):
                reasons[self.running] = StopReason.CALLBACK
                break
            if tol and step in checks:
                moved = (norm(self.image.x - earlier) / nonzero(norm(self.image.x))).cpu().numpy()
                change[self.running], settled = moved[self.running], moved <= tol
                reasons[self.running & settled] = StopReason.CONVERGED
                self.running &= ~settled
                earlier = self.image.x
                if not self.running.any():
                    break
        if self.lower is None or not self.lower.any():
            reasons[(self.A.codomain.norm(self.b) == 0).cpu().numpy()] = StopReason.ZERO_DATA
        history = torch.stack(residuals, 1).cpu().double()
        errors = self.observer.error_table(len(lams), len(steps))
        table = Table(lam=torch.stack(lams, 1), residual=history, error=errors)
        return Outcome(self.image.x, self.lam, history[:, -1], steps, list(reasons), table, change)
