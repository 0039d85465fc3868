"""randkrylov tomo."""

import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from ..files.arrays import TEXT_SUFFIXES, Wanted
from ..files.checks import FileError, note, reading, require_numbers
from ..files.images import read_grey, read_values
from ..files.output import require_format_fits
from ..files.text import read_table
from ..operators.geometry import Rays, fan_rays, parallel_rays, rays_between
from . import command

_FLAGS_FOR = {
    "angles": ("parallel", "fan"),
    "layout": ("parallel", "fan"),
    "source_distance": ("fan",),
    "detector_distance": ("fan",),
    "extent": ("rays",),
}
_RAY_COLUMNS = (
    "x0|xs|sx|sourcex|xsource|srcx|startx|xstart",
    "y0|ys|sy|sourcey|ysource|srcy|starty|ystart",
    "x1|xr|rx|receiverx|xreceiver|recx|endx|xend",
    "y1|yr|ry|receivery|yreceiver|recy|endy|yend",
    "t|tt|time|traveltime",
)


def _unevenness(sums: np.ndarray) -> float:
    return float(sums.std() / (np.abs(sums).mean() + 1e-300))


def _ray_columns(header: list[str]) -> list[int] | None:
    """Where x0, y0, x1, y1 and the time are, if the header names them all."""
    names = [re.sub(r"[(\[].*|[^a-z0-9]", "", name.lower()) for name in header]
    if "x2" in names and "x0" not in names:
        names = [re.sub(r"^([xy])([12])$", lambda m: m[1] + str(int(m[2]) - 1), n) for n in names]
    found = [[i for i, name in enumerate(names) if re.fullmatch(p, name)] for p in _RAY_COLUMNS]
    return [places[0] for places in found] if all(len(places) == 1 for places in found) else None


