"""``lam="auto"``."""

import numbers
from dataclasses import dataclass

from ...preconditioners.model import BlurModel
from ...problem import Problem
from ..base import Chooser, Context, Rule
from .chooser import Automatic, Found, FromDetail
from .data import samples_of, support_of
from .from_spectrum import choices_of, shows_spectrum
from .probes import NoiseProbe
from .quadrature import KnownSpectrum
from .sampled import choices_from_detail, has_flat_spectrum


@dataclass(frozen=True, kw_only=True)
class Auto(Rule):
    """Choose λ from a model of signal and noise that is fitted to the data, as ``"auto"`` does.

    For white noise of level σ and an image of spread s, that is about λ = σ / s.

    Args:
        operator_error: ‖A − the true operator‖ / ‖A‖. No measured operator is exact, and the data
            alone cannot tell its error from signal. 0.05 suits a measured PSF of camera shake.

    >>> import torch, torch_randkrylov as rk
    >>> A = rk.Blur(rk.gaussian_psf(1.0), (32, 32))
    >>> bool(rk.solve(A, A(torch.ones(32, 32).tril()), lam=Auto(operator_error=0.05)).lam > 0.04)
    True
    """

    operator_error: float = 0.0
    suits_any_penalty = needs_pilot = has_residual_target = True

    def __post_init__(self) -> None:
        if not (isinstance(self.operator_error, numbers.Real) and 0 <= self.operator_error < 1):
            raise ValueError(
                f"operator_error must be a share of ‖A‖ in [0, 1), not {self.operator_error!r}"
            )

    def chooser_for_blur(self, problem: Problem, blur: BlurModel) -> Chooser | None:
        if has_flat_spectrum(problem) or not shows_spectrum(blur):
            return None
        return Found(choices_of(problem, blur, self.operator_error), blur)

    def chooser(self, context: Context) -> Chooser:
        problem, products = context.problem, context.products
        if has_flat_spectrum(problem):
            return FromDetail(choices_from_detail(problem, self.operator_error))
        support = support_of(problem, products, context.seed)
        # Arnoldi's projected matrix does not see the singular values as they are.
        is_arnoldi = context.method.recurrence.has_one_basis
        white: NoiseProbe | KnownSpectrum
        if not is_arnoldi and (values := problem.operator.singular_value_sample()) is not None:
            white = KnownSpectrum(values)
        else:
            white = NoiseProbe(context, support)
        samples = samples_of(problem, products.codomain, support)
        return Automatic(white, self.operator_error, samples)
