"""Alternating a denoiser with the reconstruction step."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Unpack

import torch
from torch import Tensor, nn

from ..core.checks import as_count
from ..core.modules import AtomicLoad
from ..core.tensors import Array
from ..operators.base import OperatorLike
from ..solver.keywords import Lam, PlugAndPlayOptions
from .gradient_check import GradientCheck
from .half_precision import in_precision_of
from .reconstruction import Reconstruction, needs_damping


class PlugAndPlay(AtomicLoad):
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

    A call takes the data ``(*batch, *A.out_shape)``, and returns the images
    ``(*batch, *A.in_shape)``.

    >>> network = PlugAndPlay(torch.eye(2), torch.relu, rounds=1, lam=1.0)
    >>> network(torch.tensor([4.0, -4.0]))
    tensor([ 3., -2.])
    """

    def __init__(
        self,
        A: OperatorLike | None,
        denoiser: Callable[[Tensor], Tensor],
        rounds: int = 4,
        lam: Lam | Sequence[Lam] = 0.1,
        method: str = "lsqr",
        **options: Unpack[PlugAndPlayOptions],
    ) -> None:
        super().__init__()
        count = as_count(rounds, "rounds") + 1
        lams: Any = lam if isinstance(lam, list | tuple) else [lam] * count
        if len(lams) != count:
            raise ValueError(f"lam has {len(lams)} values, but {rounds} rounds take {count} solves")
        options.setdefault("damped", needs_damping(method))
        self.denoiser = denoiser
        # Only the first step holds the operator, so that a checkpoint stores it once.
        self.steps: Any = nn.ModuleList(
            Reconstruction(None if i else A, method, value, **options)
            for i, value in enumerate(lams)
        )
        for step in self.steps[1:] if options.get("fixed_steps") else ():
            step.sketches = self.steps[0].sketches

    def forward(
        self, b: Tensor, prior: Array | None = None, *, operator: OperatorLike | None = None
    ) -> Tensor:
        first, *others = self.steps
        operator = first.operator if operator is None else operator
        x = first(b, prior, operator=operator)
        for step in others:
            x = step(b, self._denoised(x), operator=operator)
        return x

    if TYPE_CHECKING:
        __call__ = forward

    def check_gradient(
        self, b: Tensor, prior: Array | None = None, *, operator: OperatorLike | None = None
    ) -> GradientCheck:
        """``Reconstruction.check_gradient`` of each solve, on the inputs that it gets."""
        operator = self.steps[0].operator if operator is None else operator
        errors: dict[str, float] = {}
        problems: list[str] = []
        for number, step in enumerate(self.steps):
            check = step.check_gradient(b, prior, operator=operator)
            errors |= {f"steps.{number}.{name}": error for name, error in check.errors.items()}
            problems += check.problems
            with torch.no_grad():
                prior = self._denoised(step(b, prior, operator=operator))
        return GradientCheck(errors, tuple(dict.fromkeys(problems)))

    def _denoised(self, x: Tensor) -> Tensor:
        return self.denoiser(in_precision_of(self.denoiser, x))
