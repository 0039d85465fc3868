"""A field of experts (Roth and Black): concave potentials on the responses of small filters."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ...core.tensors import Map, Shape, inner, power, safe_divisor
from ...operators.algebra import Identity
from ...operators.base import LinearOperator
from ...operators.boundaries import Canvas
from .base import Curvature, LocalModel, Penalty
from .total_variation import total_variation

# On a CPU the responses are worked through in strips of about so many pixels, which stay in the
# cache. As whole arrays they take twice as long.
_STRIP, _FEWEST_ROWS = 16384, 8
# The share of ‖A‖² that stands in for AᴴA beside the filters' diagonal, as for total variation.
_DATA_SHARE = 0.3
# As a power of the smallest number. An image that is smoothed flat must not overflow 1 / s².
_SMALLEST_SCALE = 0.4


class Experts(NamedTuple):
    """Expert g has the slope aᵍ (1 + eᵍ)^−qᵍ in eᵍ = Σₖ mixingᵍₖ (tₖ / s)², for responses tₖ."""

    filters: Tensor
    mixing: Tensor
    a: Tensor
    q: Tensor


class _FilterBank:
    """Responses as strips of ``(batch, channels, planes, filters, pixels)``; borders are mirrored.

    With one input channel, torch's convolutions take three times as long as these products.
    """

    def __init__(self, filters: Tensor, shape: Shape, like: Tensor) -> None:
        """``shape`` is that of one sample, as channels, planes, rows and columns."""
        self.matrix, self.side, self.shape = filters.flatten(1).to(like), filters.shape[-1], shape
        (height, width), margins = shape[-2:], (self.side // 2,) * 2
        padded = height + self.side - 1, width + self.side - 1
        self.canvas = Canvas(shape[-2:], margins, margins, padded, "symmetric", like.device)
        rows = max(_STRIP * height // like.numel(), _FEWEST_ROWS) if like.is_cpu else height
        self.spans = [
            slice(top, min(top + rows, height) + self.side - 1) for top in range(0, height, rows)
        ]

    def responses(self, rows: Tensor) -> Iterator[Tensor]:
        padded = self.canvas.extend(rows.reshape(-1, 1, *self.shape[-2:]))
        matrix = self.matrix.expand(len(padded), -1, -1)
        for span in self.spans:
            responses = torch.bmm(matrix, F.unfold(padded[:, :, span], self.side))
            yield responses.unflatten(0, (len(rows), *self.shape[:2]))

    def adjoint(self, strips: Iterable[Tensor], batch: int) -> Tensor:
        padded = self.matrix.new_zeros(batch * math.prod(self.shape[:2]), 1, *self.canvas.shape)
        matrix = self.matrix.mT.expand(len(padded), -1, -1)
        for span, strip in zip(self.spans, strips, strict=True):
            size = span.stop - span.start, padded.shape[-1]
            padded[:, :, span] += F.fold(torch.bmm(matrix, strip.flatten(0, 2)), size, self.side)
        return self.canvas.fold(padded).reshape(batch, -1)


def _over_channels(values: Tensor) -> Tensor:
    return values.sum(1, keepdim=True) if values.shape[1] > 1 else values


def _lengths(responses: Tensor) -> Tensor:
    """Of all responses at a pixel. Its derivative is finite at zero too."""
    total = power(responses).sum((1, 3), keepdim=True)
    return safe_divisor(total).sqrt() * (total > 0)


class FieldOfExperts(Penalty):
    """Its scale s is the responses' mean length, so it is homogeneous as total variation is."""

    p = 1.0
    is_smooth = True

    def __init__(self, A: LinearOperator, experts: Experts) -> None:
        super().__init__(Identity(A.in_shape))
        self.convex_start, self.experts = total_variation(A), experts
        # The weights of this step and of the last.
        self.own_images = 2 * len(experts.filters)
        shape, dims = A.in_shape, A.count_spatial_dims()
        self._shape = math.prod(shape[:-dims]), math.prod(shape[-dims:-2]), *shape[-2:]

    def tensors(self) -> list[Tensor]:
        return list(self.experts)

    def move_to(self, like: Tensor) -> None:
        self.experts = Experts(*(each.to(like.real) for each in self.experts))

    def _filtered(self, d: Tensor) -> tuple[_FilterBank, list[Tensor], Tensor]:
        """With the responses and s."""
        bank = _FilterBank(self.experts.filters, self._shape, d)
        strips = list(bank.responses(d))
        lengths = torch.cat(list(map(_lengths, strips)), -1)
        s = safe_divisor(lengths.mean((2, 4), keepdim=True))
        return bank, strips, s.clamp(min=torch.finfo(s.dtype).tiny ** _SMALLEST_SCALE)

    def _mixed(self, products: Tensor, s: Tensor) -> Tensor:
        return self.experts.mixing / s.square() @ _over_channels(products)

    def _slopes(self, energies: Tensor) -> Tensor:
        """Over a, from 1 + e, which it overwrites."""
        return energies.log_().mul_(-self.experts.q[:, None]).exp_()

    def _spread(self, slopes: Tensor, s: Tensor) -> Tensor:
        """From the experts back to the filters."""
        return self.experts.mixing.mT * self.experts.a / s @ slopes

    def local_model(self, Ld: Tensor, smoothing: Tensor) -> LocalModel:
        (bank, strips, s), weights, sums = self._filtered(Ld), list[Tensor](), list[Tensor]()

        def weighted_responses() -> Iterator[Tensor]:
            # Each strip's weights take the room of its responses.
            while strips:
                t = strips.pop(0)
                weights.append(self._spread(self._slopes(self._mixed(power(t), s).add_(1)), s))
                sums.append(weights[-1].sum(3))
                yield t * weights[-1]

        def apply(change: Tensor) -> Tensor:
            return bank.adjoint(map(Tensor.mul_, bank.responses(change), weights), len(Ld))

        gradient = bank.adjoint(weighted_responses(), len(Ld))
        return LocalModel(torch.cat(sums, -1).flatten(2), gradient, apply)

    def weights(self, Ld: Tensor, smoothing: Tensor) -> Tensor | None:
        """Summed over the filters, which is about the quadratic bound's diagonal."""
        return self.local_model(Ld, smoothing).weights

    def curvature(self, weights: Tensor) -> Curvature:
        return Curvature(weights, _DATA_SHARE)

    def hessian(self, Ld: Tensor, smoothing: Tensor) -> Map:
        """At a fixed scale."""
        (bank, strips, s), weights, curvatures = self._filtered(Ld), [], []
        for t in strips:
            energies = self._mixed(power(t), s).add_(1)
            weights.append(self._spread(slopes := self._slopes(energies.clone()), s))
            curvatures.append(-2 * self.experts.q[:, None] * slopes / energies)

        def of_strip(change: Tensor, t: Tensor, weight: Tensor, curvature: Tensor) -> Tensor:
            along = self._mixed((t.conj() * change).real, s).mul_(curvature)
            return change.mul_(weight).addcmul_(t, self._spread(along, s))

        return lambda change: bank.adjoint(
            map(of_strip, bank.responses(change), strips, weights, curvatures), len(Ld)
        )

    def scale_gradient(self, Ld: Tensor) -> Tensor:
        bank, strips, _ = self._filtered(Ld)
        direction = bank.adjoint((t / safe_divisor(_lengths(t)) for t in strips), len(Ld))
        return direction / safe_divisor(inner(direction, Ld))[:, None]
