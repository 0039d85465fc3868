"""What the engines ask of a penalty."""

import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...core.tensors import Array, Map, safe_divisor
from ...operators.adapters import as_operator
from ...operators.algebra import Identity
from ...operators.base import LinearOperator

# Halves the smoothing in seven steps, which the image can follow.
_STEADY_NARROWING = 0.1


class Curvature(NamedTuple):
    """A step is preconditioned by λ² ``diagonal`` + ``share`` · ‖A‖²."""

    diagonal: Tensor
    share: float


class LocalModel(NamedTuple):
    """The quadratic that stands for the penalty about one L d. All is halved but ``growth``."""

    weights: Tensor | None
    gradient: Tensor
    # The Hessian, times a change of L d.
    apply: Map
    # By how much such a change raises the penalty, if the quadratic is no bound on that.
    growth: Map | None = None


def weighted(rows: Tensor, weights: Tensor | None) -> Tensor:
    """For ``Penalty.weights``, or a diagonal of their shape."""
    if weights is None:
        return rows
    return (rows.unflatten(1, (-1, weights.shape[2])) * weights).flatten(1)


class Penalty:
    """Σ |L d|ᵖ for the images of one operator. As it stands, with p = 2, it is ‖L d‖²."""

    p = 2.0
    # The leading dimensions of L d that share one magnitude.
    coupled = 0
    # Does it hold back the noise around bright points on black, whatever λ is?
    favours_points = False
    # A factor on each magnitude, as ``(batch, 1, magnitudes)``.
    magnitude_weights: Tensor | None = None
    # The room that it takes beside L d, in images.
    own_images = 0
    # Has it no corner that the steps must round off? Its Hessian may then be indefinite in places.
    is_smooth = False
    # Has it no quadratic bound, so that only the steps for counted photons can take it?
    needs_photons = False
    # If it has local minima: the penalty whose minimizer it starts from, and whose λ it takes.
    convex_start: "Penalty | None" = None

    def __init__(self, operator: LinearOperator) -> None:
        self.operator = operator

    @property
    def is_quadratic(self) -> bool:
        return self.p == 2

    @property
    def is_plain(self) -> bool:
        return self.is_quadratic and isinstance(self.operator, Identity)

    def tensors(self) -> list[Tensor]:
        """Those that it has beside its operator's."""
        return [] if self.magnitude_weights is None else [self.magnitude_weights]

    def move_to(self, like: Tensor) -> None:
        """Take the data's device and precision, if it has tensors that follow them."""

    def calibrate(self, one_photon: Tensor) -> None:
        """For counted photons: the value of a pixel that sends one, as a column."""

    def weights(self, Ld: Tensor, smoothing: Tensor) -> Tensor | None:
        """w for which Σ w |L·|² + const bounds the penalty and touches it at ``Ld``.

        It is shaped ``(batch, 1, entries that are not coupled)``. |t| is rounded off over
        ``smoothing`` times its typical size.
        """
        if self.is_quadratic:
            return None
        squares = self._rounded_squares(Ld, smoothing)
        if squares.requires_grad:
            # No value changes, but the NaN derivative at a zero goes no further back.
            squares = torch.where(squares > 0, squares, 0)
        weights = (squares.rsqrt() if self.p == 1 else squares.pow(self.p / 2 - 1)) * (self.p / 2)
        # At the zero image no quadratic touches the penalty; the first step just fits the data.
        weights = weights.nan_to_num(posinf=0.0)
        return weights if self.magnitude_weights is None else weights * self.magnitude_weights

    def gradient(self, Ld: Tensor, smoothing: Tensor) -> Tensor:
        """Half the gradient of the rounded penalty in L d."""
        return self.local_model(Ld, smoothing).gradient

    def local_model(self, Ld: Tensor, smoothing: Tensor) -> LocalModel:
        weights = self.weights(Ld, smoothing)
        return LocalModel(weights, weighted(Ld, weights), lambda change: weighted(change, weights))

    def hessian(self, Ld: Tensor, smoothing: Tensor) -> Map:
        """The derivative of ``gradient`` at ``Ld``."""
        if (weights := self.weights(Ld, smoothing)) is None:
            return lambda change: change
        parts = self._parts(Ld) / safe_divisor(self._rounded_squares(Ld, smoothing)).sqrt()

        def apply(change: Tensor) -> Tensor:
            change = self._parts(change)
            along = (parts.conj() * change).real.sum(1, keepdim=True)
            return torch.addcmul(change, parts, along, value=self.p - 2).mul_(weights).flatten(1)

        return apply

    def scale_gradient(self, Ld: Tensor) -> Tensor | None:
        """The gradient of log s, if ``gradient`` is a function of L d / s for a scale s(L d)."""
        return None

    def _parts(self, Ld: Tensor) -> Tensor:
        return Ld.unflatten(1, (math.prod(self.operator.out_shape[: self.coupled]), -1))

    def _rounded_squares(self, Ld: Tensor, smoothing: Tensor) -> Tensor:
        parts = self._parts(Ld)
        squares = (parts.abs() if parts.is_complex() else parts).square().sum(1, keepdim=True)
        smoothing = smoothing.to(squares)[:, None, None]
        return squares + (smoothing * self.typical_size(squares.detach(), smoothing)).square()

    def typical_size(self, squares: Tensor, smoothing: Tensor) -> Tensor:
        return squares.sqrt().mean(2, keepdim=True)

    def narrowing(self, progress: Tensor) -> Tensor:
        """The share by which the smoothing shrinks after a step.

        ``progress`` is what that step has gained, over what the smoothing costs.
        """
        return progress.new_full(progress.shape, _STEADY_NARROWING)

    def curvature(self, weights: Tensor) -> Curvature | None:
        """The diagonal of LᴴWL, where it is known."""
        return None


class PenaltyChoice(ABC):
    """A penalty with parameters, as a user passes it."""

    weights: Array | None = None

    @abstractmethod
    def on_images_of(self, A: LinearOperator) -> Penalty: ...

    def given_operator(self) -> object:
        """What the user passed for L, if anything."""
        return None


def operator_on_images_of(thing: Any, A: LinearOperator) -> LinearOperator:
    if not isinstance(thing, LinearOperator):
        return as_operator(thing, in_shape=A.in_shape)
    if thing.in_shape != A.in_shape:
        sizes = "" if math.prod(thing.in_shape) != math.prod(A.in_shape) else "; give it in_shape"
        raise ValueError(f"the penalty takes shape {thing.in_shape}, not {A.in_shape}{sizes}")
    return thing
