"""The base class of all operators, and what its algebra builds."""

import contextlib
import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, Self, cast

import numpy as np
import torch
from torch import Tensor, nn

from ..core.checks import (
    as_shape,
    common_batch,
    leading_shape,
    require_broadcast,
    require_finite_constant,
    require_same_device,
    warn_of_ambiguity,
)
from ..core.modes import full_precision, is_traced, may_overwrite, outside_checkpoints
from ..core.modules import AtomicLoad, WithYieldingNames, hold, tensors_of, with_tensors, yielding
from ..core.random import generator_for
from ..core.spaces import Space
from ..core.tensors import Map, Shape, as_tensor, cast_like, power, working_dtype
from .gram_spectrum import GramSpectrum, of_convolution
from .norm import top_singular_vector

# A longer first dimension of a 3-D image is taken for depth.
MOST_CHANNELS = 4
_DOUBLE = (torch.float64, torch.complex128)


class Matrix(Protocol):
    """A dense or sparse matrix of torch, NumPy or SciPy, or an operator of SciPy or PyLops."""

    @property
    def shape(self) -> tuple[int, ...]: ...


# What ``as_operator`` takes. Modules are this library's operators and deepinv's physics.
OperatorLike = nn.Module | Matrix
# What ``precondition`` takes. A function gets the images, and λ if it has a second parameter.
PreconditionerLike = str | bool | OperatorLike | Map | Callable[[Tensor, Tensor], Tensor] | None


class Convolution(NamedTuple):
    """weights · (psf ∗ x) over the last ``dims`` dimensions; ``psf`` has a batch in front."""

    psf: Tensor
    dims: int
    weights: Tensor | None = None
    # ``Blur``'s, if the operator is exactly that.
    boundary: str | None = None


