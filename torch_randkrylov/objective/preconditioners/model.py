"""A blur problem as the transforms see it."""

import functools
import math
from dataclasses import dataclass, field, replace

import torch
import torch.nn.functional as F
from torch import Tensor

from ...core.spaces import scale_of
from ...core.tensors import Shape, cast_like, safe_divisor
from ...operators.spectra.transforms import Cosine, Fourier, Transform
from ..problem import Problem

# In epsilons: a PSF that is this close to its mirror images equals them.
_ROUNDING = 4


@dataclass(frozen=True)
class BlurModel:
    """``weights`` · (``psf`` ∗ x). Both have one row, or one per sample, and the image's rank.

    The typical weight is part of ``psf``, so weights that are all alike are None.
    """

    psf: Tensor
    weights: Tensor | None
    boundary: str
    dims: int
    in_shape: Shape
    out_shape: Shape
    # An empty tensor of the problem's dtype and device.
    like: Tensor
    _kept_modes: list[Tensor] = field(default_factory=list, init=False)

    @property
    def image(self) -> Shape:
        return self.in_shape[-self.dims :]

    @property
    def data(self) -> Shape:
        return self.out_shape[-self.dims :]

    @property
    def kernel(self) -> Shape:
        return tuple(self.psf.shape[-self.dims :])

    @functools.cached_property
    def gain(self) -> Tensor:
        """Σ |psf| on the host: about ‖A‖, for each row."""
        return self.psf.abs().flatten(1).sum(1).cpu().double()

    @functools.cached_property
    def norm(self) -> Tensor:
        """‖psf‖ on the host, for each row."""
        return self.psf.abs().flatten(1).cpu().double().norm(dim=1)

    @functools.cached_property
    def unevenness(self) -> float:
        """The share of the PSF that differs from its mirror image, along the worst axis."""
        if self.psf.is_complex():
            return math.inf
        centred = F.pad(self.psf, [n for k in self.kernel[::-1] for n in (0, 1 - k % 2)]).cpu()
        odd = [(centred - centred.flip(-1 - axis)).abs() for axis in range(self.dims)]
        return float((torch.stack(odd).flatten(2).sum(2) / safe_divisor(self.gain)).max())

    @functools.cached_property
    def exact_transform(self) -> Transform | None:
        """The one that makes the convolution diagonal, weights aside."""
        if self.boundary == "circular":
            return Fourier(self.image, self.like)
        rounding = _ROUNDING * torch.finfo(self.like.dtype).eps
        is_exact = self.boundary == "symmetric" and self.unevenness <= rounding
        return Cosine(self.image, self.like) if is_exact else None

    def data_modes(self, b: Tensor, keep: bool = False) -> Tensor:
        """The exact transform of the problem's rows, each over its scale.

        A rule reads them first, and has them kept for the filter, which overwrites them.
        """
        assert self.exact_transform is not None
        if not self._kept_modes:
            images = b.detach().view(-1, *self.out_shape)
            self._kept_modes.append(self.exact_transform.modes(images / scale_of(images)))
        return self._kept_modes[0] if keep else self._kept_modes.pop()

    def per_row(self, values: Tensor) -> Tensor:
        """Host values, one per sample, shaped to multiply images."""
        return values.to(self.like.real).view(-1, *[1] * len(self.in_shape))

    def of_sample(self, row: int) -> "BlurModel":
        return self if len(self.psf) == 1 else replace(self, psf=self.psf[row : row + 1])


def blur_model(problem: Problem) -> BlurModel | None:
    """None unless the operator is a ``Blur``, with real weights if any."""
    A, batch, like = problem.operator, problem.layout.batch, problem.b.new_empty(0)
    if (blur := A.as_convolution()) is None or blur.boundary is None or A.foreign_parts():
        return None

    def rows(tensor: Tensor, rank: int) -> Tensor:
        tensor = cast_like(tensor.detach(), like.dtype).to(like.device)
        own = (1,) * (len(A.in_shape) - min(rank, tensor.ndim)) + tuple(tensor.shape[-rank:])
        if tensor.ndim > rank:
            tensor = tensor.expand(*batch, *tensor.shape[-rank:])
        return tensor.reshape(-1, *own)

    psf, weights = rows(blur.psf, blur.dims), None
    if blur.weights is not None:
        if blur.weights.is_complex():
            return None
        weights = rows(blur.weights, len(A.out_shape))
        flat = weights.flatten(1)
        is_uniform = bool((flat == flat[:, :1]).all())
        typical = flat[:, 0] if is_uniform else flat.abs().sum(1) / safe_divisor((flat != 0).sum(1))
        typical = typical.view(-1, *[1] * len(A.in_shape))
        psf = psf * typical
        weights = None if is_uniform else (weights / safe_divisor(typical)).expand(-1, *A.out_shape)
    return BlurModel(psf, weights, blur.boundary, blur.dims, A.in_shape, A.out_shape, like)
