"""Names the likely mistake in an operator that has failed. These take further products."""

import math

import torch

from .probe import Probe, distance, norm

# Two products that should be equal agree this well, even in half precision.
_EQUAL = 0.01


def why_not_linear(probe: Probe) -> str:
    x, product = probe.large
    if distance(probe.forward(x), product) > _EQUAL and math.isfinite(norm(product)):
        return "it gives another result each time; leave noise and dropout out of it"
    if not norm(probe.forward(torch.zeros_like(x))) <= _EQUAL * norm(probe.small[1]):
        return (
            "it turns a zero image into data that is not zero. Subtract a background or bias from "
            "the data instead, and if it takes an exp, take the logarithm of the data"
        )
    if distance(probe.forward(x / 1000) * 1000, product) > _EQUAL:
        return (
            "a brighter image does not give data that is as much brighter; leave out any clamp, "
            "power, rounding or normalization, and give saturated data weight 0"
        )
    if distance(probe.forward(-x), -product) > _EQUAL:
        return (
            "it treats negative values differently; leave out any clamp, abs or ReLU, and ask for "
            "nonnegative=True instead"
        )
    if x.is_complex() and distance(probe.forward(1j * x), 1j * product) > _EQUAL:
        return 'it takes the real part or the conjugate; for a real image use method="lsqr"'
    return "the data of a sum is not the sum of the data, as with a median or a maximum"


def repeats_the_forward_map(probe: Probe) -> bool:
    is_square = probe.A.domain.shape == probe.A.codomain.shape
    return is_square and distance(probe.forward(probe.y), probe.back_projection) < _EQUAL


def why_not_adjoint(probe: Probe) -> str:
    if repeats_the_forward_map(probe):
        return "it does what forward does; flip the PSF along every axis, or conjugate the filter"
    if probe.b.is_complex() and _is_multiple(probe, conjugated=True) == 1:
        return "it is the transpose; conjugate it too"
    if factor := _is_multiple(probe, conjugated=False):
        return (
            f"it is {factor:.4g} times the true one; check its constant, such as an FFT's norm or "
            "the weight of an angle"
        )
    return (
        "it must be the conjugate transpose of forward, boundary included, and not an inverse or "
        "a filtered back-projection. Without your adjoint, autograd supplies the true one"
    )


def _is_multiple(probe: Probe, conjugated: bool) -> float | None:
    """The factor on the true adjoint, if one fits several pairs of vectors."""
    found, wanted = [], []
    for x, product in (probe.small, probe.large):
        size = norm(x)
        for y in (product / (norm(product) or 1), probe.random(product.shape[1])):
            back = probe.adjoint(y.conj()).conj() if conjugated else probe.adjoint(y)
            found.append((x.conj() / size * back).sum())
            wanted.append((product.conj() / size * y).sum())
    left, right = torch.stack(found), torch.stack(wanted)
    # Each pair counts alike, though a random one's inner product is far smaller.
    ratios = (left / right).cpu()
    factor = float(ratios.real.median())
    if not ((ratios - factor).abs() <= _EQUAL * abs(factor)).all():
        return None
    return 1 if abs(factor - 1) < _EQUAL else factor
