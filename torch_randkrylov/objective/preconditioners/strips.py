"""Reading and changing a few rows of an image while it stays in its Fourier modes.

For a narrow strip, two thin matrix products cost far less than a transform and its inverse.
"""

import numpy as np
from torch import Tensor

from ...operators.spectra.transforms import Transform


class Strip:
    """The pixels at ``positions`` along ``dim``. They wrap around the grid."""

    def __init__(self, transform: Transform, dim: int, positions: np.ndarray) -> None:
        self.transform, self.dim = transform, dim
        phases = 2 * np.pi * np.outer(transform.frequencies[dim], positions)
        waves = transform.on_device(np.exp(1j * phases) / np.sqrt(transform.shape[dim]))
        self._inward = waves * transform.counts_along(dim)[:, None]
        self._outward = waves.mH.resolve_conj().contiguous()

    def read(self, modes: Tensor) -> Tensor:
        """The other axes stay transformed, and the strip's pixels become the last one."""
        if self.dim == -2:
            return (self._inward.T @ modes).mT
        values = modes.movedim(self.dim, -1) @ self._inward
        if self.dim == -1 and not self.transform.dtype.is_complex:
            # The half of the modes that is not stored is the conjugate mirror image.
            others = self.transform.dims[:-1]
            values = (values + values.flip(others).roll([1] * len(others), others).conj()) / 2
        return values

    def modes(self, values: Tensor) -> Tensor:
        """Of an image that is zero outside the strip."""
        if self.dim == -2:
            return self._outward.T @ values.mT
        return (values @ self._outward).movedim(-1, self.dim)
