"""The data term: from the tensors that a user passes to one checked, flat batch."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..core.checks import (
    common_batch,
    leading_shape,
    one_per_sample,
    require_finite,
    require_nonnegative,
    require_same_device,
    require_samples,
)
from ..core.spaces import scale_of
from ..core.tensors import Shape, as_tensor, cast_like, values_and_mask, working_dtype
from ..operators.adapters import operator_for_data
from ..operators.algebra import Stacked
from ..operators.base import LinearOperator, Scaled
from ..operators.checking.verdict import check_once, has_real_image
from ..operators.products import Products, products_of
from ..operators.real_image import RealImage


@dataclass(frozen=True)
class Layout:
    """How flat rows map back to the user's shapes. The solver finds x − prior."""

    batch: Shape
    in_shape: Shape
    prior: Tensor | None

    def image(self, rows: Tensor) -> Tensor:
        return (rows if self.prior is None else rows + self.prior).reshape(
            self.batch + self.in_shape
        )

    def per_sample(self, value: Any, name: str) -> Tensor:
        """A nonnegative number for each sample, flat, on the host and in float64."""
        require_nonnegative(value, name)
        return one_per_sample(as_tensor(value, name).cpu().double(), self.batch, name).flatten()


@dataclass(frozen=True)
class Problem:
    """min ‖operator(d) − b‖ with d = x − prior; weights and prior are already folded in."""

    operator: LinearOperator
    b: Tensor
    layout: Layout
    # Where the data carries noise, if weights mask some of it.
    support: Tensor | None
    # The weighted data before the prior's share was taken off, if there is a prior.
    whole_data: Tensor | None = None
    # Two where complex data of a real image is held as its real and imaginary parts.
    entries_per_value: int = 1

    def data_rows(self, tensor: Tensor) -> Tensor:
        return tensor.expand(self.layout.batch + self.operator.out_shape).reshape(self.b.shape)

    def on_data(self, value: Any, name: str) -> Tensor:
        """A user's number or array, which broadcasts against the data, as checked rows."""
        tensor = _checked(value, name, (), self.b)
        try:
            return self.data_rows(tensor)
        except RuntimeError:
            shapes = tuple(tensor.shape), self.layout.batch + self.operator.out_shape
            raise ValueError("{} has shape {}, but the data {}".format(name, *shapes)) from None

    def image_rows(self, value: Any, name: str) -> Tensor:
        """A user's image as checked rows of x − prior."""
        return self.rows_of(_checked(value, name, self.layout.in_shape, self.b), name)

    def factors_on(self, value: Any, shape: Shape, name: str) -> Tensor:
        """A user's factors as rows. Behind a batch, the image's channels may stand with size 1."""
        tensor, batch = _checked(value, name, (), self.b.real), self.layout.batch
        if (tensor < 0).any():
            raise ValueError(f"{name} must not be negative")
        channels = len(self.layout.in_shape) - len(shape)
        has_channels = tensor.ndim > len(batch) + len(shape)
        given = tuple(tensor.shape)
        try:
            if channels > 0 and has_channels:
                tensor = tensor.squeeze(tuple(range(-len(shape) - channels, -len(shape))))
            return tensor.expand(batch + shape).reshape(len(self.b), -1)
        except (RuntimeError, IndexError):
            raise ValueError(
                f"{name} have shape {given}, which does not fit {batch + shape}"
            ) from None

    def rows_of(self, image: Tensor, name: str = "x") -> Tensor:
        rows = _rows(image, name, self.layout.batch, self.layout.in_shape)
        return rows if self.layout.prior is None else rows - self.layout.prior

    def products(self, operator: LinearOperator | None = None) -> Products:
        """The products of this problem's operator, or of another one on its images."""
        return products_of(
            self.operator if operator is None else operator, self.layout.batch, self.b.dtype
        )

    def check_once(self, operator: LinearOperator, has_adjoint: bool) -> None:
        """Test this problem's operator, or another one on its images, if it is a user's."""
        if operator.foreign_parts():
            size = scale_of(self.b.detach()).max()
            check_once(operator, self.layout.batch, size.to(self.b.dtype), has_adjoint)

    def misfit(self, rows: Tensor) -> Tensor:
        return self.b - self.products().forward(rows).flatten(1)

    def stacked(self, L: LinearOperator, lam: Tensor) -> "Problem":
        """[A; λL] d ≈ [b; 0], whose squared residual is the objective with the penalty ‖L d‖²."""
        factor = lam.to(self.b.real).reshape(self.layout.batch + (1,) * len(L.out_shape))
        operator = Stacked(self.operator, Scaled(L, factor))
        zeros = self.b.new_zeros(len(self.b), operator.out_shape[0] - self.b.shape[1])
        return Problem(operator, torch.cat([self.b, zeros], 1), self.layout, None)

    def started_at(self, rows: Tensor) -> "Problem":
        """The same least-squares problem, for the correction to these rows."""
        layout = self.layout
        origin = rows if layout.prior is None else rows + layout.prior
        return Problem(self.operator, self.misfit(rows), replace(layout, prior=origin), None)