class LinearOperator(AtomicLoad, WithYieldingNames):
    """A linear map from ``in_shape`` to ``out_shape`` (by default the same shape).

    A subclass defines ``forward`` for input with a leading batch dimension. Unless it also
    defines ``adjoint``, autograd provides the exact one. ``A @ B``, ``A + B``, ``A - B``,
    ``w * A``, ``A.H`` and ``A.gram`` are operators too, which share their parts' parameters.

    Args:
        in_shape, out_shape: of one image and of its data. ``A(x)`` maps ``(*batch, *in_shape)`` to
            ``(*batch, *out_shape)``, and ``A.adjoint(y)`` maps back.

    >>> class RunningSum(LinearOperator):
    ...     def forward(self, x):
    ...         return x.cumsum(-1)
    >>> RunningSum(3).adjoint(torch.ones(3))
    tensor([3., 2., 1.])
    """

    def __init__(
        self, in_shape: int | Sequence[int], out_shape: int | Sequence[int] | None = None
    ) -> None:
        super().__init__()
        self.in_shape = as_shape(in_shape, "in_shape")
        self.out_shape = self.in_shape if out_shape is None else as_shape(out_shape, "out_shape")

    @property
    def batch_shape(self) -> Shape:
        """The batch dimensions of an operator that differs from sample to sample."""
        return ()

    def forward(self, x: Tensor) -> Tensor:
        raise NotImplementedError(f"{type(self).__name__} must define forward(x)")

    if TYPE_CHECKING:

        def __call__(self, x: Tensor | np.ndarray) -> Tensor: ...

    def adjoint(self, y: Tensor) -> Tensor:
        """Apply the conjugate transpose."""
        batch = leading_shape(y, self.out_shape, "y", "the operator's out_shape")
        differentiable = torch.is_grad_enabled()
        with torch.inference_mode(False), torch.enable_grad():
            # Autograd cannot record tensors that were made in inference mode.
            recordable = with_tensors(self, lambda t: t.clone() if t.is_inference() else t)
            shape = (math.prod(batch), *self.in_shape)
            x = torch.zeros(shape, dtype=y.dtype, device=y.device, requires_grad=True)
            with outside_checkpoints():
                mapped = recordable.forward(x)
            if not mapped.requires_grad:
                raise TypeError(
                    f"autograd cannot differentiate {type(self).__name__}.forward; define "
                    'adjoint(y) as well, or use method="gmres", which needs none'
                )
            cotangent = (y.clone() if y.is_inference() else y).reshape(mapped.shape)
            (result,) = torch.autograd.grad(mapped, x, cotangent, create_graph=differentiable)
        return result.reshape(*batch, *self.in_shape)

    @yielding  # type: ignore[prop-decorator]
    @property
    def H(self) -> "LinearOperator":
        """The conjugate transpose Aᴴ, as an operator."""
        is_undone = isinstance(self, Adjoint) and not self._is_intercepted()
        return cast(Adjoint, self).parts[0] if is_undone else Adjoint(self)

    @yielding  # type: ignore[prop-decorator]
    @property
    def gram(self) -> "LinearOperator":
        """AᴴA, as an operator. For ``MRI`` and ``NUFFT`` it costs less than the two products."""
        return Normal(self)

    @yielding
    def norm(self, *, tol: float = 1e-4, seed: int = 0) -> Tensor:
        """‖A‖, the largest singular value, by the Lanczos method. It approaches that from below.

        Args:
            tol: stop once twenty more steps add less than this share to ‖A‖².
            seed: of the random start.

        Returns:
            A tensor of shape ``batch_shape``, with a gradient for the operator's parameters.
        """
        shape, (domain, codomain) = (
            (*(self.batch_shape or (1,)), *self.in_shape),
            self.vector_spaces(),
        )
        count = math.prod(self.batch_shape)
        noise = torch.randn(self.in_shape, generator=generator_for(seed), device="cpu")
        with torch.no_grad():
            start = self.adjoint(self._data_of(noise))
        with full_precision(start.device):
            forward, adjoint = self.prepared_maps(start.dtype)
            top = top_singular_vector(
                lambda rows: adjoint(forward(rows.view(shape))).reshape(count, -1),
                start.reshape(count, -1),
                domain,
                tol,
            )
            return codomain.norm(forward(top.view(shape)).reshape(count, -1)).view(self.batch_shape)

    def __add__(self, other: "LinearOperator") -> "LinearOperator":
        return Sum([self, other], (1, 1))

    def __radd__(self, other: int) -> "LinearOperator":
        """``sum`` starts from 0."""
        return self if isinstance(other, int) and other == 0 else Sum([self, other], (1, 1))

    def __sub__(self, other: "LinearOperator") -> "LinearOperator":
        return Sum([self, other], (1, -1))

    def __neg__(self) -> "LinearOperator":
        return Sum([self], (-1,))

    def __matmul__(self, inner: "LinearOperator") -> "LinearOperator":
        """``A @ B`` applies B, then A."""
        if not isinstance(inner, LinearOperator):
            raise TypeError("@ composes two operators; to apply one, call it: A(x)")
        return Composed(self, inner)

    def __rmul__(self, factor: complex | Tensor) -> "LinearOperator":
        """``c * A`` multiplies the output by a number, or entry by entry by a tensor."""
        return Scaled(self, factor)

    def __mul__(self, factor: complex | Tensor) -> "LinearOperator":
        """The same as ``c * A``: it weighs the output, and never the image."""
        scaled = Scaled(self, factor)
        sizes = list(zip(scaled.factor.shape[::-1], self.in_shape[::-1], strict=False))
        if all(k in (1, n) for k, n in sizes) and any(k > 1 for k, _ in sizes):
            warn_of_ambiguity(
                "A * w weighs the output, as w * A(x), and not the image; write w * A to say so. "
                "For A(w * x), compose A @ W with an operator W that multiplies by w"
            )
        return scaled

    # NumPy would otherwise make an array of operators, one for each of its entries.
    __array_ufunc__ = None

    def extra_repr(self) -> str:
        return f"in_shape={self.in_shape}, out_shape={self.out_shape}"

    # What solvers ask of an operator. Every default is safe; a better answer saves time.

    def prepared_maps(self, dtype: torch.dtype) -> tuple[Map, Map]:
        """Both products, with whatever they can share over a solve worked out once."""
        return self, self.adjoint

    def prepared_normal(self, dtype: torch.dtype, squares: Tensor | None = None) -> Map | None:
        """x ↦ Aᴴ(``squares`` · Ax), if that has a shortcut. Autograd never follows it."""
        return None

    def is_shared_by_samples(self) -> bool:
        """Is it one map for all samples, so that finished ones can be left out of a product?"""
        # A user's operator may hold one set of parameters per sample without saying so.
        return False

    def has_complex_values(self) -> bool:
        """Does it make real data complex?"""
        # A complex buffer, such as a spectrum, says nothing about a user's operator.
        return False

    def vector_spaces(self) -> tuple[Space, Space]:
        """The spaces of the image and of the data."""
        return Space(self.in_shape), Space(self.out_shape)

    def singular_value_sample(self) -> Tensor | None:
        """Values that are distributed as the singular values are, where that is cheap to know."""
        return None

    def output_support(self) -> Tensor | None:
        """True where the output can be nonzero; it broadcasts. With None a product finds out."""
        return None if (mask := self.sampling_mask()) is None else mask != 0

    def sampling_mask(self) -> Tensor | None:
        """A factor on the output, whose zeros mark the data that is no measurement."""
        return None

    def as_convolution(self) -> Convolution | None:
        """For a blur, its PSFs and the weights on its output, if any."""
        return None

    def offer_preconditioner(self) -> PreconditionerLike:
        """What ``precondition="auto"`` uses: anything that this option takes, or None."""
        return None

    def gram_spectrum(self, dtype: torch.dtype, squares: Tensor | None = None) -> GramSpectrum:
        """Behind the offers of built-in operators: AAᴴ for "transform", and AᴴA for "density".

        ``squares`` are those of weights on the output.
        """
        if (blur := self.as_convolution()) is None:
            raise NotImplementedError(f"{type(self).__name__} has no such preconditioner")
        psf, strides = cast_like(blur.psf, dtype), (1,) * blur.dims
        found = of_convolution(psf, self.out_shape, strides, blur.boundary == "circular")
        own = None if blur.weights is None else power(cast_like(blur.weights, dtype))
        return found.weighted(own).weighted(squares)

    def count_spatial_dims(self) -> int:
        """How many of the image's last dimensions are space; the others are channels."""
        dims = len(self.in_shape)
        return dims - (dims > 3 or (dims == 3 and self.in_shape[0] <= MOST_CHANNELS))

    def require_device_of(self, tensor: Tensor, name: str) -> None:
        for part in self.modules():
            held = part._own_tensors() if isinstance(part, LinearOperator) else part.parameters()
            for own in held:
                if own.ndim:
                    require_same_device(tensor, name, own.device, "the operator")

    def foreign_parts(self) -> list[object]:
        """The objects in it whose products are not this library's, and so may be wrong."""
        return [self]

    def defining_state(self) -> dict[str, object] | None:
        """For a built-in operator, the attributes that its products need."""
        return None

    def _own_tensors(self) -> Iterator[Tensor]:
        return itertools.chain(self.parameters(recurse=False), self.buffers(recurse=False))

    def _data_of(self, image: Tensor) -> Tensor:
        """A batch of its products, on the device and in the dtype that the operator takes."""
        held = [t for t in tensors_of(self) if t.ndim and (t.is_floating_point() or t.is_complex())]
        like = held[0] if held else torch.empty(0)
        x = image.to(working_dtype(like.dtype).to_real()).to(like.device)
        x = x.expand(*(self.batch_shape or (1,)), *self.in_shape).contiguous()
        for dtype in (x.dtype, x.dtype.to_complex()):
            with contextlib.suppress(RuntimeError, TypeError):
                return self(x.to(dtype))
        return self(x)


