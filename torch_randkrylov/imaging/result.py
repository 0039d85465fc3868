"""What a task returns."""

import base64
import html
import importlib.util
from dataclasses import dataclass, field, fields
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from .files.atomic import require_writable
from .files.output import require_format_fits, write_result
from .files.picture import Picture
from .files.sources import InMemory, Source
from .files.units import PixelSize
from .files.volumes import mapped_volume
from .keywords import File
from .preview import Preview
from .values import parsed


def require_matplotlib() -> None:
    if importlib.util.find_spec("matplotlib") is None:
        raise ValueError("`plot` needs matplotlib: pip install matplotlib")


def _listed(values: float | list[float], digits: int) -> str:
    return "/".join(f"{value:.{digits}g}" for value in np.ravel(values))


@dataclass(kw_only=True, eq=False)
class TaskResult:
    """A reconstructed image, with what the task chose and what it noticed.

    In a notebook it shows the data beside the image. Values that do not apply are None. Where
    channels or frames were solved apart, λ and the other figures are lists.

    Attributes:
        image: a tensor in the input's units. A deblurred image has the input's shape, and a scan
            gives ``(H, W)`` or ``(slices, H, W)``.
        lam, noise_level, residual: λ, the estimated standard deviation of the noise, and ‖Ax − b‖.
        psf, psf_name: the PSF that was used, and the form in which ``deblur`` would take it;
            ``"shake"`` if it was found and has no such form.
        linear_light: whether the sRGB curve was undone for the solve.
        offset: if it was searched for, how many detectors past the middle the axis is seen.
        pixel_size, unit: the side of a pixel, if the scan or the call gave physical lengths.
        iterations, sketched_steps, stop_reason: of the solve, or the most over its parts.
        penalty, nonnegative: those of the objective, also where the task has chosen them.
        projector: for a scan, ``"exact"`` or ``"fourier"``.
        slices, tiles, slabs: how many there were.
        outliers: how many readings were rejected, if they were looked for.
        relative_error: against the truth, which only the demo knows.
        notes: what was changed in the input or looks doubtful. Each was also given as a warning.

    >>> from torch_randkrylov import deblur
    >>> result = deblur(torch.ones(32, 32), "gaussian:1", lam=0.1)
    >>> result.image.shape, result.lam == result.summary()["lam"], result.psf.shape
    (torch.Size([32, 32]), True, torch.Size([9, 9]))
    """

    input: str
    output: str | None = None
    plot: str | None = None
    psf: Tensor | None = None
    psf_name: str | None = None
    linear_light: bool | None = None
    method: str
    penalty: str | None
    nonnegative: bool = False
    lam: float | list[float] | None = None
    iterations: int | list[int] = 0
    sketched_steps: int | list[int] = 0
    stop_reason: str | list[str] = ""
    residual: float | list[float] | None = None
    noise_level: float | list[float] | None = None
    relative_error: float | None = None
    slices: int | None = None
    offset: float | None = None
    pixel_size: float | None = None
    unit: str | None = None
    projector: str | None = None
    preconditioner: str | None = None
    tiles: int | None = None
    slabs: int | None = None
    outliers: int | None = None
    seconds: float = 0.0
    device: str | None = None
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        # A volume that was streamed to ``output`` leaves only its calibration.
        self._picture: Picture | PixelSize | None = None
        self._preview: Preview | None = None
        self._sources: list[Source] = []
        # The options that the task has chosen by itself.
        self._chosen: dict[str, str | bool] = {}
        self._needs_steps = False

    @property
    def image(self) -> Tensor:
        values, source = self._whole().in_file_order()[0], self._sources[0]
        image = torch.from_numpy(np.asarray(values) if values.flags.writeable else values.copy())
        if not isinstance(source, InMemory):
            return image
        image = image.reshape(source.values.shape) if self.psf_name else image
        is_double = source.like is not None and source.like.real.dtype == torch.float64
        dtype = torch.promote_types(image.dtype, torch.float64) if is_double else image.dtype
        return image if source.like is None else image.to(source.like.device, dtype)

    def save(self, path: File, *, range: tuple[float, float] | None = None) -> None:
        """Write the image as the command would, with its pixel size and the input's metadata.

        The suffix gives the format. ``range`` has the values that black and white stand for in
        an integer format. An input is never overwritten.
        """
        require_writable(path := Path(path), self._sources)
        picture = self._whole()
        require_format_fits(path, picture.values.shape, picture.is_stack)
        write_result(path, picture, range and parsed("range", range))

    def save_plot(self, path: File) -> None:
        """Draw the data, the image and the convergence curves into a PNG. It needs matplotlib."""
        require_matplotlib()
        from .plot import write_plot

        require_writable(Path(path), self._sources)
        if self._preview is None:
            raise ValueError("the image was left unchanged, so there is nothing to plot")
        write_plot(Path(path), self._preview)

    def summary(self) -> dict[str, object]:
        """All but the tensors, as the command's ``--json`` prints it."""
        found = {each.name: getattr(self, each.name) for each in fields(self)}
        found["psf"] = found.pop("psf_name")
        if self.lam is None:
            found |= dict.fromkeys(("iterations", "sketched_steps", "stop_reason"))
        return found

    def __str__(self) -> str:
        if self.lam is None and self.method != "fbp":
            return f"{self.psf_name}, left unchanged"
        parts = [
            self.slices and f"{self.slices} slices",
            self.tiles and f"{self.tiles} tiles",
            self.slabs and f"{self.slabs} slabs",
            self.pixel_size and f"pixels of {self.pixel_size:.6g} {self.unit or ''}".strip(),
            self.offset is not None and f"`offset={self.offset:.2f}`",
            *(f"`{name}={value!r}`".replace("'", '"') for name, value in self._chosen.items()),
            self.relative_error is not None and f"error {self.relative_error:.4f}",
            *(["filtered back-projection"] if self.lam is None else self._of_the_solve(self.lam)),
            f"{self.seconds:.2f} s on {self.device}",
        ]
        return ", ".join(str(part) for part in parts if part)

    def _of_the_solve(self, lam: float | list[float]) -> list[str]:
        sketched, reasons = np.max(self.sketched_steps), dict.fromkeys(np.ravel(self.stop_reason))
        return [
            f"λ {_listed(lam, 4)}",
            "" if self.noise_level is None else f"noise {_listed(self.noise_level, 3)}",
            f"{np.max(self.iterations)} steps" + f" ({sketched} sketched)" * bool(sketched),
            f"stop: {'/'.join(reasons)}" + " (raise `max_iter` to go further)" * self._needs_steps,
        ]

    def __repr__(self) -> str:
        return f"TaskResult({self}, {len(self.notes)} note(s))".replace("`", "")

    def _repr_png_(self) -> bytes:
        return (self._preview or Preview.of(self._whole().values, self._whole())).png()

    def _repr_html_(self) -> str:
        lines = "<br>".join(html.escape(line.replace("`", "")) for line in (str(self), *self.notes))
        source = f"data:image/png;base64,{base64.b64encode(self._repr_png_()).decode()}"
        return f'<img src="{source}" alt="The data and the reconstruction"><p>{lines}</p>'

    def _whole(self) -> Picture:
        if isinstance(self._picture, Picture):
            return self._picture
        return Picture(mapped_volume(Path(str(self.output))), "ZYX", pixel_size=self._picture)
