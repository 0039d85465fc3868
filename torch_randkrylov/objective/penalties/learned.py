"""The parameters of a field of experts, as a module."""

import functools
import json
import math
from importlib import resources

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ...core.checks import require_finite, require_flag
from ...core.modules import AtomicLoad
from ...operators.base import LinearOperator
from .base import Penalty, PenaltyChoice
from .experts import Experts, FieldOfExperts

_SIDE = 5
_FILTERS = _SIDE**2 - 1
# Bounds on a row of the mixing matrix and on q. Sharper or more concave potentials gain little, but
# slow the steps down and leave the Hessian indefinite, so that the gradient fails.
_SHARPNESS, _MOST_CONCAVE = 2000, 0.75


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
    plane by plane. Like total variation it grows in proportion to x, so a like λ suits both.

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
        for name, parameter in self.named_parameters():
            require_finite(parameter, f"the learned penalty's {name}")
        filters = self.filters - self.filters.mean((1, 2), keepdim=True)
        potentials = (
            _SHARPNESS * self.mixing.softmax(1)[:, :-1],
            self.log_strengths.exp(),
            _MOST_CONCAVE * self.exponents.sigmoid(),
        )
        filters = filters / filters.norm(dim=(1, 2), keepdim=True)
        return FieldOfExperts(A, Experts(filters, *potentials))


def learned(A: LinearOperator) -> Penalty:
    with torch.device("cpu"):
        return LearnedPenalty().requires_grad_(False).on_images_of(A)
