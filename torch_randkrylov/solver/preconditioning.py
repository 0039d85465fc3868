"""Whether a solve is preconditioned, and by what."""

import functools
from typing import Any

from torch import Tensor

from ..core.warnings import OptionWarning
from ..krylov.methods import is_randomized, method_named
from ..objective.preconditioners.base import Preconditioner
from ..objective.preconditioners.density import Density
from ..objective.preconditioners.exact import Diagonalized
from ..objective.preconditioners.given import Given
from ..objective.preconditioners.model import BlurModel, blur_model
from ..objective.preconditioners.on_data import OnBlurredData, OnData, OnSampledData
from ..objective.preconditioners.ramp import Ramp
from ..objective.rules.base import Chooser
from ..objective.rules.fixed import Fixed
from .engines.admm.engine import suits_admm
from .engines.admm.inexact import suits_inexact_admm
from .engines.memory import least_cap
from .plan import Request

_AT_ZERO = "with λ at or near 0 it could lead to another least-squares solution"


class Preconditioning:
    """``obstacle`` says why a question was answered with None."""

    def __init__(self, request: Request, given: Tensor) -> None:
        self.request, self.options, self.given = request, request.options, given
        self.objective, self.rule = request.objective, request.rule
        self.obstacle: str | None = None

    @functools.cached_property
    def seeks_minimizer(self) -> bool:
        is_unregularized = self.rule.is_fixed and not self.given.all()
        return not (self.options.fixes_steps or self.request.start is not None or is_unregularized)

    @property
    def may_accelerate(self) -> bool:
        """May the plain steps take a shorter way than they do when they are fixed?"""
        return self.is_asked_for or (self.seeks_minimizer and not self._is("off"))

    @property
    def is_asked_for(self) -> bool:
        return self.options.preconditioner is not None and not self._is("off")

    def _is(self, name: str) -> bool:
        return isinstance(asked := self.options.preconditioner, str) and asked == name

    def complaints(self) -> list[OptionWarning]:
        """None for "auto", which leaves the choice to the solver."""
        is_auto = isinstance(self.options.precondition, str) and self._is("auto")
        if self.obstacle is None or is_auto or not self.is_asked_for:
            return []
        return [OptionWarning("precondition", f"has no effect: {self.obstacle}")]

    @functools.cached_property
    def _offer(self) -> Any:
        """A name, a user's preconditioner or None."""
        if self._is("off") or self.objective.problem.operator.vector_spaces()[0].is_sharded:
            return None
        if self.is_asked_for and not self._is("auto"):
            return self.options.preconditioner
        return self.objective.problem.operator.offer_preconditioner()

    @functools.cached_property
    def _blur(self) -> BlurModel | None:
        return blur_model(self.objective.problem)

    def _offers(self, name: str) -> bool:
        return isinstance(self._offer, str) and self._offer == name

    def _obstacle_to_any(self, minds_cap: bool = True) -> str | None:
        options, method = self.options, method_named(self.options.method)
        if not (self.is_asked_for or self.seeks_minimizer) or self._offer is None:
            return "this operator offers no preconditioner, and a sharded solve takes none"
        has_own_objective = (
            method.has_own_objective and not options.damped and self.objective.is_plain
        )
        if is_randomized(options.method) or not method.needs_adjoint or has_own_objective:
            return f"method={options.method!r} is defined by the Krylov space of A itself"
        if options.keep_basis or not options.exact or options.stop is not None:
            return "keep_basis, exact=False and stop need the Krylov space of A itself"
        cap = options.max_memory if minds_cap else None
        if cap is not None and cap < least_cap(self.objective.problem):
            return "its steps cannot restart, and need more than max_memory"
        return None

    def for_quadratic(self) -> tuple[Preconditioner, Chooser] | None:
        found = self._obstacle_to_any() or self._with_chooser()
        if isinstance(found, str):
            self.obstacle = found
            return None
        return found

    def for_admm(self) -> BlurModel | None:
        if obstacle := self._obstacle_to_any():
            self.obstacle = obstacle
        elif not (self._offers("transform") and self._blur and self._suits_admm(self._blur)):
            self.obstacle = "with this penalty, constraint or rule it takes a Blur's own transforms"
        elif self.rule.is_fixed and not self.given.all():
            self.obstacle = _AT_ZERO
        return None if self.obstacle else self._blur

    def takes_inexact_admm(self) -> bool:
        """Only when asked for by name, since a trained layer depends on the steps that it has."""
        is_suited = self.rule.is_fixed and self.given.all() and suits_inexact_admm(self.objective)
        # The other steps for this penalty need no less memory.
        return bool(self._is("ramp") and is_suited and not self._obstacle_to_any(minds_cap=False))

    def for_backward(self) -> Preconditioner | None:
        """After a solve without one: only an exact one is sure to beat the plain steps."""
        if not (self._offers("transform") and self._blur):
            return None
        return Diagonalized.of(self.objective, self._blur)

    def _suits_admm(self, blur: BlurModel) -> bool:
        return (self.rule.is_fixed or self.rule.has_residual_target) and suits_admm(
            self.objective, blur
        )

    def _with_chooser(self) -> tuple[Preconditioner, Chooser] | str:
        chooser: Chooser | None = None
        if isinstance(self.rule, Fixed):
            chooser = self.rule.chooser_for(self.given.clone())
        elif self._blur is not None:
            chooser = self.rule.chooser_for_blur(self.objective.problem, self._blur)
        if chooser is None:
            return "the rule reads λ off the Krylov space; pass λ as a number"
        if (found := self._preconditioner()) is None:
            return "none is known to help with this operator, weights and penalty"
        if self.rule.is_fixed and not found.is_exact and (self.given <= found.least_lam()).any():
            return _AT_ZERO
        if isinstance(found, OnData) and self.request.start is not None and self.rule.is_fixed:
            return "its steps, which are on the side of the data, cannot start from x0"
        return found, chooser

    def _preconditioner(self) -> Preconditioner | None:
        objective = self.objective
        if not isinstance(self._offer, str):
            return Given(objective, self._offer)
        if self._offers("transform"):
            if (blur := self._blur) and (exact := Diagonalized.of(objective, blur)):
                return exact
            if objective.is_plain and not objective.problem.operator.foreign_parts():
                is_blur = blur is not None and max(blur.kernel) > 1
                return (
                    OnBlurredData(objective, blur) if blur and is_blur else OnSampledData(objective)
                )
        if self._offers("density") and objective.is_plain:
            return Density(objective)
        if self._offers("ramp") and Ramp.suits(objective):
            ramp = Ramp(objective)
            return ramp if ramp.helps or self._is("ramp") else None
        return None
