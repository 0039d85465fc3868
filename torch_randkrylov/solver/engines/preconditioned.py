"""The engines for a quadratic objective whose λ is known before the first step."""

import numpy as np
import torch
from torch import Tensor

from ...core.spaces import Space, scale_of
from ...core.stops import StopReason
from ...core.tensors import inner, safe_divisor
from ...krylov.conjugate import ConjugateGradients, NormalEquationsCG
from ...objective.preconditioners.base import OnImages, Preconditioner
from ...objective.preconditioners.exact import Diagonalized
from ...objective.preconditioners.on_data import OnData
from ...objective.rules.base import Chooser
from .base import Engine, Movement, is_unconverged, tight_tolerance
from .stepping import SteppingEngine

# The image's own error is about 0.3 ‖Ax − b‖ / λ. With a chosen λ, the distance to the minimizer
# may be this multiple of the same, which adds less than a percent to it.
_SETTLED = 0.03
# What is left with an unknown boundary sits in the corners. It is held to that of so many pixels.
_CORNER_PIXELS = 48**2
# Gains that fall below this share are taken to go on so, but to leave no less than the last ones
# over the second.
_FALLING, _MOST_AHEAD = 0.6, 3


class PreconditionedEngine(SteppingEngine):
    def __init__(self, preconditioner: Preconditioner, chooser: Chooser, last_step: int) -> None:
        super().__init__(preconditioner.problem.b.detach(), chooser, last_step, None)
        self.preconditioner = preconditioner

    def settled_misfit(self) -> Tensor:
        """The minimizer's b − A x as far as it is known, at any scale."""
        return self.b - self.preconditioner.products.forward(self.image()).flatten(1)


class ExactEngine(PreconditionedEngine):
    """One step, by a transform."""

    def __init__(self, exact: Diagonalized, chooser: Chooser) -> None:
        super().__init__(exact, chooser, 1)
        self._x, self._residual = exact.minimizer(self.lam)
        self.is_point = (exact.blur.norm >= exact.blur.gain).expand(len(self.b)).numpy()

    def image(self) -> Tensor:
        return self._x

    def residual(self) -> Tensor:
        return self._residual

    def step(self) -> None:
        # As in the other engines, EXACT is for a Krylov space that ends, as that of no blur does.
        self.stops.stop(np.flatnonzero(self.stops.running & self.is_point), 1, StopReason.EXACT)
        self.stops.stop(np.flatnonzero(self.stops.running), 1, StopReason.CONVERGED)

    def movement(self, samples: np.ndarray) -> Movement:
        return Movement(np.zeros(len(samples)), 0.0)


