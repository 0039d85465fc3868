"""The objective's terms, each a function of a copy z of K x that only it sees."""

from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Tensor

from ....core.tensors import inner, power, safe_divisor
from .grid import Grid

# Steps go this far past K x. Any value below 2 converges.
_RELAXATION = 1.7


class ADMMTerm(ABC):
    """``sum`` is z + u, and ``dual`` is u, which is zero outside ``window``.

    z minimizes the term + ``rho`` ‖z − ``sum``‖². ``rho`` has one value per sample, on the device.
    """

    def __init__(self, mapped: Tensor, window: Any) -> None:
        self.sum, self.window = mapped.clone(), window
        self.dual, self.rho = torch.zeros_like(mapped[window]), mapped.real.new_ones(len(mapped))

    @abstractmethod
    def _excess(self, values: Tensor) -> Tensor:
        """``values`` less their z."""

    def follow(self, mapped: Tensor) -> None:
        """Take in the new K x."""
        self.sum.lerp_(mapped, _RELAXATION)[self.window].add_(self.dual, alpha=_RELAXATION)

    def split(self) -> None:
        self.dual = self._excess(self.sum[self.window])

    def reweigh(self, rho: Tensor, objective_factor: Tensor) -> None:
        """Keep z, and the multiplier ρu as it is for the objective times this factor."""
        factor = self.like(objective_factor * self.rho / rho)
        self.sum[self.window].addcmul_(self.dual, factor - 1)
        self.dual, self.rho = self.dual.mul_(factor), rho

    def target(self) -> Tensor:
        """z − u, to which K x is drawn."""
        target = self.sum.clone()
        target[self.window].sub_(self.dual, alpha=2)
        return target

    def like(self, values: Tensor) -> Tensor:
        return values.view(-1, *[1] * (self.sum.ndim - 1))


class DataTerm(ADMMTerm):
    """``data_weight`` · ‖w z − b‖², with K the convolution."""

    def __init__(self, mapped: Tensor, grid: Grid, b: Tensor, weights: Tensor | None) -> None:
        super().__init__(mapped, grid.data)
        self.b, self.weights = b, weights
        self.data_weight = torch.ones_like(self.rho)

    def follow(self, mapped: Tensor) -> None:
        # Where there is no data, the blurred image is the next step's first guess.
        inside = self.sum[self.window].lerp_(mapped[self.window], _RELAXATION)
        self.sum = mapped.clone()
        torch.add(inside, self.dual, alpha=_RELAXATION, out=self.sum[self.window])

    def misfit(self, values: Tensor) -> Tensor:
        return (values if self.weights is None else values * self.weights) - self.b

    def weight_for(self, residual: Tensor) -> Tensor:
        """With which z has this residual norm: exactly, if the weights are 0 or 1."""
        misfit, rho = self.misfit(self.sum[self.window]), self.rho
        if self.weights is None:
            return rho * (inner(misfit, misfit).sqrt() / residual - 1)
        ratio = self.like(rho / self.data_weight)
        kept = ratio / (self.weights.square() + ratio)
        square = inner(misfit := misfit * kept, misfit)
        # Newton's step on the reciprocal of the norm.
        slope = safe_divisor(inner(misfit * (1 - kept), misfit))
        return self.data_weight * (1 + (square.sqrt() / residual - 1) * square / slope)

    def _excess(self, values: Tensor) -> Tensor:
        weights = 1 if self.weights is None else self.weights
        return self.misfit(values).mul_(
            weights / (weights**2 + self.like(self.rho / self.data_weight))
        )


class NormTerm(ADMMTerm):
    """``weight`` · Σ |z|ᵖ, in which the dimensions ``coupled`` share one magnitude."""

    # For p < 1, where the slope is taken as that at this much above |z|.
    smoothing: Tensor
    # A factor on each magnitude of the image.
    factors: Tensor | None = None

    def __init__(self, mapped: Tensor, window: Any, p: float, coupled: tuple[int, ...]) -> None:
        super().__init__(mapped, window)
        self.weight = torch.zeros_like(self.rho)
        self.p, self.coupled, self._kept = p, coupled, mapped.real.new_zeros(())

    def _excess(self, values: Tensor) -> Tensor:
        return values * self._shrinkage(values, self.like(self.rho))

    def _shrinkage(self, values: Tensor, rho: Tensor) -> Tensor:
        """The share of ``values`` that the penalty takes off."""
        weight = self.like(self.weight)
        weight = weight if self.factors is None else weight * self.factors
        if self.p == 2:
            return weight / (weight + rho)
        squares = power(values)
        sizes = (squares.sum(self.coupled, keepdim=True) if self.coupled else squares).sqrt_()
        threshold = weight / (2 * rho)
        if self.p < 1:
            threshold = (
                threshold * self.p * (self._kept + self.like(self.smoothing)) ** (self.p - 1)
            )
            self._kept = (sizes - threshold).clamp_(min=0)
        threshold = threshold.clamp(min=torch.finfo(sizes.dtype).tiny)
        return torch.div(threshold, sizes.clamp_(min=threshold), out=sizes)


class DifferenceTerm(NormTerm):
    """With K the gradient."""

    def __init__(self, mapped: Tensor, grid: Grid, p: float, coupled: int) -> None:
        super().__init__(mapped, grid.image, p, tuple(range(1, 1 + coupled)))
        self.grid = grid

    def _excess(self, values: Tensor) -> Tensor:
        values = self.grid.penalized(values)
        return values.mul_(self._shrinkage(values, self.like(self.rho)))


class BoundTerm(ADMMTerm):
    """x ≥ ``lower``, with K the identity."""

    def __init__(self, mapped: Tensor, lower: Tensor) -> None:
        super().__init__(mapped, ...)
        self.lower = lower

    def _excess(self, values: Tensor) -> Tensor:
        return (values - self.lower).clamp_(max=0)


class PixelTerm(NormTerm):
    """With K the identity: the penalty if it is on the pixels, the bound, and the margins' rule."""

    def __init__(self, mapped: Tensor, grid: Grid, p: float, lower: Tensor | None) -> None:
        super().__init__(mapped, grid.used, p, ())
        self.canvas, self.lower, self.image = grid.canvas, lower, mapped[grid.image]
        self.copies = self.canvas.fold(mapped.real.new_ones(self.canvas.shape))

    def _excess(self, values: Tensor) -> Tensor:
        x, rho = self.canvas.fold(values.clone()), self.like(self.rho)
        if self.canvas.margins:
            x, rho = x / self.copies, rho * self.copies
        x = x.addcmul_(x, self._shrinkage(x, rho), value=-1)
        self.image = x if self.lower is None else x.clamp_(min=self.lower)
        return values - self.canvas.extend(self.image)
