"""A finished hybrid solve, frozen: all that its gradient may know."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ...krylov.methods.base import Method, Metric
from ...krylov.methods.projections import Projections
from ...operators.products import Products


@dataclass(frozen=True)
class Tape:
    """The small matrices of the steps taken, for an orthonormal V with x = V ``weights``."""

    projections: Projections
    # Zero for a sample whose x counts as the minimizer.
    steps: np.ndarray
    lam: Tensor
    weights: Tensor
    # K V = V H and γ v₁ = the start, where K is AᴴA, or A for Arnoldi.
    hessenberg: Tensor
    start_norm: Tensor
    metric: Metric
    # Rounding errors grew in the forward steps, so they will in the backward ones.
    needs_projection: bool
    # Can the iterates settle nowhere else? Those of GMRES and of the sketched metric can.
    tends_to_minimizer: bool


@dataclass(frozen=True)
class Solution:
    x: Tensor
    lam: Tensor
    method: Method
    products: Products
    was_cut_short: np.ndarray
    # If λ is a part of the operator [A; λL], so that ``lam`` is 0.
    stacked_lam: Tensor | None
    # With the discrepancy principle, the samples whose λ follows the data.
    follows_data: np.ndarray | None
    # Of the samples that are differentiated through their steps, with V in chunks.
    tape: Tape | None
    basis: list[Tensor]


class Smoothing(NamedTuple):
    """For the gradient of a nonsmooth solve: under this smoothing it is about a minimizer."""

    width: Tensor
    # The rows of L(x − prior), from an engine that knows its exact zeros.
    Ld: Tensor | None = None
