"""A field of experts (Roth and Black), whose filters and potentials are trained."""

import functools
import json
import math
from importlib import resources
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ...core.checks import require_flag
from ...core.modules import AtomicLoad
from ...core.tensors import Map, inner, power, safe_divisor
from ...operators.base import LinearOperator
from ...operators.filter_bank import FilterBank
from .base import Curvature, Penalty, PenaltyChoice
from .total_variation import total_variation

_SIDE = 5
_FILTERS = _SIDE**2 - 1
# Bounds on a row of the mixing matrix and on q. Sharper or more concave potentials gain little, but
# slow the steps down and leave the Hessian indefinite, so that the gradient fails.
_SHARPNESS, _MOST_CONCAVE = 2000, 0.75
# Measured: the share of ‖A‖² that best stands in for AᴴA beside the filters' diagonal.
_DATA_SHARE = 0.3
# As a power of the smallest number. An image that is smoothed flat must not overflow 1 / s².
_SMALLEST_SCALE = 0.4


class _Potentials(NamedTuple):
    """Expert g has the slope aᵍ (1 + eᵍ)^−qᵍ in eᵍ = Σₖ mixingᵍₖ (tₖ / s)²."""

    mixing: Tensor
    a: Tensor
    q: Tensor


class _FieldOfExperts(Penalty):
    """Its scale s is the mean length of L d, so it is homogeneous as total variation is."""

    p = 1.0
    is_smooth = may_curve_down = True
    operator: FilterBank

    def __init__(self, A: LinearOperator, filters: Tensor, potentials: _Potentials) -> None:
        super().__init__(FilterBank(filters, A.in_shape))
        self.convex_start, self.potentials = total_variation(A), potentials
        self.coupled = len(A.in_shape) - A.count_spatial_dims()
        self._planes = -1, _FILTERS, math.prod(A.in_shape[-2:])

    def tensors(self) -> list[Tensor]:
        return list(self.potentials)

    def move_to(self, like: Tensor) -> None:
        self.operator.filters = self.operator.filters.to(like.real)
        self.potentials = _Potentials(*(each.to(like.real) for each in self.potentials))

    def _summed(self, products: Tensor) -> Tensor:
        """Over the channels, as ``(batch, planes, filters, pixels)``."""
        parts = self._parts(products)
        return (parts.sum(1) if parts.shape[1] > 1 else parts[:, 0]).unflatten(1, self._planes)

    @staticmethod
    def _lengths(squares: Tensor) -> Tensor:
        total = squares.sum(2, keepdim=True)
        return safe_divisor(total).sqrt() * (total > 0)

    def _energies(self, Ld: Tensor) -> tuple[Tensor, Tensor]:
        """s, and each expert's 1 + e."""
        squares = self._summed(power(Ld))
        s = safe_divisor(self._lengths(squares).mean((1, 2, 3), keepdim=True))
        s = s.clamp(min=torch.finfo(s.dtype).tiny ** _SMALLEST_SCALE)
        return s, (self.potentials.mixing / s.square() @ squares).add_(1)

    def _slopes(self, energies: Tensor) -> Tensor:
        """Over a. It overwrites ``energies``."""
        return energies.log_().mul_(-self.potentials.q[:, None]).exp_()

    def _spread(self, slopes: Tensor, s: Tensor) -> Tensor:
        """From the experts back to the filters, in the shape of ``weights``."""
        mixing, a, _ = self.potentials
        return (mixing.mT * a / s @ slopes).flatten(1)[:, None]

    def weights(self, Ld: Tensor, smoothing: Tensor) -> Tensor:
        s, energies = self._energies(Ld)
        return self._spread(self._slopes(energies), s)

    def hessian(self, Ld: Tensor, smoothing: Tensor) -> Map:
        """At a fixed scale."""
        (s, energies), (mixing, _, q) = self._energies(Ld), self.potentials
        slopes = self._slopes(energies.clone())
        weights, curvatures = self._spread(slopes, s), -2 * q[:, None] * slopes / energies

        def apply(change: Tensor) -> Tensor:
            along = mixing / s.square() @ self._summed((Ld.conj() * change).real)
            reweighting = self._spread(along.mul_(curvatures), s)
            return (self._parts(change) * weights).addcmul_(self._parts(Ld), reweighting).flatten(1)

        return apply

    def scale_gradient(self, Ld: Tensor) -> Tensor:
        lengths = safe_divisor(self._lengths(self._summed(power(Ld))))
        directions = (self._parts(Ld).unflatten(2, self._planes) / lengths[:, None]).flatten(1)
        return directions / safe_divisor(inner(directions, Ld))[:, None]

    def curvature(self, weights: Tensor) -> Curvature:
        return Curvature(weights.unflatten(2, self._planes).sum(3).flatten(2), _DATA_SHARE)


