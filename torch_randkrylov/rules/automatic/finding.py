"""What the automatic rule has found out."""

from typing import Any, NamedTuple


class Finding(NamedTuple):
    """Numbers for one sample, or host tensors for a batch."""

    lam: Any = 0.0
    # The part of λ that allows for the operator's error.
    operator_lam: Any = 0.0
    # The standard deviation of one data value.
    noise_level: Any = 0.0
    # The norm of the white noise that a fit with a better penalty would leave.
    residual: Any = 0.0