class PreparedOperator(LinearOperator):
    """A built-in operator: both products come from ``_prepare``, and inputs are checked."""

    # The names in ``defining_state`` beside the shapes, if it has one.
    _defining: tuple[str, ...] | None = None

    def forward(self, x: Tensor) -> Tensor:
        return self._checked(x, adjoint=False)

    def adjoint(self, y: Tensor) -> Tensor:
        if self._overrides("forward") and not self._overrides("adjoint"):
            return super().adjoint(y)
        return self._checked(y, adjoint=True)

    def _prepare(self, dtype: torch.dtype) -> tuple[Map, Map]:
        raise NotImplementedError

    def _prepare_normal(self, dtype: torch.dtype, squares: Tensor | None) -> Map | None:
        """It leaves all work to the first product, since there may be none."""
        return None

    def _overrides(self, name: str) -> bool:
        return getattr(type(self), name) is not getattr(PreparedOperator, name)

    def _is_customized(self) -> bool:
        return self._overrides("forward") or self._overrides("adjoint")

    def _is_intercepted(self) -> bool:
        return bool(self._forward_hooks or self._forward_pre_hooks) or self._is_customized()

    def prepared_maps(self, dtype: torch.dtype) -> tuple[Map, Map]:
        return super().prepared_maps(dtype) if self._is_intercepted() else self._prepare(dtype)

    def prepared_normal(self, dtype: torch.dtype, squares: Tensor | None = None) -> Map | None:
        return None if self._is_intercepted() else self._prepare_normal(dtype, squares)

    def is_shared_by_samples(self) -> bool:
        return not self.batch_shape and not self._is_customized()

    def has_complex_values(self) -> bool:
        return any(tensor.is_complex() for tensor in self._own_tensors())

    def foreign_parts(self) -> list[object]:
        if self._is_intercepted():
            return [self]
        return [each for part in self._operators_in_it() for each in part.foreign_parts()]

    def defining_state(self) -> dict[str, object] | None:
        if self._defining is None or self._is_intercepted():
            return None
        return {name: getattr(self, name) for name in ("in_shape", "out_shape", *self._defining)}

    def _operators_in_it(self) -> Iterable[LinearOperator]:
        return (child for child in self.children() if isinstance(child, LinearOperator))

    def _checked(self, value: Any, adjoint: bool) -> Tensor:
        name, side = ("y", "out_shape") if adjoint else ("x", "in_shape")
        tensor = as_tensor(value, name)
        batch = leading_shape(tensor, getattr(self, side), name, f"the operator's {side}")
        common_batch(batch, self.batch_shape, name)
        self.require_device_of(tensor, name)
        dtype = working_dtype(tensor.dtype, self.has_complex_values())
        with full_precision(tensor.device):
            forward, backward = self._prepare(dtype)
            return (backward if adjoint else forward)(tensor.to(dtype))


