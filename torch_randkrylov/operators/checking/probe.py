"""The measurements: one adjoint product, and three forward ones."""

import functools
import math

import torch
from torch import Tensor

from ...core.random import generator_for
from ...core.spaces import Space, scale_of
from ...core.tensors import Shape
from ..base import LinearOperator
from ..products import products_of
from ..real_image import RealImage

# Not a seed that an operator's own random mask or filter is likely to have.
_SEED = 0x5EED_0B5E
# One image's typical data value is about this many times the user's largest, to find a saturation.
_BEYOND_THE_DATA = 2
# In epsilons: the imaginary part that a complex FFT leaves on a real image.
_STILL_REAL = 100
# In tomography these take white noise to its coarsest structure.
_POWER_STEPS = 3


def norm(rows: Tensor) -> float:
    """Of all rows together."""
    return float(Space((rows.numel(),)).safe_norm(rows.reshape(1, -1)))


def unit(rows: Tensor) -> Tensor:
    return rows / (norm(rows) or 1)


def dot(left: Tensor, right: Tensor) -> complex:
    return complex((left.conj() * right).sum())


def distance(found: Tensor, wanted: Tensor) -> float:
    """Relative to the larger of the two; infinite if either is not finite."""
    size = max(norm(found), norm(wanted))
    gap = norm(found - wanted) / size if size else 0.0
    return gap if math.isfinite(gap) else math.inf


class Probe:
    """Products on random vectors of norm 1, as a Krylov process has, each taken when needed.

    ``b`` holds the solve's data as rows. The whole batch is used, since a user's operator may have
    parameters for each sample.
    """

    def __init__(
        self, operator: LinearOperator, batch: Shape, b: Tensor, has_adjoint: bool
    ) -> None:
        self.operator, self.batch, self.has_adjoint = operator, batch, has_adjoint
        self.b, self._generator = b, generator_for(_SEED)
        self.A = products_of(operator, batch, b.dtype)

    def random(self, length: int) -> Tensor:
        row = torch.randn(length, generator=self._generator, dtype=self.b.dtype, device="cpu")
        return unit(row).to(self.b.device).repeat(len(self.b), 1)

    def forward(self, x: Tensor) -> Tensor:
        # Copies, since the operator may write to its argument or reuse its result.
        return self.A.forward(x.clone()).flatten(1).clone()

    def adjoint(self, y: Tensor) -> Tensor:
        return self.A.adjoint(y.clone()).flatten(1).clone()

    @functools.cached_property
    def y(self) -> Tensor:
        return self.random(self.A.codomain.length)

    @functools.cached_property
    def back_projection(self) -> Tensor:
        return self.adjoint(self.y)

    @functools.cached_property
    def small(self) -> tuple[Tensor, Tensor]:
        """An image and its product. Along Aᴴy, a wrong adjoint shows without chance in it."""
        has_one = self.has_adjoint and 0 < norm(self.back_projection) < math.inf
        x = self.back_projection if has_one else self.random(self.A.domain.length)
        x = unit(x) * math.sqrt(len(x))
        if not (product := self.forward(x)).isfinite().all():
            raise FloatingPointError(
                "the operator returned NaN or infinity for a random image; it must be linear, so "
                "it can take no logarithm or root, and must not divide by the image"
            )
        return x, product

    @functools.cached_property
    def large(self) -> tuple[Tensor, Tensor]:
        """A random image whose product is as large as the data, and that product."""
        product = self.small[1]
        typical = norm(product) / math.sqrt(product.numel()) or 1
        size = _BEYOND_THE_DATA * float(scale_of(self.b).max()) / typical
        # Far from overflow, whatever the data is.
        size = min(max(size, _BEYOND_THE_DATA), torch.finfo(self.b.dtype).max ** 0.5)
        x = self.random(self.A.domain.length) * size
        return x, self.forward(x)

    @functools.cached_property
    def nonlinearity(self) -> float:
        """The relative error of A(−u − v / 2) = −A u − A v / 2, whose signs no offset survives."""
        (u, Au), (v, Av) = self.small, self.large
        size: complex = norm(v) / norm(u)
        if u.is_complex() and not self.has_adjoint:
            # Otherwise the dot test shows whether complex factors pass through.
            size *= 1j
        return distance(self.forward(-size * u - v / 2), -size * Au - Av / 2)

    @property
    def adjoint_ratio(self) -> float:
        """Re⟨x, adjoint(y)⟩ / Re⟨A x, y⟩ for x along adjoint(y): 1 if that is right."""
        x, product = self.small
        wanted = dot(product, self.y).real
        found = dot(x, self.back_projection).real
        return found / wanted if wanted else 1.0 if not found else math.inf

    def smooth_adjoint_ratio(self) -> complex:
        """The same after some steps of the power method, which leave the strongest directions."""
        x, product = self.small
        for _ in range(_POWER_STEPS):
            y = unit(product)
            x = self.adjoint(y)
            product = self.forward(x)
        return dot(x, x) / (dot(product, y) or math.nan)

    @property
    def adjoint_scatter(self) -> complex:
        """⟨x, adjoint(y)⟩ − ⟨A x, y⟩ for a random x, over the size that either has by chance."""
        (x, product), y = self.large, self.y
        size = norm(x)
        gap = dot(x / size, self.back_projection) - dot(product / size, y)
        chance = norm(product / size) * norm(y) / math.sqrt(y.shape[1])
        return gap / chance if chance else 0.0

    def on_real_images(self) -> "Probe | None":
        """If the data is complex but the operator's images are real, the probe of its real form."""
        try:
            back_projection = self.back_projection
            rounding = _STILL_REAL * torch.finfo(self.b.dtype).eps * norm(back_projection)
            if not norm(back_projection.imag) < rounding:
                return None
        except (RuntimeError, TypeError):
            # Autograd has tried a complex image, which a real FFT for one refuses.
            if type(self.operator).adjoint is not LinearOperator.adjoint:
                raise
            back_projection = None
        rows = torch.view_as_real(self.b.resolve_conj()).flatten(1)
        real = Probe(RealImage(self.operator), self.batch, rows, True)
        real.y = torch.view_as_real(self.y).flatten(1)
        real.back_projection = (
            real.adjoint(real.y) if back_projection is None else back_projection.real
        )
        return real
