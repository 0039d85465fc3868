"""The scanner and the image's grid, in the image's pixels."""

import dataclasses
import math
from collections.abc import Collection

import numpy as np

from ...operators.geometry import Scanner, detector_positions
from ..corrections.axis import find_offset
from ..corrections.truncation import COVERED, covered_edges
from ..files.checks import FileError, note
from ..files.units import Length, PixelSize
from .inputs import Scan
from .settings import LENGTHS, ScanSettings

# A truncated scan is solved on a grid of this many times the field of view.
_PADDED = 1.5
# Detectors that an axis may be off before that is noted.
_OFF_CENTRE = 1.0


@dataclasses.dataclass(frozen=True)
class Geometry:
    degrees: np.ndarray
    detectors: int
    spacing: float
    # Infinite for a parallel beam.
    source_distance: float
    detector_distance: float
    # A pixel's side, in ``unit`` or else in the pixels of an unbinned image.
    pixel: float
    is_physical: bool
    unit: str | None
    # A detector's height over its width.
    aspect: float = 1.0
    offset: float = 0.0
    # Where the axis is in the image, to the right of and below its centre.
    axis: float = 0.0
    size: int = 0
    pad: int = 0
    is_truncated: bool = False

    @property
    def side(self) -> int:
        return self.size + 2 * self.pad

    @property
    def is_parallel(self) -> bool:
        return self.source_distance == math.inf

    @property
    def spacing_at_axis(self) -> float:
        return self.spacing / (1 + self.detector_distance / self.source_distance)

    @property
    def row_spacing_at_axis(self) -> float:
        return self.spacing_at_axis * self.aspect

    @property
    def focal_length(self) -> float:
        """From the source to the detector, in detectors."""
        return (self.source_distance + self.detector_distance) / self.spacing

    @property
    def sees_one_half(self) -> bool:
        """With the axis near one end of the detector, a full turn sees twice as wide a field."""
        return abs(self.offset) > self.detectors / 4 and np.ptp(self.degrees) > 340

    @property
    def field_of_view(self) -> int:
        detectors = self.detectors + 2 * abs(self.offset) * self.sees_one_half
        return max(1, round(detectors * self.spacing_at_axis))

    def distances(self) -> np.ndarray:
        """Of each detector's ray from the axis, with a sign."""
        positions = detector_positions(self.detectors, 1, self.offset)
        return positions * self.spacing_at_axis / np.hypot(1, positions / self.focal_length)

    def pixel_size(self, depth: float) -> PixelSize | None:
        return PixelSize(self.pixel, depth * self.pixel, self.unit) if self.is_physical else None

    def scanner(self) -> Scanner:
        distances = self.source_distance, self.detector_distance
        beam = (
            self.spacing,
            float(self.offset),
            (self.axis, -self.axis) if self.is_parallel else (0, 0),
        )
        return Scanner(
            tuple(self.degrees.tolist()), *beam, *distances, row_spacing=self.spacing * self.aspect
        )


def _lengths(scan: Scan, settings: ScanSettings) -> tuple[dict[str, float], str | None]:
    """The options' lengths over the file's, in one unit."""
    given, stated = settings.lengths, scan.file.lengths
    if scan.geometry == "parallel":
        stated = {name: each for name, each in stated.items() if not name.endswith("distance")}
    units = {length.unit for length in given.values() if length.unit}
    lengths = stated | given
    names = ("pixel_size", *["at_axis"] * ("spacing" not in given), *LENGTHS)
    unit = next((lengths[n].unit for n in names if n in lengths and lengths[n].unit), None)
    for name, length in given.items():
        if unit and length.value and not length.unit and len(units) != 1:
            raise ValueError(
                f"give `{name}` a unit, as in {length.value:g}{unit}, since other lengths have one"
            )
    own = units.pop() if len(units) == 1 else None
    return {n: Length(each.value, each.unit or own).to(unit) for n, each in lengths.items()}, unit


def _spacing(scan: Scan, lengths: dict[str, float], magnification: float) -> float:
    """From the size at the axis, which allows for a lens, unless it repeats the detector's."""
    at_axis, own = lengths["at_axis"], lengths.get("spacing")
    if own is not None and math.isclose(own, at_axis, rel_tol=1e-3):
        return own
    if own and magnification > 1 and not math.isclose(own / at_axis, magnification, rel_tol=0.02):
        note(
            f"{scan.source}: its pixel sizes say a magnification of {own / at_axis:.4g}, and the "
            f"distances {magnification:.4g}; the size at the sample is used, unless you give "
            "`spacing`"
        )
    return at_axis * magnification