class Combination(PreparedOperator):
    """An operator made of others."""

    _defining: tuple[str, ...] = ("parts",)

    def __init__(self, parts: list[LinearOperator], in_shape: Shape, out_shape: Shape) -> None:
        super().__init__(in_shape, out_shape)
        self.parts: Any = nn.ModuleList(parts)

    @property
    def batch_shape(self) -> Shape:
        shapes = (part.batch_shape for part in self.parts)
        return functools.reduce(lambda a, b: common_batch(a, b, "an operator"), shapes)

    def is_shared_by_samples(self) -> bool:
        return super().is_shared_by_samples() and all(
            part.is_shared_by_samples() for part in self.parts
        )

    def has_complex_values(self) -> bool:
        return super().has_complex_values() or any(part.has_complex_values() for part in self.parts)

    def _operators_in_it(self) -> Iterable[LinearOperator]:
        return self.parts

    def _part_maps(self, dtype: torch.dtype) -> list[tuple[Map, Map]]:
        return [part.prepared_maps(dtype) for part in self.parts]


class Scaled(Combination):
    """``factor * A(x)``. The factor broadcasts against the output; more dimensions are a batch."""

    factor: Tensor
    _defining = ("parts", "factor")

    def __init__(self, operator: LinearOperator, factor: Any, reads_back: bool = True) -> None:
        super().__init__([operator], operator.in_shape, operator.out_shape)
        factor = as_tensor(factor, "factor")
        if reads_back:
            require_finite_constant(factor, "factor")
        require_broadcast(factor, "a factor", self.out_shape, "the output")
        hold(self, "factor", factor)

    @property
    def batch_shape(self) -> Shape:
        own = tuple(self.factor.shape[: -len(self.out_shape)])
        return common_batch(own, self.parts[0].batch_shape, "the factor")

    def vector_spaces(self) -> tuple[Space, Space]:
        return self.parts[0].vector_spaces()

    def _apply(self, fn: Map, *args: Any, **kwargs: Any) -> Self:
        # A Python number is held in double precision, which not every device has.
        is_number = self.factor.ndim == 0 and self.factor.is_cpu and not self.factor.requires_grad
        is_single = all(t.dtype not in _DOUBLE for t in tensors_of(self.parts) if t.ndim)
        goal = fn(torch.empty(0, dtype=torch.float32, device="cpu"))
        if is_number and is_single and not goal.is_cpu and goal.dtype not in _DOUBLE:
            self.factor = cast_like(self.factor, torch.float32)
        return super()._apply(fn, *args, **kwargs)

    def count_spatial_dims(self) -> int:
        return self.parts[0].count_spatial_dims()

    def output_support(self) -> Tensor | None:
        support = self.parts[0].output_support()
        return None if support is None else support & (self.factor != 0)

    def sampling_mask(self) -> Tensor | None:
        return None if self._is_intercepted() else self.parts[0].sampling_mask()

    def as_convolution(self) -> Convolution | None:
        if (blur := self.parts[0].as_convolution()) is None:
            return None
        weights = self.factor if blur.weights is None else self.factor * blur.weights
        return blur._replace(weights=weights)

    def offer_preconditioner(self) -> PreconditionerLike:
        # Those with a name are fitted to the whole operator; any other would miss the factor.
        offer = self.parts[0].offer_preconditioner()
        return offer if isinstance(offer, str) and not self._is_intercepted() else None

    def gram_spectrum(self, dtype: torch.dtype, squares: Tensor | None = None) -> GramSpectrum:
        return self.parts[0].gram_spectrum(dtype, self._squares(dtype, squares))

    def _prepare_normal(self, dtype: torch.dtype, squares: Tensor | None) -> Map | None:
        return self.parts[0].prepared_normal(dtype, self._squares(dtype, squares))

    def _squares(self, dtype: torch.dtype, outer: Tensor | None) -> Tensor:
        own = power(cast_like(self.factor, dtype))
        return own if outer is None else own * outer

    def _prepare(self, dtype: torch.dtype) -> tuple[Map, Map]:
        [(forward, adjoint)], factor = self._part_maps(dtype), cast_like(self.factor, dtype)
        return (lambda x: factor * forward(x)), (lambda y: adjoint(factor.conj() * y))


