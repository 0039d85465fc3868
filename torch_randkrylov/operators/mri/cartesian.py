"""The operator of Cartesian MRI."""

import functools

import torch
from torch import Tensor

from ...core.checks import common_batch, require_finite_constant, warn_of_ambiguity
from ...core.modes import is_free_to_read, may_overwrite
from ...core.modules import hold
from ...core.tensors import Array, Map, Shape, as_tensor, cast_like, power, times
from ..gram_spectrum import GramSpectrum, angles_of
from .coils import CoilOperator, as_maps


def _count_dims(mask: Shape, maps: Shape | None) -> int:
    """Of the image. The mask has no axis for the coils, or one of size 1."""
    if maps is None:
        is_volume = len(mask) > 2 and mask[-3] > 1
        is_ambiguous = is_volume and len(mask) == 3
    elif len(maps) == 4:
        is_volume = len(mask) > 2 and mask[-3] == maps[-3] > 1
        is_ambiguous = is_volume and mask[:-2] == maps[:1]
    else:
        return 3 if len(maps) > 4 else 2
    if is_ambiguous:
        warn_of_ambiguity(
            f"the mask {mask} is read as that of one volume; pass ndim=3 to say so, or ndim=2 "
            "for a batch of slices"
        )
    return 3 if is_volume else 2


def _centring(shape: Shape, like: Tensor) -> Tensor:
    """The phases that, before and after an FFT, move both origins to ``size // 2``."""
    total = like.real.new_zeros(())
    for n in shape:
        # Each side takes half of the constant phase.
        index = 2 * torch.arange(n, device=like.device) - n // 2
        total = total[..., None] + angles_of(index * (n // 2), 2 * n, like)
    return torch.complex(total.cos(), total.sin())


class MRI(CoilOperator):
    """Cartesian MRI: ``mask * F(maps * x)``, where F is the centred orthonormal FFT.

    Images and data are complex. Solvers ignore what the data holds where the mask is zero.

    Args:
        mask: True or 1 where k-space was sampled, with the centre at ``size // 2``: ``(H, W)`` or
            ``(D, H, W)``. With maps, an axis of size 1 stands for whole lines, as in ``(1, W)``.
            One mask per sample is ``(B, H, W)`` or ``(B, 1, H, W)``.
        maps: the coils' sensitivities ``(coils, H, W)``, or ``(B, coils, H, W)`` for one set per
            sample, as from ``estimate_coil_maps`` or a network. The data is ``(coils, H, W)``.
            With None there is one coil, and the data has the image's shape.
        ndim: 2 or 3, where the shapes leave it open whether an axis is depth or a batch.

    >>> A = MRI(torch.tensor([[True, True, False, True]]), torch.ones(8, 6, 4))
    >>> A(torch.rand(5, 6, 4)).shape
    torch.Size([5, 8, 6, 4])
    """

    mask: Tensor
    _defining = ("mask", "maps")

    def __init__(self, mask: Array, maps: Array | None = None, *, ndim: int | None = None) -> None:
        mask, coils = as_tensor(mask, "mask"), None if maps is None else as_maps(maps)
        given, of_maps = tuple(mask.shape), None if coils is None else tuple(coils.shape)
        if ndim not in (None, 2, 3):
            raise ValueError(f"ndim must be 2 or 3, not {ndim!r}")
        ndim = ndim or _count_dims(given, of_maps)
        if len(image := (of_maps or given)[-ndim:]) < ndim:
            name = "mask" if coils is None else "maps"
            raise ValueError(f"{name} has shape {image}, too few axes for a {ndim}-D image")
        super().__init__(image, image, coils)
        if any(k not in (1, n) for k, n in zip(given[::-1], image[::-1], strict=False)):
            advice = "; drop fastMRI's last axis with mask[..., 0]" * (given[-1] == 1)
            raise ValueError(f"mask has shape {given}, but the maps are of size {image}{advice}")
        require_finite_constant(mask, "mask")
        if coils is not None and mask.ndim > ndim and given[-ndim - 1] > 1:
            batch = given[:-ndim]
            if coils.ndim == ndim + 1 and batch[-1] == len(coils):
                warn_of_ambiguity(
                    f"the mask {given} is read as one for each sample, since all coils share a "
                    f"mask; shape it {(*batch, 1, *given[-ndim:])} to say so"
                )
        hold(self, "mask", mask)
        common_batch(self._mask_batch(), self._maps_batch(), "mask")

    @property
    def batch_shape(self) -> Shape:
        return common_batch(self._mask_batch(), self._maps_batch(), "mask")

    def _mask_batch(self) -> Shape:
        return tuple(self._on_data().shape[: -len(self.out_shape)])

    def _on_data(self) -> Tensor:
        """The mask, shaped to multiply the data."""
        mask, coils = self.mask, -len(self.in_shape) - 1
        lacks_coils = self.maps is not None and mask.ndim >= -coils and mask.shape[coils] > 1
        return mask.unsqueeze(coils) if lacks_coils else mask

    def sampling_mask(self) -> Tensor | None:
        return None if self._is_intercepted() else self._on_data()

    def offer_preconditioner(self) -> str | None:
        has_one_coil = self.maps is None or self.out_shape[0] == 1
        return "transform" if has_one_coil and not self._is_intercepted() else None

    def gram_spectrum(self, dtype: torch.dtype, squares: Tensor | None = None) -> GramSpectrum:
        """For one coil. It is exact if that is equally sensitive everywhere."""
        values, dims = power(cast_like(self._on_data(), dtype)), len(self.in_shape)
        if self.maps is not None:
            gains = power(cast_like(self.maps, dtype))
            values = values * gains.mean(tuple(range(-dims, 0)), keepdim=True)
        return GramSpectrum(values, "diagonal", dims, self.maps is None).weighted(squares)

    def _prepare(self, dtype: torch.dtype) -> tuple[Map, Map]:
        (spread, combined), dims = self._coil_maps(dtype), tuple(range(-len(self.in_shape), 0))
        mask = cast_like(self._on_data(), dtype)
        phases = _centring(self.in_shape, mask)
        mask = mask * phases
        conjugate = mask.conj().resolve_conj()

        def forward(x: Tensor) -> Tensor:
            data = torch.fft.fftn(spread(phases * x), dim=dims, norm="ortho")
            return times(data, mask) if may_overwrite() else data * mask

        def adjoint(y: Tensor) -> Tensor:
            return combined(torch.fft.ifftn(conjugate * y, dim=dims, norm="ortho")) * phases.conj()

        return forward, adjoint

    def _prepare_normal(self, dtype: torch.dtype, squares: Tensor | None) -> Map:
        @functools.cache
        def prepared() -> tuple[Map, Map, Tensor, list[int]]:
            factors = power(cast_like(self._on_data(), dtype)) * (1 if squares is None else squares)
            factors = factors.reshape((1,) * (len(self.in_shape) - factors.ndim) + factors.shape)
            # Along an axis that is sampled whole, the two transforms cancel.
            dims = list(range(-len(self.in_shape), 0))
            for dim in dims if is_free_to_read(factors) else ():
                first = factors.narrow(dim, 0, 1)
                factors = first if (factors == first).all() else factors
            dims = [dim for dim in dims if factors.shape[dim] > 1] or [-1]
            return *self._coil_maps(dtype), torch.fft.ifftshift(factors, dims).to(dtype), dims

        def normal(x: Tensor) -> Tensor:
            spread, combined, factors, dims = prepared()
            modes = torch.fft.fftn(spread(x), dim=dims)
            return combined(torch.fft.ifftn(times(modes, factors), dim=dims))

        return normal
