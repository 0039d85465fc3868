"""What a run hands back."""

from dataclasses import dataclass

import numpy as np
from torch import Tensor

from ..engines.driver import Outcome
from ..factorization import KeptBases
from ..result import Report


@dataclass(frozen=True)
class Finished:
    """``outcome``, with the whole image and with λ as autograd is to see them."""

    outcome: Outcome
    x: Tensor
    lam: Tensor
    report: Report
    sketched_steps: np.ndarray
    kept: KeptBases | None = None
