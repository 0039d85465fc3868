"""The deblurring task."""

import math
from pathlib import Path
from typing import Unpack

import numpy as np

from ...core.checks import require_known
from ...operators.base import MOST_CHANNELS
from ..files.checks import for_work_of, note, reading, require_numbers, require_sane_size
from ..files.images import read_picture
from ..files.output import require_format_fits
from ..files.picture import Picture
from ..files.sampling import sampling_of
from ..files.sources import InMemory, Source, as_source
from ..keywords import Data, DeblurOptions
from ..result import TaskResult
from ..task import Posed, Task
from .blurred import Blurred
from .pixels import Part, pixels_of
from .psfs import DeblurSettings, PSFSource
from .tiled import TiledSolve, needs_tiles

# Of a larger photograph, the search for a PSF sees the middle.
_LARGEST_SAMPLE = 4096
# Beyond this, total variation would take minutes where the identity takes seconds.
_MOST_PIXELS_OF_TV = 2048**2


class DeblurTask(Task[DeblurSettings]):
    settings_type = DeblurSettings

    def check(self) -> None:
        settings = self.settings
        if self.ranks.are_several:
            raise ValueError(
                "deblur runs in one process; under torchrun use solve, tomo or demo seismic"
            )
        if settings.photons and settings.penalty is None and settings.lam != "auto":
            settings.penalty = "gradient"
        self.psfs = PSFSource(settings)
        self.also_read += filter(None, [self.psfs.path])

    def load(self) -> None:
        self.psfs.load()

    def _picture(self, source: Source) -> Picture:
        """Arrays from Python may also have PyTorch's layouts, with a batch and channels first."""
        if isinstance(source, InMemory) and source.values.shape[-1:] not in ((), (1,), (3,), (4,)):
            values = source.values
            while values.ndim > 2 and len(values) == 1:
                values = values[0]
            with reading(source):
                require_numbers(values, self.wanted().allow_nan)
            if values.ndim in (2, 3, 4):
                is_colour = values.ndim == len(values) == 3 and not self.psfs.is_3d
                return Picture.from_file_order(
                    values, "SYX" if is_colour else "TZYX"[-values.ndim :]
                )
        # Tiles leave little beside the picture as read, as solved and as rounded.
        with for_work_of(*[2 * self.dtype.itemsize + 2] * 2):
            return read_picture(source, self.wanted())

    def _choose_penalty(self, shape: tuple[int, ...], psf_dims: int, result: TaskResult) -> None:
        """For this input. In a stack, total variation erases faint spots and is far slower."""
        is_photograph = psf_dims == 2 and math.prod(shape[-3:-2]) <= MOST_CHANNELS
        is_photograph &= math.prod(shape[-2:]) <= _MOST_PIXELS_OF_TV
        self.settings.penalty = result.penalty = "tv" if is_photograph else "identity"
        if is_photograph:
            result._chosen["penalty"] = "tv"

    def pose(self, source: Source, output: Path | None, result: TaskResult) -> Posed:
        picture, settings = self._picture(source), self.settings
        require_format_fits(output, shape := picture.values.shape, picture.is_stack)
        pixels = pixels_of(self, picture, source)
        sampling = sampling_of(source, settings.data_var) if self.psfs.path else ()
        result.linear_light = bool(pixels.white)
        if pixels.white and settings.linear_light is None:
            result._chosen["linear_light"] = True
        sides = [(n, min(n, _LARGEST_SAMPLE)) for n in shape[-2:]]
        middle = Part(spans=tuple(range((n - side) // 2, (n + side) // 2) for n, side in sides))
        values, result.psf_name = self.psfs.for_image(
            shape, lambda: pixels.filled(middle), picture.is_stack, source, sampling
        )
        if values is None:
            filled = pixels.as_stored(pixels.filled(Part()).cpu().numpy(), Part()).values
            kept = np.where(np.isfinite(picture.values), picture.values, filled)
            return lambda _: pixels.like_the_input(kept)
        if values.ndim == 3 and "T" in picture.axes and "Z" not in picture.axes:
            note(f"{source}: its stack is a time series, which the 3-D PSF takes for depth")
        result.psf = self.tensor(values)
        if settings.is_default and not settings.photons:
            self._choose_penalty(shape, values.ndim, result)
        if settings.psf == "auto" and result.psf_name != "shake":
            result._chosen["psf"] = result.psf_name
        blurred = Blurred(pixels, result.psf, result.psf_name, settings.outside, sampling)
        if needs_tiles(self, math.prod(shape[picture.frame_dims :])):
            return lambda run: TiledSolve(blurred, run).picture()
        with for_work_of(*[self.host_bytes_per_value] * 2):
            require_sane_size(shape, math.prod(shape[: picture.frame_dims]))
        return blurred.problem(Part())


def deblur(image: Data, psf: Data, **options: Unpack[DeblurOptions]) -> TaskResult:
    """Sharpen a photograph or a stack: minimize ‖psf ∗ x − image‖² + λ² R(x − prior).

    This is ``randkrylov deblur``, with its flags as keywords and the same defaults. It chooses λ,
    solves for the scene just outside the frame too, and works in tiles if the picture is large.
    It has no gradient; for that, use ``Blur`` with ``solve`` or ``Reconstruction``.

    Args:
        image: a file, an array or a tensor: ``(H, W)``, ``(H, W, 3)``, ``(3, H, W)``, a stack
            ``(D, H, W)``, or a batch of the last two.
        psf: an array ``(h, w)`` or ``(d, h, w)``, a file, ``"gaussian:SIGMA[,SIGMA_Z]"``,
            ``"defocus:RADIUS"``, ``"motion:LENGTH,ANGLE"``, or ``"auto"`` to find it in the image.
        lam: a number, ``"auto"``, ``"gcv"``, ``"wgcv"`` or a rule such as ``Discrepancy``.
        penalty: R. A photograph gets ``"tv"``, which keeps edges sharp; ``"learned"`` does better
            and is slower. A stack, a picture of over 2048² pixels and a call with any other option
            of the solver get ``"identity"`` for ‖·‖². The others are ``"gradient"``,
            ``"laplacian"``, ``"l1"`` and ``"lp:P"``.
        nonnegative: constrain x ≥ 0.
        weights: one for each pixel, as an array or a file. 0 masks the pixel.
        boundary: ``"unknown"``, or one of ``Blur``'s if you know what lies outside the frame.
        reject_outliers: give no weight to hot pixels, clipped lights and a border that was filled
            in. It is on by default.
        linear_light: undo the sRGB curve for the solve; by default if the file says that it has it.
        psf_as_is: leave a measured PSF's background, centre, order, frame and voxel size alone.
        flip_psf: turn the PSF by 180°, if it was meant for correlation.
        operator_error: the PSF's relative error, for ``lam="auto"``; by default up to 0.05.
        noise, gain, offset, background: ``"poisson"`` for counted photons, as in ``Poisson``.
        method, max_iter, tol, precondition, sketch, sketch_size, exact, seed: as in ``solve``.
        device: by default a tensor's own, and else a GPU if there is one.
        precision: ``"single"``, whatever the input's is, or ``"double"``.
        max_memory: in GB; 3 by default.
        data_var, psf_var, decimal: the array's name in a file, and a text's decimal mark.
        output, range, plot: write the image or a plot at once, as the result's methods do.
        logdir: a folder in which to record the solve for TensorBoard.
        progress: show a bar; by default in a terminal and in a notebook.

    Returns:
        A ``TaskResult``. Its notes are given as warnings too.

    >>> import torch
    >>> from torch_randkrylov import Blur, motion_psf
    >>> sharp = torch.zeros(48, 48)
    >>> sharp[16:32, 16:32] = 1
    >>> blurred = Blur(motion_psf(7), (48, 48))(sharp)
    >>> result = deblur(blurred, "motion:7", penalty="tv", lam=0.02)
    >>> bool((result.image - sharp).norm() < 0.1 * (blurred - sharp).norm())
    True
    """
    require_known(options, DeblurOptions.__annotations__)
    paths = options.pop("output", None), options.pop("plot", None)
    task = DeblurTask.in_one_process([as_source(image, "image")], {**options, "psf": psf})
    return task.run_once(*paths)