def require_source_distance(geometry: str | None, lengths: Collection[str]) -> None:
    if geometry in ("fan", "cone") and "source_distance" not in lengths:
        raise ValueError(f'`geometry="{geometry}"` needs `source_distance`')


def unplaced(scan: Scan, settings: ScanSettings) -> Geometry:
    """The scanner without binning, before its axis and the grid are known."""
    lengths, unit = _lengths(scan, settings)
    is_physical, is_parallel = bool(unit or settings.pixel_size), scan.geometry == "parallel"
    require_source_distance(scan.geometry, lengths)
    source = math.inf if is_parallel else lengths["source_distance"]
    behind = 0.0 if is_parallel else lengths.get("detector_distance", 0.0)
    if "at_axis" in lengths and not settings.spacing:
        lengths["spacing"] = _spacing(scan, lengths, 1 + behind / source)
    if is_physical and "spacing" not in lengths and (behind or not settings.pixel_size):
        raise ValueError("physical lengths need `spacing`, the distance between two detectors")
    spacing = lengths.get("spacing", lengths.get("pixel_size", 1.0))
    pixel = lengths.get("pixel_size", spacing / (1 + behind / source) if is_physical else 1.0)
    in_pixels = spacing / pixel, source / pixel, behind / pixel
    detectors = scan.file.data.shape[2]
    return Geometry(scan.degrees, detectors, *in_pixels, pixel, is_physical, unit, scan.file.aspect)


def offset_of(
    scan: Scan, scanner: Geometry, survey: np.ndarray | None, settings: ScanSettings
) -> float:
    """In unbinned detectors. Without a ``survey`` that can be trusted it is not searched for."""
    # radon turns about pixel n // 2, half a pixel off the centre of an even size.
    usual = 0.5 * (
        settings.layout == "skimage" and scanner.is_parallel and scanner.detectors % 2 == 0
    )
    if isinstance(settings.offset, float):
        return settings.offset + usual
    found = None if survey is None else find_offset(survey, scanner.degrees, scanner.focal_length)
    if settings.offset is None and scan.is_plain:
        if found is not None and abs(found - usual) > _OFF_CENTRE:
            note(
                f"{scan.source}: looks off centre, with the axis {found:+.2f} detectors from the "
                'middle; add `offset="auto"`'
            )
        return usual
    if found is None and (stated := scan.file.axis) is not None and 0 < stated < scanner.detectors:
        found = (stated - (scanner.detectors - 1) / 2) * (-1 if scan.file.mirrored[1] else 1)
    if found is None:
        message = f"{scan.source}: its axis cannot be found from these projections"
        if settings.offset:
            raise FileError(f"{message}; give `offset` a number")
        note(f"{message}, so it is taken to be in the middle; `offset` says otherwise")
    return usual if found is None else found


def binned(scanner: Geometry, offset: float, factor: int) -> Geometry:
    """Detectors and pixels grow alike. Detectors left over at the end are dropped."""
    return dataclasses.replace(
        scanner,
        detectors=scanner.detectors // factor,
        offset=(offset + scanner.detectors % factor / 2) / factor,
        source_distance=scanner.source_distance / factor,
        detector_distance=scanner.detector_distance / factor,
        pixel=scanner.pixel * factor,
    )


def with_grid(
    scan: Scan, scanner: Geometry, survey: np.ndarray | None, settings: ScanSettings
) -> Geometry:
    view = scanner.field_of_view
    narrow = max(1, round(scanner.detectors * scanner.spacing_at_axis))
    size = settings.size or (narrow if scan.is_plain else view)
    edges = np.zeros(2) if survey is None else covered_edges(survey)
    far_edge = edges[int(scanner.offset < 0)] if scanner.sees_one_half else max(edges)
    is_truncated = bool(far_edge > COVERED)
    pad = settings.pad
    if pad is None and scan.is_plain:
        pad = 0
        if max(edges) > COVERED and size <= narrow:
            note(
                f"{scan.source}: the object looks wider than the detector, which gives a bright "
                'rim; add `pad="auto"`, or a `size` that holds all of it'
            )
    elif not isinstance(pad, int):
        # The grid must leave the source outside.
        wanted = min(view * (_PADDED if is_truncated else 1), 2 * scanner.source_distance - 3)
        pad = max(0, math.ceil((wanted - size) / 2))
        if is_truncated and pad:
            note(f"{scan.source}: the object is wider than the detector; solved with `pad={pad}`")
    axis = 0.5 * (settings.layout == "skimage" and size % 2 == 0 and settings.bin == 1)
    return dataclasses.replace(scanner, size=size, pad=pad, axis=axis, is_truncated=is_truncated)