class DualPCGEngine(PreconditionedEngine):
    """Preconditioned conjugate gradients on the dual system (AAᴴ + λ²I) y = b, with x = Aᴴy."""

    shortest_block = 1

    def __init__(self, on_data: OnData, chooser: Chooser, last_step: int) -> None:
        super().__init__(on_data, chooser, last_step)
        self.pixels, self.system = on_data.pixels_with_corners, on_data.system(self.lam)
        self.scale = scale_of(self.b)
        data = self.b / self.scale
        self.right, start = self.system.vector(data), self.system.start(data)
        del data
        self.cg = ConjugateGradients(self.system.product, self.right, self.system.inverse, start)
        self.gains: list[Tensor] = []

    def image(self) -> Tensor:
        return self.system.image(self.cg.solution) * (self.scale / self.system.unit)

    def residual(self) -> Tensor:
        misfit = torch.addcmul(self.cg.residual, self.cg.solution, self.system.shift)
        return Space(misfit.shape[1:]).norm(misfit) * self.scale[:, 0]

    def settled_misfit(self) -> Tensor:
        return self.system.data(self.cg.solution)

    def step(self) -> None:
        # Once the residual is far below rounding, further steps would only underflow.
        self.gains.append(self.cg.step(self.running & (self.cg.energy > self.eps**4)))

    def movement(self, samples: np.ndarray) -> Movement:
        y = self.cg.solution
        penalized = self.system.shift[:, 0] * inner(y, y)
        size = inner(y, self.right) - inner(y, self.cg.residual) - penalized
        squares = torch.stack([self._squared_error(), penalized, size]).clamp(min=0)
        error, noise, size = squares.sqrt().cpu().double().numpy()[:, samples]
        if not np.isfinite(error + size).all():
            raise FloatingPointError(f"the solution overflows {self.b.dtype}; raise λ")
        size, suited = size + 1e-100, tight_tolerance(self.eps)
        if not self.chooser.is_estimate:
            return Movement(error / size, suited)
        share = min(_CORNER_PIXELS / self.pixels, 1) if self.pixels else 1
        return Movement(error / size, np.maximum(_SETTLED * share**0.5 * noise / size, suited))

    def _squared_error(self) -> Tensor:
        """The preconditioner's estimate, or what is left if the gains keep falling as they do."""
        estimate, span = self.cg.energy.abs(), max(self.steps // 4, 2)
        if self.steps < 2 * span:
            return estimate
        before, last = torch.stack(self.gains[-2 * span :]).unflatten(0, (2, span)).sum(1)
        left = (last * last / (before - last)).maximum(last / _MOST_AHEAD)
        return torch.where(last < _FALLING * before, left.minimum(estimate), estimate)


class PCGLSEngine(PreconditionedEngine):
    """Preconditioned CGLS. Every step minimizes along its direction, whatever gave that."""

    def __init__(
        self, on_images: OnImages, chooser: Chooser, last_step: int, start: Tensor | None
    ) -> None:
        super().__init__(on_images, chooser, last_step)
        self.A, L = on_images.products, on_images.objective.products_of_penalty
        inverse, self.is_trusted = on_images.inverse(self.lam), on_images.is_trusted
        self.is_plain = on_images.objective.is_plain
        self.shortest_block = Engine.shortest_block // (1 + self.is_trusted)
        self.weight, self.scale = self.lam.to(self.b.real)[:, None], scale_of(self.b)
        x = None
        if start is not None:
            x = start.detach() * ~self.is_trivial[:, None] / self.scale
        # The samples that go on without the preconditioner, to see if its answer holds.
        self.is_confirming = is_confirming = np.zeros(len(self.b), bool)

        def descent(residual: Tensor) -> Tensor:
            found = inverse(residual)
            if is_confirming.any():
                is_plain = torch.from_numpy(is_confirming).to(residual.device)
                found = torch.where(is_plain[:, None], residual, found)
            return found / scale_of(found)

        self.cg = NormalEquationsCG(self.A, L, self.weight, self.b / self.scale, x, descent)
        self._at_checkpoint = self.image()

    def image(self) -> Tensor:
        return self.cg.solution * self.scale

    def residual(self) -> Tensor:
        return self.cg.misfit_norm * self.scale[:, 0]

    def step(self) -> None:
        self.cg.step(self.running)

    def movement(self, samples: np.ndarray) -> Movement:
        norm = self.A.domain.safe_norm
        found = self.change(), norm(self.cg.residual) / safe_divisor(norm(self.cg.solution))
        change, slope = torch.stack(found).cpu().double().numpy()
        if not np.isfinite(change + slope).all():
            raise FloatingPointError("the operator returned NaN or infinity, or the data overflows")
        suited = tight_tolerance(self.eps)
        bound = slope / self.lam.numpy() ** 2 if self.is_plain else np.full_like(slope, np.inf)
        return Movement(change[samples], suited, bound[samples])

    def confirms(self, samples: np.ndarray) -> np.ndarray:
        """A bad preconditioner stalls anywhere, so a block of plain steps has the last word."""
        if self.is_trusted:
            return samples
        confirmed = samples[self.is_confirming[samples]]
        self.is_confirming[samples] = True
        return confirmed

    def accuracy_warning(self) -> str | None:
        if self.is_trusted or not (self.stops.reasons == StopReason.MAX_ITER).any():
            return None
        norm, first = self.A.domain.safe_norm, self.A.adjoint(self.b / self.scale).flatten(1)
        is_far = is_unconverged(
            norm(self.cg.residual), norm(first), norm(self.cg.solution), self.weight[:, 0]
        )
        if not (is_far.cpu().numpy() & (self.stops.reasons == StopReason.MAX_ITER)).any():
            return None
        return (
            "the solve has not converged with the given preconditioner, and may be further off "
            "than without it; raise max_iter, or use precondition=False"
        )


def engine_for(
    preconditioner: Preconditioner, chooser: Chooser, last_step: int, start: Tensor | None
) -> PreconditionedEngine:
    if isinstance(preconditioner, Diagonalized):
        return ExactEngine(preconditioner, chooser)
    if isinstance(preconditioner, OnData):
        return DualPCGEngine(preconditioner, chooser, last_step)
    assert isinstance(preconditioner, OnImages)
    return PCGLSEngine(preconditioner, chooser, last_step, start)