def _untrained() -> dict[str, Tensor]:
    """Cosines with an expert each. In place of the two finest, differences that share one."""
    positions = torch.arange(_SIDE, dtype=torch.float32, device="cpu")
    waves = (math.pi / _SIDE * positions[:, None] * (positions + 0.5)).cos()
    filters = torch.einsum("ai,bj->abij", waves, waves).flatten(0, 1)[1:]
    ones, middle = filters.new_ones(_FILTERS), _SIDE // 2
    mixing, strengths = 400 * ones.diag() + 4, 7e-4 * ones
    filters[-1] = 0
    filters[-1, middle, middle], filters[-1, middle, middle + 1] = -1, 1
    filters[-6] = filters[-1].T
    mixing[-1, [-6, -1]], strengths[-1] = 1500, 0.02
    return {
        "filters": filters / filters.norm(dim=(1, 2), keepdim=True),
        "mixing": F.pad(mixing, (0, 1), value=500).log(),
        "log_strengths": strengths.log(),
        "exponents": 2 * ones,
    }


@functools.cache
def _trained() -> dict[str, list[object]]:
    return json.loads(resources.files(__package__).joinpath("learned.json").read_text())["values"]


class LearnedPenalty(AtomicLoad, PenaltyChoice):
    """The penalty behind ``penalty="learned"``, as a module that you can train further.

    With the responses tₖ of 24 filters of 5 × 5 pixels, and their mean length s over the image,
    R(x) = s Σ over pixels and experts g of ψᵍ(Σₖ Mᵍₖ (tₖ / s)²). The filters, the matrix M ≥ 0 and
    the concave powers ψᵍ are its parameters. Channels share their edges, and a volume is filtered
    plane by plane. Like total variation it grows in proportion to x, and it takes the same λ.

    Args:
        pretrained: start from the weights that come with the library, or else from cosine filters.

    >>> import torch, torch_randkrylov as rk
    >>> truth, penalty = torch.ones(32, 32).tril(), LearnedPenalty()
    >>> A = rk.Blur(rk.gaussian_psf(1.0), truth.shape)
    >>> x = rk.solve(A, A(truth), lam=0.05, penalty=penalty).x
    >>> (x - truth).square().mean().backward()
    >>> penalty.filters.grad.shape
    torch.Size([24, 5, 5])
    """

    filters: nn.Parameter
    mixing: nn.Parameter
    log_strengths: nn.Parameter
    exponents: nn.Parameter

    def __init__(self, *, pretrained: bool = True) -> None:
        super().__init__()
        require_flag(pretrained, "pretrained")
        values = _trained() if pretrained else {k: v.tolist() for k, v in _untrained().items()}
        for name, value in values.items():
            self.register_parameter(name, nn.Parameter(torch.tensor(value)))

    def on_images_of(self, A: LinearOperator) -> Penalty:
        if A.count_spatial_dims() < 2:
            raise ValueError(
                f"the learned penalty needs images of two dimensions or more, not {A.in_shape}; "
                'give a matrix its in_shape, or use penalty="tv"'
            )
        filters = self.filters - self.filters.mean((1, 2), keepdim=True)
        potentials = (
            _SHARPNESS * self.mixing.softmax(1)[:, :-1],
            self.log_strengths.exp(),
            _MOST_CONCAVE * self.exponents.sigmoid(),
        )
        filters = filters / filters.norm(dim=(1, 2), keepdim=True)
        return _FieldOfExperts(A, filters, _Potentials(*potentials))


def learned(A: LinearOperator) -> Penalty:
    with torch.device("cpu"):
        return LearnedPenalty().requires_grad_(False).on_images_of(A)