class Command(command.Command):
    default_suffix = ".tif"

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        geometry = self.args.geometry
        for name, geometries in _FLAGS_FOR.items():
            if getattr(self.args, name) is not None and geometry not in geometries:
                raise ValueError(
                    f"--{name.replace('_', '-')} needs --geometry {' or '.join(geometries)}"
                )
        if geometry == "fan" and self.args.source_distance is None:
            raise ValueError("--geometry fan needs --source-distance")
        self.angle_text = self.args.angles or ("0:360" if geometry == "fan" else "0:180")
        if Path(self.angle_text).is_file():
            self.also_read.append(Path(self.angle_text))

    def load(self) -> None:
        """Sets ``angles``, or only ``span`` if the sinogram is to give their number."""
        text, self.angles = self.angle_text, None
        if Path(text).is_file():
            listed = read_values(
                Path(text), Wanted(None, "angles", "a file of its own", self.args.decimal)
            )
            if listed.size != max(listed.shape, default=1):
                raise FileError(f"{text}: has shape {listed.shape}, not one angle per projection")
            self.angles = listed.astype(float).ravel()
        else:
            try:
                numbers = [float(part) for part in text.split(":" if ":" in text else ",")]
                if not all(map(math.isfinite, numbers)) or text.count(":") > 2:
                    raise ValueError
                if ":" not in text:
                    self.angles = np.array(numbers)
                elif len(numbers) == 3:
                    start, stop, step = numbers
                    count = math.ceil((stop - start) / step - 1e-9)
                    self.angles = start + step * np.arange(count if 0 < count < 1e7 else 0)
                self.span = numbers[:2]
            except (ValueError, ZeroDivisionError):
                raise ValueError(
                    f"--angles {text} is not START:STOP[:STEP], a list or a file"
                ) from None
        covered = self.span if self.angles is None else self.angles
        if len(covered) == 0:
            raise ValueError(f"--angles {text} gives no usable number of angles")
        if len(covered) > 1 and np.ptp(covered) < 2 * math.pi + 0.01:
            raise ValueError(
                f"the angles span only {np.ptp(covered):.3g}; give degrees, not radians"
            )

    def _has_angle_columns(self, sinogram: np.ndarray, source: Path) -> bool:
        if self.args.layout:
            return self.args.layout != "angle-rows"
        rows, columns = sinogram.shape
        if self.angles is not None and rows != columns:
            return len(self.angles) == columns
        # Every projection sees the same total, while detectors see very different ones.
        by_row, by_column = (_unevenness(np.nansum(sinogram, axis, float)) for axis in (1, 0))
        if max(by_row, by_column) < 2 * min(by_row, by_column):
            raise FileError(
                f"{source}: cannot tell whether its rows or its columns are the angles; "
                "pass --layout angle-rows or angle-columns"
            )
        return by_column < by_row

    def _scan(self, angles: np.ndarray, detectors: int) -> tuple[int, Rays]:
        args = self.args
        if args.geometry == "fan":
            distances = args.source_distance, args.detector_distance or 0.0
            size = args.size or max(
                1, round(detectors * args.spacing * distances[0] / sum(distances))
            )
            return size, fan_rays(size, angles, detectors, *distances, args.spacing, args.offset)
        size = args.size or max(1, round(detectors * args.spacing))
        offset, axis = args.offset, 0.0
        if args.layout == "skimage":
            # radon turns about pixel n // 2, half a pixel off the centre of an even size.
            offset, axis = offset + 0.5 * (detectors % 2 == 0), 0.5 * (size % 2 == 0)
        return size, parallel_rays(size, angles, detectors, args.spacing, offset, (axis, -axis))

    def _sinogram_task(self, source: Path) -> command.Task:
        sinogram = read_grey(source, self.wanted())
        if sinogram.ndim != 2:
            raise FileError(f"{source}: has shape {sinogram.shape}, but a sinogram is 2-D")
        weights, shape = self.weights(sinogram.shape), sinogram.shape
        if self._has_angle_columns(sinogram, source):
            sinogram, weights = sinogram.T, None if weights is None else weights.T
            if not self.args.layout:
                note(
                    f"{source}: read as transposed, one column per angle; if it is from "
                    "scikit-image, add --layout skimage to align it"
                )
        angles = self.angles
        if angles is None:
            angles = np.linspace(self.span[0], self.span[1], len(sinogram), endpoint=False)
        if len(angles) != len(sinogram):
            hint = "; it looks transposed for this --layout" * (len(angles) in shape)
            raise FileError(
                f"{source}: has shape {shape}, but --angles gives {len(angles)} angles{hint}"
            )
        size, rays = self._scan(angles, sinogram.shape[1])
        b, options = self.own_data(sinogram, weights)
        return command.Task(
            self.traced((size, size), rays), b, sinogram, command.bare_picture, options
        )

    def _ray_table(self, source: Path) -> np.ndarray:
        if source.suffix.lower() in TEXT_SUFFIXES:
            table, header = read_table(source, self.args.decimal, pick=_ray_columns)
        else:
            table, header = read_values(source, self.wanted()), []
        with reading(source):
            if table.ndim != 2 or table.shape[1] != 5:
                raise FileError(
                    f"has shape {table.shape}, but rays need 5 columns: x0 y0 x1 y1 time"
                )
            if header and _ray_columns(header) is None:
                note(f"{source}: took its columns as x0 y0 x1 y1 time, whatever the heading says")
            table = table.astype(float)
            require_numbers(table[:, :4] if self.args.weights else table)
        return table

    def _ray_task(self, source: Path) -> command.Task:
        table = self._ray_table(source)
        points = table[:, :4].reshape(-1, 2, 2)
        low, high = points.min((0, 1)), points.max((0, 1))
        if self.args.extent:
            low, high = np.reshape(self.args.extent, (2, 2)).T
        if not (high > low).all():
            raise FileError(f"{source}: the region has no area; pass --extent X0 X1 Y0 Y1")
        pixel = (high - low).max() / (self.args.size or max(8, round(math.sqrt(len(table) / 2))))
        width, height = np.ceil((high - low) / pixel - 1e-9).astype(int).tolist()
        note(
            f"{source}: the image is {height} × {width} pixels of side {pixel:.6g}, centred on "
            f"x = {(low + high)[0] / 2:.6g}, y = {(low + high)[1] / 2:.6g}, with y up"
        )
        # A hair's breadth inwards, so that a ray along the region's edge is not lost.
        points = (points - (low + high) / 2) / pixel * (1 - 1e-12)
        b, options = self.own_data(table[:, 4], self.weights((len(table),)))
        operator = self.traced((height, width), rays_between(points[:, 0], points[:, 1]))
        # Lengths are traced in pixels; the result is in time per unit of the table's length.
        return command.Task(
            operator, b, table[:, 4], lambda x: command.bare_picture(x / float(pixel)), options
        )

    def task(self, source: Path, output: Path) -> command.Task:
        require_format_fits(output, (2, 2))
        return (
            self._ray_task(source) if self.args.geometry == "rays" else self._sinogram_task(source)
        )