class Composed(Combination):
    """``outer(inner(x))``."""

    def __init__(self, outer: LinearOperator, inner: LinearOperator) -> None:
        if inner.out_shape != outer.in_shape:
            raise ValueError(
                f"the inner operator returns shape {inner.out_shape} "
                f"but the outer one takes {outer.in_shape}"
            )
        super().__init__([outer, inner], inner.in_shape, outer.out_shape)

    def _prepare(self, dtype: torch.dtype) -> tuple[Map, Map]:
        (outer, outer_adjoint), (inner, inner_adjoint) = self._part_maps(dtype)
        return (lambda x: outer(inner(x))), (lambda y: inner_adjoint(outer_adjoint(y)))


class Sum(Combination):
    """Its parts, each with a sign."""

    _defining = ("parts", "signs")

    def __init__(self, parts: list[Any], signs: tuple[int, ...]) -> None:
        if not all(isinstance(part, LinearOperator) for part in parts):
            raise TypeError("+ and - combine two operators; wrap a matrix with as_operator")
        maps = [f"{part.in_shape} to {part.out_shape}" for part in parts]
        if len(set(maps)) > 1:
            raise ValueError(f"cannot add operators that map {' and '.join(maps)}")
        super().__init__(parts, parts[0].in_shape, parts[0].out_shape)
        self.signs = signs

    def vector_spaces(self) -> tuple[Space, Space]:
        return self.parts[0].vector_spaces()

    def count_spatial_dims(self) -> int:
        return self.parts[0].count_spatial_dims()

    def _prepare(self, dtype: torch.dtype) -> tuple[Map, Map]:
        maps = self._part_maps(dtype)

        def total(x: Tensor, adjoint: bool) -> Tensor:
            terms = [pair[adjoint](x) for pair in maps]
            terms = [t if sign > 0 else -t for t, sign in zip(terms, self.signs, strict=True)]
            return sum(terms[1:], terms[0])

        return (lambda x: total(x, False)), (lambda y: total(y, True))


class Adjoint(Combination):
    """Aᴴ."""

    def __init__(self, operator: LinearOperator) -> None:
        super().__init__([operator], operator.out_shape, operator.in_shape)

    def vector_spaces(self) -> tuple[Space, Space]:
        return self.parts[0].vector_spaces()[::-1]

    def _prepare(self, dtype: torch.dtype) -> tuple[Map, Map]:
        [(forward, adjoint)] = self._part_maps(dtype)
        return adjoint, forward


class Normal(Combination):
    """AᴴA."""

    def __init__(self, operator: LinearOperator) -> None:
        super().__init__([operator], operator.in_shape, operator.in_shape)

    def vector_spaces(self) -> tuple[Space, Space]:
        domain, _ = self.parts[0].vector_spaces()
        return domain, domain

    def count_spatial_dims(self) -> int:
        return self.parts[0].count_spatial_dims()

    def _prepare(self, dtype: torch.dtype) -> tuple[Map, Map]:
        [(forward, adjoint)] = self._part_maps(dtype)
        shortcut = self.parts[0].prepared_normal(dtype) if not is_traced() else None

        def normal(x: Tensor) -> Tensor:
            # Elsewhere than on the CPU, the shortcut would be set up anew for each call.
            if shortcut is not None and may_overwrite() and x.is_cpu:
                return shortcut(x)
            return adjoint(forward(x))

        return normal, normal
