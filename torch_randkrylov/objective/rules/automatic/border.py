"""Data that does not obey the blur's boundary, as a photograph obeys none.

The spectrum of the frame's inside does not show that, and at a small λ the image then rings.
"""

import math

import numpy as np
from torch import Tensor

from ....core.spaces import scale_of
from ....core.tensors import power
from ....operators.boundaries import pad, window
from ....operators.convolution import margins
from ...preconditioners.model import BlurModel

# Over ‖A‖. From the first λ on, a wrong boundary does little harm. The second is about the least
# that 100 plain steps resolve, and thus what holds the ringing back in a hybrid solve.
_SAFE_LAM, RESOLVED_LAM = 0.03, 0.01
# The misfit's mean square at the border, over that inside.
_MISFITTING = 2.0


def may_ring(blur: BlurModel, lam: Tensor) -> np.ndarray:
    # A mirror is near the truth, while black or the opposite border may be far from it.
    is_small = (lam < _SAFE_LAM * blur.gain) | (blur.boundary in ("zero", "circular"))
    return (is_small & (lam > 0) & (blur.boundary != "valid")).numpy()


def without_margins(blur: BlurModel, rows: Tensor) -> Tensor:
    """Outside the frame the image falls off to the prior, which would pass for detail."""
    if blur.boundary != "valid":
        return rows
    before, after = margins(blur.kernel)
    inside = rows.view(-1, *blur.in_shape)[window(before, blur.data)]
    return pad(inside, before, after, "replicate").flatten(1)


def misfits_at_border(blur: BlurModel, misfit: Tensor) -> np.ndarray:
    inside = [max(n - k + 1, 1) for n, k in zip(blur.data, blur.kernel, strict=True)]
    squares = power(misfit / scale_of(misfit)).view(-1, *blur.out_shape)
    whole, within = (
        each.flatten(1).sum(1).cpu().numpy()
        for each in (squares, squares[window(margins(blur.kernel)[0], inside)])
    )
    border = math.prod(blur.data) / math.prod(inside) - 1
    return whole - within > _MISFITTING * border * within
