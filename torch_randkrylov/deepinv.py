"""The solver inside deepinv. It needs the ``deepinv`` extra."""

from typing import Unpack

import torch
from torch import Tensor, nn

from .core.modules import AtomicLoad
from .nn.reconstruction import Reconstruction, needs_damping
from .solver.keywords import DeepinvOptions, Lam

try:
    import deepinv
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        'torch_randkrylov.deepinv needs deepinv; install the extra with pip install ".[deepinv]"'
    ) from error

__all__ = ["KrylovFidelity", "KrylovReconstructor"]


class KrylovFidelity(AtomicLoad, deepinv.optim.L2):
    """deepinv's data fidelity ‖Ax − y‖² / (2σ²), with its proximal step solved here.

    Args:
        sigma: σ.
        max_iter, **options: as for ``Reconstruction``.

    >>> y, physics = torch.ones(1, 1, 2, 2), deepinv.physics.Denoising()
    >>> KrylovFidelity().prox(0 * y, y, physics, gamma=1.0).flatten()
    tensor([0.5000, 0.5000, 0.5000, 0.5000])
    """

    # deepinv's 1 / σ².
    norm: float

    def __init__(
        self, sigma: float = 1.0, max_iter: int = 50, **options: Unpack[DeepinvOptions]
    ) -> None:
        super().__init__(sigma=sigma)
        options.setdefault("damped", needs_damping(options.get("method", "lsqr")))
        self.step = Reconstruction(None, max_iter=max_iter, **options)

    def prox(
        self,
        x: Tensor,
        y: Tensor,
        physics: nn.Module,
        *args: object,
        gamma: float | Tensor = 1.0,
        **kwargs: object,
    ) -> Tensor:
        """argmin over u of γ‖Au − y‖² / (2σ²) + ‖u − x‖² / 2, so λ = σ / √γ.

        ``gamma`` is one number or one per sample. The other arguments are deepinv's own.
        """
        weight = gamma.cpu() if isinstance(gamma, Tensor) else gamma
        weight = torch.as_tensor(weight, dtype=torch.float64, device="cpu")
        if not (weight > 0).all():
            raise ValueError(f"gamma must be positive, not {gamma}")
        return self.step(y, x, lam=(weight * self.norm).rsqrt(), operator=physics)


class KrylovReconstructor(AtomicLoad, deepinv.models.Reconstructor):
    """argmin ‖Ax − y‖² + λ²‖x‖² as a deepinv model, by default with λ chosen for each sample.

    Args:
        lam, max_iter, **options: as for ``Reconstruction``.

    A call takes the data ``(B, ...)`` and linear physics, and returns the images ``(B, C, H, W)``.

    >>> KrylovReconstructor(lam=1.0)(torch.ones(1, 1, 2, 2), deepinv.physics.Denoising()).flatten()
    tensor([0.5000, 0.5000, 0.5000, 0.5000])
    """

    def __init__(
        self, lam: Lam = "auto", max_iter: int = 100, **options: Unpack[DeepinvOptions]
    ) -> None:
        super().__init__()
        self.layer = Reconstruction(None, lam=lam, max_iter=max_iter, **options)

    def forward(self, y: Tensor, physics: nn.Module, **kwargs: object) -> Tensor:
        # deepinv's Trainer passes keywords that concern only its own models.
        return self.layer(y, operator=physics)
