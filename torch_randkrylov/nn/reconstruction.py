"""The solve as a layer."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Unpack

import torch
from torch import Tensor, nn

from ..core.checks import require_flag, require_known, require_nonnegative
from ..core.modules import AtomicLoad, hold, named_tensors
from ..core.tensors import Array, as_tensor
from ..krylov.methods import method_named
from ..objective.penalties.sparsity import Sparsity
from ..objective.penalties.total_variation import TotalVariation
from ..operators.adapters import as_operator, is_physics
from ..operators.base import OperatorLike
from ..solver.fixed_steps.inputs import sketches_for, solve_in_fixed_steps, steps_of
from ..solver.keywords import Backward, CallOptions, Lam, LayerOptions
from ..solver.options import Options, as_rule
from ..solver.refusals import refuse_conflicts
from ..solver.result import Result
from ..solver.solve import solve
from .gradient_check import GradientCheck, compare_gradients
from .half_precision import image_after_overflow

_OPTIONS = list(inspect.signature(solve).parameters)[2:]
_OF_THE_SKETCHES = "max_iter", "sketch", "sketch_size", "seed"


def _check(options: dict[str, Any]) -> None:
    """All that ``solve`` can check without the data, and without reading a tensor."""
    require_known(options, _OPTIONS)
    refuse_conflicts(Options.among(options))
    if isinstance(options["lam"], int | float) and as_rule(options["lam"]).is_fixed:
        require_nonnegative(options["lam"], "lam")


def needs_damping(method: Any) -> bool:
    """Does the method have the common objective only with ``damped=True``?"""
    return method_named(method).has_own_objective


class Reconstruction(AtomicLoad):
    """x = argmin ‖Ax − b‖² + λ²‖x − prior‖², differentiable in b, the prior, λ and A.

    With ``method="lsmr"`` or ``"rlsmr"`` the data term is ‖Aᴴ(Ax − b)‖², unless ``damped=True``.

    Args:
        A: the operator, or None if each call brings its own.
        method, max_iter: as in ``solve``.
        lam: as in ``solve``; the starting value if it is learned.
        learn_lam: train log λ, which keeps λ positive.
        backward: ``"unrolled"`` or ``"implicit"``.
        fixed_steps: take exactly ``max_iter`` steps at a given λ, all on the device. The layer
            then compiles, exports, has second derivatives and works under ``torch.func``.
        **given: any other option of ``solve``.

    A call takes the data ``(*batch, *A.out_shape)`` and a prior, and returns the images
    ``(*batch, *A.in_shape)``.

    >>> layer = Reconstruction(torch.eye(2), lam=1.0, learn_lam=True)
    >>> layer(torch.ones(2)).sum().backward()
    >>> round(layer.log_lam.grad.item(), 4)
    -1.0
    """

    # Layers that were pickled without it have this.
    fixed_steps = False
    option_lam: Lam

    def __init__(
        self,
        A: OperatorLike | None,
        method: str = "lsqr",
        lam: Lam = 0.1,
        learn_lam: bool = False,
        max_iter: int = 20,
        backward: Backward = "unrolled",
        *,
        fixed_steps: bool = False,
        **given: Unpack[LayerOptions],
    ) -> None:
        super().__init__()
        options: dict[str, Any] = {
            **given,
            "method": method,
            "max_iter": max_iter,
            "backward": backward,
        }
        _check(options | {"lam": lam})
        # Physics learn their shapes from the data, so they are wrapped at each call.
        self.operator = A if A is None or is_physics(A) else as_operator(A)
        self.learn_lam = learn_lam
        require_flag(learn_lam, "learn_lam", or_none=True)
        if is_fixed := as_rule(lam).is_fixed:
            require_nonnegative(lam, "lam")
        if learn_lam:
            if not is_fixed or not (as_tensor(lam, "lam") > 0).all():
                raise ValueError(f"learn_lam needs a positive number to start from, not {lam!r}")
            start = lam.detach() if isinstance(lam, Tensor) else torch.tensor(lam)
            self.log_lam = nn.Parameter(as_tensor(start, "lam").log())
        else:
            options["lam"] = lam
        self._option_names = tuple(options)
        require_flag(fixed_steps, "fixed_steps")
        if fixed_steps:
            self.fixed_steps = True
            steps_of(options, self.operator)
            self.sketches = sketches_for(options, self.operator)
        # As attributes, tensors and modules among the options move and are saved with the layer.
        penalty = options.get("penalty")
        if isinstance(penalty, TotalVariation | Sparsity) and isinstance(penalty.weights, Tensor):
            hold(self, "penalty_weights", penalty.weights)
            options["penalty"] = replace(penalty, weights=None)
        for name, value in options.items():
            if isinstance(value, Tensor):
                hold(self, f"option_{name}", value)
            elif isinstance(value, tuple | list) and all(isinstance(v, nn.Module) for v in value):
                setattr(self, f"option_{name}", nn.ModuleList(value))
            else:
                setattr(self, f"option_{name}", value)

    @property
    def lam(self) -> Lam:
        """The present λ, or the rule that chooses it."""
        return self.log_lam.exp() if self.learn_lam else self.option_lam

    def forward(
        self,
        b: Tensor,
        prior: Array | None = None,
        *,
        lam: Lam | None = None,
        operator: OperatorLike | None = None,
        **options: Unpack[CallOptions],
    ) -> Tensor:
        """The reconstruction; ``lam``, ``operator`` and any option replace the layer's own."""
        operator, own = self._arguments(prior, lam, operator)
        require_known(options, _OPTIONS)
        if self.fixed_steps:
            if (options or lam is not None) and not torch.compiler.is_compiling():
                _check(own | options)
            is_redrawn = any(name in options for name in _OF_THE_SKETCHES)
            x = solve_in_fixed_steps(
                operator, b, own | options, () if is_redrawn else self.sketches
            )
        else:
            try:
                x = self.solve(b, prior, lam=own["lam"], operator=operator, **options).x
            except (ValueError, FloatingPointError):
                if (overflow := image_after_overflow(operator, b, own | options)) is None:
                    raise
                x = overflow
        # A view that is changed in place would lose the hook that FSDP puts on it.
        return x.clone()

    if TYPE_CHECKING:
        __call__ = forward

    def solve(
        self,
        b: Tensor,
        prior: Array | None = None,
        *,
        lam: Lam | None = None,
        operator: OperatorLike | None = None,
        **options: Unpack[CallOptions],
    ) -> Result:
        """As ``forward``, but with λ, steps, stop reasons and history.

        Those are made on the host, so with ``fixed_steps`` it is the ordinary solve at ``tol=0``.
        """
        operator, own = self._arguments(prior, lam, operator)
        own.update({"tol": 0} if self.fixed_steps else {}, **options)
        return solve(operator, b, **own)

    def check_gradient(
        self,
        b: Tensor,
        prior: Array | None = None,
        *,
        loss: Callable[[Tensor], Tensor] | None = None,
        lam: Lam | None = None,
        operator: OperatorLike | None = None,
        **options: Unpack[CallOptions],
    ) -> GradientCheck:
        """Can the gradient be trusted on such data? If not, an ``AccuracyWarning`` says why.

        With ``fixed_steps`` a layer cannot tell while it runs, so call this once, on a real batch.
        It compares the gradients of the data, the prior and all that requires one with those of
        the ordinary solve, and changes no ``.grad``.

        Args:
            b, prior, lam, operator, **options: as for a call of the layer.
            loss: maps the reconstruction to a number. By default two typical losses are tried.

        >>> layer = Reconstruction(torch.eye(2), lam=1.0, learn_lam=True, fixed_steps=True)
        >>> assert layer.check_gradient(torch.ones(2))
        """
        inputs = {"b": (b := as_tensor(b, "b").detach().requires_grad_())}
        if isinstance(prior, Tensor):
            inputs["prior"] = prior = as_tensor(prior, "prior").detach().requires_grad_()
        for name, value in {"": self, "lam": lam, "operator": operator, **options}.items():
            found = named_tensors(value, name) if isinstance(value, nn.Module) else [(name, value)]
            inputs |= {key: t for key, t in found if isinstance(t, Tensor) and t.requires_grad}
        return compare_gradients(
            lambda: self(b, prior, lam=lam, operator=operator, **options),
            lambda: self.solve(b, prior, lam=lam, operator=operator, **options).x,
            inputs,
            loss,
        )

    def _arguments(self, prior: Any, lam: Any, operator: Any) -> tuple[Any, dict[str, Any]]:
        operator = self.operator if operator is None else operator
        if operator is None:
            raise ValueError("this layer has no operator; call it with operator=...")
        own = {name: getattr(self, f"option_{name}") for name in self._option_names}
        own["lam"] = self.lam if lam is None else lam
        if hasattr(self, "penalty_weights"):
            own["penalty"] = replace(own["penalty"], weights=self.penalty_weights)
        if prior is not None:
            own["prior"] = prior
        return operator, own

    def extra_repr(self) -> str:
        values = {name: getattr(self, f"option_{name}") for name in self._option_names}
        shown = {k: v for k, v in values.items() if not isinstance(v, Tensor | nn.Module)}
        shown |= {"learn_lam": self.learn_lam} | ({"fixed_steps": True} if self.fixed_steps else {})
        return ", ".join(f"{k}={v!r}" for k, v in shown.items())
