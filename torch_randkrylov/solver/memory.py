"""How much a solve's bases take, and whether they fit."""

from torch import Tensor

from ..core.memory import describe, require_room
from ..operators.products import Products
from ..regularization.choosers import Chooser, Fixed
from .settings import Settings

# Vectors beside the bases: the data, the result and the scratch of one product.
_WORKSPACE = 6
_SMALLEST_WINDOW = 6


def window_size(
    settings: Settings, products: Products, b: Tensor, steps: int, chooser: Chooser
) -> int | None:
    """How many image vectors ``max_memory`` allows, or None if the whole bases fit under it.

    Raises if the solve cannot fit the device.
    """
    sizes = (
        len(b) * b.element_size() * space.longest_part
        for space in (products.domain, products.codomain)
    )
    image, data = sizes
    if settings.orthogonalize == "none":
        bases = (
            streaming_window(steps) if isinstance(chooser, Fixed) else steps + 1
        ) * image + data
    else:
        bases = (steps + 1) * (image if settings.arnoldi else image + data)
        bases += bases * chooser.probe_rows // len(b)
    window = None
    if settings.max_memory is not None and bases > settings.max_memory:
        if settings.arnoldi or settings.sketched_metric or settings.keep_basis:
            raise MemoryError(
                f"the bases need {describe(bases)}, more than max_memory, and GMRES, exact=False "
                "and keep_basis cannot restart; lower max_iter or raise max_memory"
            )
        window = int((settings.max_memory - data) // image)
        if window < _SMALLEST_WINDOW:
            raise MemoryError(
                f"max_memory of {describe(settings.max_memory)} is too small: a restart needs "
                f"{describe(_SMALLEST_WINDOW * image + data)} at least"
            )
        bases = int(settings.max_memory)
    remedy = "lower max_iter, solve fewer samples at once, or set max_memory to restart under a cap"
    total = bases + _WORKSPACE * max(image, data)
    require_room(total, b.device, f"a solve of {steps} steps", remedy)
    return window


def streaming_window(steps: int) -> int:
    # It grows slowly, so that the host's work between restarts stays small in very long solves.
    return max(12, steps // 12)
