"""A user's own preconditioner."""

import inspect
from typing import Any

from torch import Tensor

from ...core.checks import require_same_device
from ...core.spaces import scale_of
from ...core.tensors import Map, as_tensor
from ...operators.adapters import as_operator, is_host_matrix, move_to_data
from ...operators.base import LinearOperator
from ..objective import Objective
from .base import OnImages


def is_matrix(thing: Any) -> bool:
    return isinstance(thing, LinearOperator) or hasattr(thing, "shape")


def _wants_lam(function: Any) -> bool:
    try:
        inspect.signature(getattr(function, "forward", function)).bind(None)
    except TypeError:
        return True
    except ValueError:
        pass
    return False


class Given(OnImages):
    """A matrix or an operator, or a function of images, or of images and λ."""

    name = "given"
    is_trusted = False

    def __init__(self, objective: Objective, thing: Any) -> None:
        super().__init__(objective)
        shape, self.function = self.problem.layout.in_shape, thing
        if is_matrix(thing):
            try:
                operator = as_operator(thing, in_shape=shape, out_shape=shape)
            except ValueError as error:
                raise ValueError(f"precondition must map images to images: {error}") from None
            if is_host_matrix(thing):
                move_to_data(operator, self.problem.b)
            operator.require_device_of(self.problem.b, "b")
            self.function = lambda images: operator(images.view(-1, *shape)).reshape(images.shape)
            if operator.batch_shape:
                self.function = operator

    def inverse(self, lam: Tensor) -> Map:
        layout, like = self.problem.layout, self.problem.b.real.new_empty(0)
        shape = layout.batch + layout.in_shape
        lams = lam.to(like).reshape(layout.batch + (1,) * len(layout.in_shape))
        extra = [lams] if _wants_lam(self.function) else []

        def apply(rows: Tensor) -> Tensor:
            # A copy, which the function may overwrite. No method here minds the scale.
            images = (rows / scale_of(rows)).view(shape)
            found = as_tensor(self.function(images, *extra), "what precondition returns")
            if found.shape != shape or (found.is_complex() and not rows.is_complex()):
                raise ValueError(
                    f"precondition turned {rows.dtype} images of shape {shape} into {found.dtype} "
                    f"of shape {tuple(found.shape)}"
                )
            require_same_device(found, "what precondition returns", rows.device, "b")
            found = found.detach().reshape(rows.shape)
            if not found.isfinite().all():
                raise FloatingPointError("precondition returned NaN or infinity")
            return (found / scale_of(found)).to(rows.dtype)

        return apply