def _on_device_of(b: Tensor, value: Any, name: str) -> Tensor:
    """Numbers and arrays have no device of their own, so they follow the data, in its precision."""
    tensor = as_tensor(value, name)
    if tensor.ndim == 0 or not isinstance(value, Tensor):
        tensor = cast_like(tensor, b.dtype).to(b.device)
    require_same_device(tensor, name, b.device, "b")
    return tensor


def _checked(value: Any, name: str, shape: Shape, like: Tensor) -> Tensor:
    tensor = _on_device_of(like, value, name)
    require_finite(tensor, name)
    if tensor.is_complex() and not like.is_complex():
        if tensor.imag.any():
            raise TypeError(f"{name} is complex but the problem is real; pass complex data")
        tensor = tensor.real
    tensor = tensor.to(like.dtype)
    return tensor.expand(shape) if tensor.ndim == 0 else tensor


def _rows(tensor: Tensor, name: str, batch: Shape, shape: Shape) -> Tensor:
    own = leading_shape(tensor, shape, name, "the operator's in_shape")
    if common_batch(own, batch, name) != batch:
        raise ValueError(f"{name} has batch shape {own}, which does not match the batch {batch}")
    return tensor.expand(batch + shape).reshape(-1, math.prod(shape))


def _weighted(operator: LinearOperator, b: Tensor, weights: Any) -> tuple[Scaled, Tensor]:
    factor = _on_device_of(b, weights, "weights")
    require_finite(factor, "weights")
    if factor.is_complex() or (factor < 0).any():
        raise ValueError("weights must be real and not negative")
    try:
        weighted = Scaled(operator, factor.to(b.dtype.to_real()))
    except ValueError as error:
        raise ValueError(f"weights: {error}") from None
    common_batch(tuple(b.shape[: -len(operator.out_shape)]), weighted.batch_shape, "b")
    # A masked entry may hold anything, NaN included.
    return weighted, torch.where((factor == 0) & ~b.isfinite(), 0, b) * weighted.factor


def without_masks(b: Any, weights: Any) -> tuple[Tensor, Any]:
    """What a NumPy mask hides, of the data or of its weights, gets weight 0."""
    b, hidden = values_and_mask(b)
    b = as_tensor(b, "b")
    if weights is not None:
        weights, unweighted = values_and_mask(weights)
        weights = weights if unweighted is None else np.where(unweighted, 0, weights)
    if hidden is not None:
        seen = torch.from_numpy(~hidden)
        weights = torch.ones(()) if weights is None else as_tensor(weights, "weights")
        try:
            weights = torch.where(seen.to(weights.device), weights, 0)
        except RuntimeError:
            raise ValueError(
                f"weights has shape {tuple(weights.shape)}, which does not fit b's {tuple(b.shape)}"
            ) from None
    return b, weights


def prepare_problem(
    A: Any, b: Tensor, prior: Any, weights: Any, *, has_adjoint: bool = True, check: bool = True
) -> Problem:
    """``has_adjoint`` says whether the solve will use one, and ``check`` whether to test it."""
    if b.layout != torch.strided:
        raise TypeError("b must be a dense tensor; call b.to_dense()")
    operator = operator_for_data(A, b)
    own = leading_shape(b, operator.out_shape, "b", "the operator's out_shape")
    operator.require_device_of(b, "b")
    b = b.to(working_dtype(b.dtype, operator.has_complex_values()))
    batch = common_batch(own, operator.batch_shape, "b")
    if (sampled := operator.sampling_mask()) is not None:
        # The gradient of a mask's zero depends on the data there.
        b = torch.where(
            (sampled != 0) | b.isfinite() if sampled.requires_grad else sampled != 0, b, 0
        )
    is_split = b.is_complex() and has_adjoint and b.numel() > 0
    if is_split := is_split and has_real_image(operator, batch, b, check):
        operator, b = RealImage(operator), torch.view_as_real(b.resolve_conj())
        if weights is not None:
            weights = _on_device_of(b, weights, "weights")[..., None]
    mask = None
    if weights is not None:
        operator, b = _weighted(operator, b, weights)
        mask = operator.factor != 0
    require_finite(b, "b")
    batch = common_batch(tuple(b.shape[: -len(operator.out_shape)]), operator.batch_shape, "b")
    if prior is not None:
        prior = _checked(prior, "prior", operator.in_shape, b)
        own = leading_shape(prior, operator.in_shape, "prior", "the operator's in_shape")
        batch = common_batch(own, batch, "prior")
        prior = _rows(prior, "prior", batch, operator.in_shape)
    require_samples(batch)

    def data_rows(tensor: Tensor) -> Tensor:
        return tensor.expand(batch + operator.out_shape).reshape(math.prod(batch), -1)

    rows, whole = data_rows(b).resolve_conj(), None
    if prior is not None:
        whole = rows.detach()
        rows = rows - products_of(operator, batch, b.dtype).forward(prior).flatten(1)
    support = None if mask is None else data_rows(mask)
    return Problem(
        operator, rows, Layout(batch, operator.in_shape, prior), support, whole, 1 + is_split
    )
