"""Conjugate gradients on a batch of Hermitian positive definite systems."""

import torch
from torch import Tensor

from ..core.modes import is_intercepted, is_traced, may_be_true
from ..core.spaces import scale_of
from ..core.tensors import Map, inner
from ..operators.products import Products

# Steps between read-backs, without and with a preconditioner. On the CPU they cost nothing.
_BLOCK, _PRECONDITIONED_BLOCK = 8, 2
# With a shortcut to AᴴA, b − Ax is worked out after these steps, and then after every so many.
_EARLY_REFRESHES, _REFRESH = (1, 3, 6), 12


def _ratio(top: Tensor, bottom: Tensor, running: Tensor) -> Tensor:
    """As a column; 0 for samples that have stopped or broken down. NaN stays NaN."""
    goes_on = running & ~(bottom <= 0)
    return torch.where(goes_on, top / torch.where(goes_on, bottom, 1), 0)[:, None]


class ConjugateGradients:
    """``system`` y = ``right``, on flat rows. ``inverse`` roughly undoes ``system``.

    It reads nothing back, and works in place unless autograd or a tracer is following it. An
    ``inverse`` that ``is_hermitian`` saves two inner products in each step.
    """

    def __init__(
        self,
        system: Map,
        right: Tensor,
        inverse: Map | None = None,
        start: Tensor | None = None,
        is_hermitian: bool = False,
    ) -> None:
        self.system, self.inverse = system, inverse
        # An inexact ``inverse`` spoils conjugacy, but with the flexible forms every step descends.
        self.is_flexible = inverse is not None and not is_hermitian
        self.solution = torch.zeros_like(right) if start is None else start
        self.residual = right.clone() if start is None else right - system(start)
        self._is_in_place = not (torch.is_grad_enabled() or is_traced() or is_intercepted())
        # The next direction waits until it is needed, so that the last step applies no ``inverse``.
        self._energy: Tensor | None = None
        # Of the last step: the product (None unless flexible), the momentum's divisor, who ran.
        self._last: tuple[Tensor | None, Tensor, Tensor] | None = None

    @property
    def energy(self) -> Tensor:
        """With a good ``inverse``, about the squared error in the system's norm."""
        if self._energy is None:
            self._energy = self._turn()
        return self._energy

    def step(self, running: Tensor) -> Tensor:
        """Returns by how much the squared error in the system's norm has fallen."""
        energy = self.energy
        slope = inner(self.direction, self.residual) if self.is_flexible else energy
        length, product, curvature = self._move(slope, running)
        self._energy = None
        self._last = (product, curvature, running) if self.is_flexible else (None, energy, running)
        return length[:, 0] * slope

    def _move(self, slope: Tensor, running: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Take the step. Returns its length, ``system(direction)`` and the curvature."""
        product = self.system(self.direction)
        length = _ratio(slope, curvature := inner(self.direction, product), running)
        self.solution = self._added(self.solution, self.direction, length)
        self.residual = self._added(self.residual, product, -length)
        return length, product, curvature

    def _turn(self) -> Tensor:
        descent = self.residual if self.inverse is None else self.inverse(self.residual)
        energy, last, self._last = inner(self.residual, descent), self._last, None
        if last is None:
            self.direction: Tensor = descent.clone() if descent is self.residual else descent
            return energy
        top = energy if last[0] is None else -inner(descent, last[0])
        momentum = _ratio(top, last[1], last[2])
        if self._is_in_place:
            torch.addcmul(descent, self.direction, momentum, out=self.direction)
        else:
            self.direction = torch.addcmul(descent, self.direction, momentum)
        return energy

    def _added(self, total: Tensor, rows: Tensor, factor: Tensor) -> Tensor:
        return total.addcmul_(rows, factor) if self._is_in_place else total.addcmul(rows, factor)


class NormalEquationsCG(ConjugateGradients):
    """CGLS for min ‖Ax − b‖² + ‖λLx‖², from ``start`` or from zero.

    The residual of the normal equations is worked out from b − Ax, since its recurrence would
    square the condition number in the rounding errors. Where AᴴA has a shortcut, the recurrence is
    used for a few steps at a time.
    """

    # ‖b − Ax‖ and Aᴴ(b − Ax).
    misfit_norm: Tensor
    _descent: Tensor

    def __init__(
        self, A: Products, L: Products, lam: Tensor, b: Tensor, start: Tensor | None, inverse: Map
    ) -> None:
        self.A, self.L, self.lam, self.b, self.count = A, L, lam, b, 0
        x = b.new_zeros(len(b), A.domain.length) if start is None else start
        self._set_misfit(b.clone() if start is None else b - A.forward(x).flatten(1))
        super().__init__(A.normal, self._residual_at(x), inverse)
        self.solution = x

    def _move(self, slope: Tensor, running: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        move = self._move_by_products if self.A.normal_map is None else self._move_by_shortcut
        Ld, earlier = self._penalized(self.direction), self.residual
        length = move(slope, inner(Ld, Ld), running)
        self.residual = self._residual_at(self.solution)
        change = earlier.sub_(self.residual).mul_(length.sign())
        return length, change, inner(self.direction, change)

    def _move_by_products(self, slope: Tensor, of_penalty: Tensor, running: Tensor) -> Tensor:
        Ad = self.A.forward(self.direction).flatten(1)
        length = _ratio(slope, inner(Ad, Ad) + of_penalty, running)
        self.solution = self._added(self.solution, self.direction, length)
        self._set_misfit(self._misfit.addcmul_(Ad, length, value=-1))
        return length

    def _move_by_shortcut(self, slope: Tensor, of_penalty: Tensor, running: Tensor) -> Tensor:
        product = self.A.normal(self.direction)
        length = _ratio(slope, inner(self.direction, product) + of_penalty, running)
        self.solution = self._added(self.solution, self.direction, length)
        self.count += 1
        # The first steps take most of the misfit away, and leave their rounding errors behind.
        if self.count in _EARLY_REFRESHES or self.count % _REFRESH == 0:
            self._set_misfit(self.b - self.A.forward(self.solution).flatten(1))
            return length
        earlier, self._descent = self._descent, self._descent.addcmul(product, length, value=-1)
        gain = length[:, 0] * inner(self.direction, earlier + self._descent)
        self.misfit_norm = (self.misfit_norm.square() - gain).clamp(min=0).sqrt()
        return length

    def _set_misfit(self, misfit: Tensor) -> None:
        self._misfit, self.misfit_norm = misfit, self.A.codomain.norm(misfit)
        self._descent = self.A.adjoint(misfit).flatten(1)

    def _penalized(self, x: Tensor) -> Tensor:
        return self.L.forward(x).flatten(1) * self.lam

    def _residual_at(self, x: Tensor) -> Tensor:
        of_penalty = self.L.adjoint(self._penalized(x)).flatten(1)
        return torch.addcmul(self._descent, of_penalty, self.lam, value=-1)


@torch.no_grad()
def conjugate_gradients(
    system: Map,
    right: Tensor,
    tol: Tensor | float,
    limits: Tensor,
    inverse: Map | None = None,
    start: Tensor | None = None,
    may_be_indefinite: bool = False,
) -> tuple[Tensor, Tensor]:
    """Solve each sample in at most its limit of steps; return the solution and its residual.

    If the system ``may_be_indefinite``, a sample stops at its first negative curvature (Steihaug).
    """
    scale = scale_of(right)
    right = right / scale
    state = ConjugateGradients(system, right, inverse, None if start is None else start / scale)
    goal = tol**2 * inner(right, right)
    del right
    block = 1 if goal.is_cpu else _PRECONDITIONED_BLOCK if inverse else _BLOCK
    for step in range(int(limits.max())):
        left = state.energy if inverse is None else inner(state.residual, state.residual)
        running = (left > goal) & (limits > step)
        if step % block == 0 and not running.any():
            break
        gain = state.step(running)
        if may_be_indefinite:
            limits = limits * (gain > 0)
    return state.solution.mul_(scale), state.residual.mul_(scale)


def fixed_conjugate_gradients(
    system: Map, right: Tensor, steps: int, inverse: Map | None
) -> tuple[Tensor, Tensor]:
    """The same with no read-back. Once the residual is rounding, the steps have length zero."""
    scale = scale_of(right.detach())
    state = ConjugateGradients(system, right / scale, inverse, is_hermitian=True)
    least = torch.finfo(right.dtype).eps ** 2 * state.energy.detach()
    for _ in range(steps):
        if not may_be_true(state.step(~(state.energy <= least)) != 0):
            break
    return state.solution * scale, state.residual * scale
