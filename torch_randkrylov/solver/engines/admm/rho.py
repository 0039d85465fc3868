"""Each term's ρ. ADMM converges for any, so these measured values only set the speed."""

import torch
from torch import Tensor

from ....core.tensors import power, safe_divisor
from ....operators.spectra.transforms import Transform
from .terms import DifferenceTerm, PixelTerm

# The threshold of a norm's step, over the typical size of what it shrinks; and where p < 1, how
# far its tip is rounded.
_THRESHOLD, _SMOOTHING = 0.9, 0.2
# A square's ρ over its weight, and that of the pixels over that of the differences: with a bound,
# and for margins alone.
_OF_SQUARE, _OF_PIXELS, _OF_MARGINS = 5.0, 2.0, 0.3
# The data's ρ: if every pixel has data, and else over the root of the penalty's.
_OF_DATA = 0.5
# Over ‖psf‖², the least ρ of the pixels: as a rule, for a bound that holds every pixel, and for
# margins alone.
_LEAST, _LEAST_AT_BOUND, _LEAST_OF_MARGINS = 0.05, 0.25, 0.02
# In a sparse image light has to drift between neighbours first, which takes a ρ as low as the
# blur's gain on the finest detail. It starts at this share of that, and grows by as much in so
# many steps, up to the last share of ‖psf‖².
_DRIFTING, _GROWING_STEPS, _GROWN = 0.6, 12, 0.3
_TINY_SIZE, _TINY_RHO = 1e-6, 1e-5


def is_time_to_tune(step: int, is_calm: bool) -> bool:
    """1, 2, 4, 8, 12, 16, 24, 32, 48, …: ever more rarely, so that the steps can converge.

    Where λ is given and no pixel is held, little changes, and 2, 8, 32, … will do.
    """
    if is_calm:
        return step.bit_count() == 1 and step.bit_length() % 2 == 0
    return step not in (3, 6) and step // (step & -step) in (1, 3)


def _mean(values: Tensor) -> Tensor:
    return values.flatten(1).sum(1) / values[0].numel()


class RhoHeuristic:
    """``squares`` is |H|² on the modes of ``transform``."""

    def __init__(self, transform: Transform, squares: Tensor, has_all_data: bool) -> None:
        counts = transform.counts_along(-1).expand_as(transform.roughness)
        finest = transform.roughness.square() * counts
        self.mean_gain = _mean(squares * counts) / counts.mean()
        self.finest_gain = _mean(squares * finest) / safe_divisor(finest.mean())
        self.has_all_data = has_all_data

    def of_differences(self, term: DifferenceTerm, field: Tensor) -> Tensor:
        squares = power(term.grid.penalized(field[term.window])).sum(term.coupled or 1)
        return self._of_norm(term, _mean(squares).sqrt()).clamp(min=_TINY_RHO)

    def of_pixels(self, term: PixelTerm, steps: int, of_differences: Tensor | None) -> Tensor:
        x = term.image
        is_held = x == 0 if term.p < 2 else torch.zeros_like(x, dtype=torch.bool)
        held = _mean(is_held if term.lower is None else is_held | (x <= term.lower)).to(x.real)
        if of_differences is not None and term.lower is None:
            return (_LEAST_OF_MARGINS * self.mean_gain).maximum(_OF_MARGINS * of_differences)
        if of_differences is not None:
            least = (_LEAST + (_LEAST_AT_BOUND - _LEAST) * held) * self.mean_gain
            return least.maximum(_OF_PIXELS * of_differences)
        drifting = _DRIFTING * min(term.p, 1) * (1 + steps / _GROWING_STEPS) * self.finest_gain
        drifting, sparse = drifting.minimum(_GROWN * self.mean_gain), (2 * held).clamp(max=1)
        sparse = sparse if steps > 1 else torch.ones_like(sparse)
        least = drifting**sparse * (_LEAST * self.mean_gain) ** (1 - sparse)
        # Most pixels of a sparse image are zero, so their mean says little about its scale.
        size = _mean(power(x)) / safe_divisor(_mean(x.abs()))
        return self._of_norm(term, size).maximum(least).clamp(min=_TINY_RHO**2)

    def of_data(self, other: Tensor) -> Tensor:
        return _OF_DATA * (
            torch.ones_like(other) if self.has_all_data else other.sqrt().clamp(max=1)
        )

    @staticmethod
    def _of_norm(term: DifferenceTerm | PixelTerm, size: Tensor) -> Tensor:
        threshold = _THRESHOLD * size.clamp(min=_TINY_SIZE)
        term.smoothing = _SMOOTHING * threshold
        weight = term.weight if term.factors is None else term.weight * _mean(term.factors)
        return weight * (_OF_SQUARE if term.p == 2 else term.p / 2 * threshold ** (term.p - 2))
