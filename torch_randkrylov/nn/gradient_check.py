"""Holds a layer that checks nothing to the ordinary solve, which checks itself."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..core.random import generator_for, random_signs
from ..core.warnings import AccuracyWarning, warn

_TOLERATED = 0.01


@dataclass(frozen=True)
class GradientCheck:
    """True if the gradient can be trusted.

    Attributes:
        errors: for each input by name, its gradient's relative distance from the ordinary solve's.
        problems: a sentence for each reason not to trust it.
    """

    errors: dict[str, float]
    problems: tuple[str, ...]

    def __bool__(self) -> bool:
        return not self.problems


def _distance(found: Tensor | None, wanted: Tensor | None) -> float:
    if found is None or wanted is None:
        return 0.0
    gap, size = ((t.to_dense()).abs().cpu().double().norm() for t in (found - wanted, wanted))
    return float((gap / size).nan_to_num(torch.inf)) if gap != 0 else 0.0


def _upstream(x: Tensor, loss: Callable[[Tensor], Tensor] | None) -> list[Tensor]:
    """Without a loss, a rough gradient and a smooth one: they fail in different ways."""
    if loss is None:
        return [random_signs(tuple(x.shape), generator_for(0)).to(x), x]
    return list(torch.autograd.grad(loss(x.requires_grad_()), x))


def compare_gradients(
    layer: Callable[[], Tensor],
    reference: Callable[[], Tensor],
    inputs: dict[str, Tensor],
    loss: Callable[[Tensor], Tensor] | None,
) -> GradientCheck:
    errors, tensors = dict.fromkeys(inputs, 0.0), list(inputs.values())
    with torch.enable_grad(), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", AccuracyWarning)
        images = layer(), reference()
        for upstream in _upstream(images[0].detach(), loss):
            found, wanted = (
                torch.autograd.grad(x, tensors, upstream, retain_graph=True, allow_unused=True)
                for x in images
            )
            for name, *pair in zip(inputs, found, wanted, strict=True):
                errors[name] = max(errors[name], _distance(*pair))
    problems = [str(each.message) for each in caught if each.category is AccuracyWarning]
    if off := [f"{name} by {error:.1%}" for name, error in errors.items() if error > _TOLERATED]:
        problems.append(
            f"with these fixed steps the gradient is off, that of {', of '.join(off)}; raise "
            "max_iter or λ, or use the other backward mode"
        )
    check = GradientCheck(errors, tuple(dict.fromkeys(problems)))
    for problem in check.problems:
        warn(AccuracyWarning(problem))
    return check
