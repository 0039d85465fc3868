"""Alternating a denoiser with the reconstruction step."""

from collections.abc import Callable
from typing import Any

from torch import Tensor, nn

from ..core.checks import as_count
from ..core.modules import LoadsWholly
from .reconstruction import Reconstruction, needs_damping


class PlugAndPlay(LoadsWholly):
    """Repeats z = denoiser(x), x = argmin ‖Ax − b‖² + λ²‖x − z‖² (half-quadratic splitting).

    With a trainable denoiser this is an unrolled network; with a fixed one, plug-and-play.

    Args:
        A: the operator, or None if each call brings its own.
        denoiser: any function or module from images to images.
        rounds: how often to denoise. One more solve comes first, to start from.
        lam: one value, or a list of ``rounds + 1``, one for each solve.
        method: as in ``solve``. LSMR runs damped, so that it has the same objective.
        **options: for ``Reconstruction``, ``fixed_steps`` among them. With ``learn_lam=True`` each
            solve learns its own λ.
    """

    def __init__(
        self,
        A: Any,
        denoiser: Callable[[Tensor], Tensor],
        rounds: int = 4,
        lam: Any = 0.1,
        method: str = "lsqr",
        **options: Any,
    ) -> None:
        super().__init__()
        count = as_count(rounds, "rounds") + 1
        lams = lam if isinstance(lam, list | tuple) else [lam] * count
        if len(lams) != count:
            raise ValueError(f"lam has {len(lams)} values, but {rounds} rounds take {count} solves")
        options.setdefault("damped", needs_damping(method))
        self.denoiser = denoiser
        # Only the first step holds the operator, so that a checkpoint stores it once.
        self.steps = nn.ModuleList(
            Reconstruction(None if i else A, method, value, **options)
            for i, value in enumerate(lams)
        )
        for step in self.steps[1:] if options.get("fixed_steps") else ():
            step.sketches = self.steps[0].sketches

    def forward(self, b: Tensor, prior: Any = None, *, operator: Any = None) -> Tensor:
        first, *others = self.steps
        operator = first.operator if operator is None else operator
        x = first(b, prior, operator=operator)
        for step in others:
            x = step(b, self.denoiser(x), operator=operator)
        return x
