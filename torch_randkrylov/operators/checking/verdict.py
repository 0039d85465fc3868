"""``check_operator``, and the same once for each operator that a solve meets."""

import contextlib
import math
import weakref
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...core.checks import common_batch, leading_shape
from ...core.modes import full_precision
from ...core.tensors import Array, Shape, as_tensor, working_dtype
from ...core.warnings import AccuracyWarning, warn
from ..adapters import operator_for_data
from ..base import LinearOperator, OperatorLike
from .diagnosis import repeats_the_forward_map, why_not_adjoint, why_not_linear
from .probe import Probe

# Below this an error is single precision's rounding, however long the operator's sums are.
_ROUNDING = 1e-3
# Half precision stays below this, and what is not linear lies far above it.
_NOT_LINEAR = 0.05
# Projectors that interpolate differently forward and back are off by up to the first on white
# noise, and are given the benefit of the doubt up to the second, if they match on smooth images.
_UNMATCHED, _NOT_ADJOINT, _MATCHED_IF_SMOOTH = 0.2, 0.5, 0.05


class OperatorCheck(NamedTuple):
    """Relative errors, and whether complex data comes from real images."""

    linearity_error: float
    adjoint_error: float
    has_real_image: bool


def _differs_in_detail_only(probe: Probe) -> bool:
    is_matched = abs(probe.smooth_adjoint_ratio() - 1) <= _MATCHED_IF_SMOOTH
    return is_matched and not repeats_the_forward_map(probe)


def _judged(probe: Probe, advice: str = "") -> tuple[float, float]:
    name = " with ".join(
        dict.fromkeys(type(part).__name__ for part in probe.operator.foreign_parts())
    )
    name = name or type(probe.operator).__name__
    if (nonlinearity := probe.nonlinearity) > _NOT_LINEAR:
        raise ValueError(f"the operator {name} is not linear: {why_not_linear(probe)}{advice}")
    if nonlinearity > _ROUNDING:
        warn(
            AccuracyWarning(
                f"the operator {name} is linear only to {nonlinearity:.2%}, which limits the "
                "solution; check for half precision, rounding or an offset"
            )
        )
    if not probe.has_adjoint:
        return nonlinearity, 0.0
    ratio, scatter = probe.adjoint_ratio, probe.adjoint_scatter
    allowed = max(_ROUNDING, 3 * nonlinearity)
    bias = abs(ratio - 1) if math.isfinite(abs(ratio)) else math.inf
    if max(bias, abs(scatter.real)) <= allowed < abs(scatter.imag):
        raise ValueError(
            f"the operator {name} is linear over the real numbers only, as when it conjugates the "
            f"image; give it a real image with the two parts as channels{advice}"
        )
    if (mismatch := max(bias, abs(scatter))) > allowed:
        if bias > _NOT_ADJOINT or (bias > _UNMATCHED and not _differs_in_detail_only(probe)):
            raise ValueError(f"the adjoint of {name} is wrong: {why_not_adjoint(probe)}{advice}")
        warn(
            AccuracyWarning(
                f"the adjoint of {name} does not quite match it (a dot test is off by "
                f"{mismatch:.1%}), so the solution and its gradient are not quite the minimizer's; "
                "use a matched pair if there is one"
            )
        )
    return nonlinearity, mismatch


def _probe_for(operator: LinearOperator, batch: Shape, b: Tensor, has_adjoint: bool) -> Probe:
    rows = b.detach().nan_to_num(0, 0, 0).expand(batch + operator.out_shape)
    return Probe(operator, batch, rows.reshape(math.prod(batch), -1), has_adjoint)


@torch.no_grad()
def check_operator(A: OperatorLike, b: Array | None = None) -> OperatorCheck:
    """Test that ``A`` is linear and that its adjoint is right, and name the likely mistake if not.

    A clear failure raises ``ValueError``, and a slight one gives an ``AccuracyWarning``.

    Args:
        A: anything that ``solve`` takes. The tests are A(x + y) = Ax + Ay and ⟨Ax, y⟩ = ⟨x, Aᴴy⟩.
        b: data ``(*batch, *A.out_shape)``. It sets the batch, device, dtype and magnitude.

    Returns:
        The relative ``linearity_error`` and ``adjoint_error``, and ``has_real_image``.

    >>> check_operator(torch.rand(5, 3)).adjoint_error < 1e-4
    True
    """
    b = None if b is None else as_tensor(b, "b")
    operator = operator_for_data(A, b)
    b = operator._data_of(torch.ones(operator.in_shape)) if b is None else b
    own = leading_shape(b, operator.out_shape, "b", "the operator's out_shape")
    b = b.to(working_dtype(b.dtype, operator.has_complex_values()))
    with full_precision(b.device):
        probe = _probe_for(operator, common_batch(own, operator.batch_shape, "b"), b, True)
        real = probe.on_real_images() if b.is_complex() else None
        return OperatorCheck(*_judged(real or probe), real is not None)


class _Memory:
    """What is known of combinations of foreign parts, for as long as they live."""

    def __init__(self) -> None:
        self._known: dict[tuple[Any, ...], tuple[bool, list[weakref.ref[Any]]]] = {}

    def get(self, question: Any, parts: list[Any]) -> bool | None:
        return self._known.get((question, *map(id, parts)), (None,))[0]

    def set(self, question: Any, parts: list[Any], answer: bool) -> None:
        key, known = (question, *map(id, parts)), self._known
        with contextlib.suppress(TypeError):
            known[key] = (
                answer,
                [weakref.ref(part, lambda _: known.pop(key, None)) for part in parts],
            )


_memory = _Memory()


@torch.no_grad()
def check_once(operator: LinearOperator, batch: Shape, b: Tensor, has_adjoint: bool) -> None:
    """Judge an operator with foreign parts, unless an earlier solve has."""
    parts = operator.foreign_parts()
    if parts and not (
        _memory.get("both", parts) or (not has_adjoint and _memory.get("forward", parts))
    ):
        _check(_probe_for(operator, batch, b, has_adjoint), parts)


def _check(probe: Probe, parts: list[Any]) -> None:
    _judged(probe, "; check=False skips this test")
    _memory.set("both" if probe.has_adjoint else "forward", parts, True)


@torch.no_grad()
def has_real_image(operator: LinearOperator, batch: Shape, b: Tensor, check: bool) -> bool:
    """For complex ``b``. Its product is also the check's first, so that follows at once."""
    if not (parts := operator.foreign_parts()):
        return False
    # A built-in complex factor in front of the part makes a difference.
    question = "real", type(operator), operator.has_complex_values()
    if (is_real := _memory.get(question, parts)) is None:
        probe = _probe_for(operator, batch, b, True)
        real = probe.on_real_images()
        if check and not _memory.get("both", parts):
            _check(real or probe, parts)
        _memory.set(question, parts, is_real := real is not None)
    return is_real
