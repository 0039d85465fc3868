"""NeXus scans whose frames have image keys, as in NXtomo."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from . import hdf5
from .checks import FileError, note
from .scan_file import ScanFile
from .stacks import Stack, with_gaps
from .units import aspect_of

_PROJECTION, _FLAT, _DARK = 0, 1, 2
# The bits of a pixel mask that rule a pixel out.
_UNUSABLE = 0xFFFF
# In degrees. A detector that leans by less is taken as upright, and its data shows the rest.
_UPRIGHT = 10


class Camera(NamedTuple):
    entry: Any
    instrument: Any
    detector: Any


def _members(group: Any, kind: str) -> Iterator[Any]:
    """The groups of a NeXus class, or with its usual name."""
    for name in group:
        member = group.get(name)
        if isinstance(member, h5py.Group):
            stated = hdf5.text(member.attrs.get("NX_class", f"NX{name}"))
            if stated == f"NX{kind}":
                yield member


def _member(group: Any, kind: str) -> Any:
    return next(_members(group, kind), dict[str, Any]())


def cameras_in(file: Any) -> dict[str, Camera]:
    """By the name of their entry, or by their own where an entry has several."""
    tops = {name: each for name in file if isinstance(each := file.get(name), h5py.Group)}
    groups = tops | {f"{name}/{part}": top.get(part) for name, top in tops.items() for part in top}
    found: dict[str, Camera] = {}
    for name, entry in groups.items():
        cameras = [
            Camera(entry, instrument, detector)
            for instrument in (_members(entry, "instrument") if hasattr(entry, "keys") else ())
            for detector in _members(instrument, "detector")
            if "image_key" in detector
        ]
        # Counters beside the camera get its keys too.
        cameras = [c for c in cameras if getattr(c.detector.get("data"), "ndim", 0) > 2] or [
            c for c in cameras if "data" in list(c.detector)
        ]
        found |= {each.detector.name[1:] if cameras[1:] else name: each for each in cameras}
    return found


def _angles(camera: Camera, sample: Any) -> tuple[np.ndarray | None, bool | None]:
    """The sample's, or else those that the frames are plotted against."""
    if "rotation_angle" in list(sample):
        return hdf5.angles_in(sample, "rotation_angle")
    data = camera.detector["data"]
    for plot in _members(camera.entry, "data"):
        if plot.get(hdf5.text(plot.attrs.get("signal", "data"))) == data:
            for name in plot:
                if re.search(hdf5.ANGLE, name, re.I) and hdf5.has_numbers(plot, name):
                    return hdf5.angles_in(plot, name)
    return None, None


def _rotations(detector: Any) -> Iterator[tuple[str, np.ndarray, float]]:
    """Each one's name, axis and degrees."""
    for group in _members(detector, "transformations"):
        for name in (each for each in group if hdf5.has_numbers(group, each)):
            stated = group[name].attrs
            if (
                hdf5.text(stated.get("transformation_type", "")) == "rotation"
                and "vector" in stated
            ):
                values, in_radians = hdf5.angles_in(group, name)
                yield (
                    name,
                    np.ravel(stated["vector"]),
                    (np.degrees if in_radians else float)(values[0]),
                )


def _mirrored(detector: Any, path: Path) -> tuple[bool, bool]:
    """The rows, and the detectors. The beam runs along z, and y is up."""
    names = ("y_flipped", "x_flipped")
    flips = [hdf5.text(detector.get(each, "")).lower() in ("true", "1", "1.0") for each in names]
    for name, axis, degrees in _rotations(detector):
        halves, about = np.rint(degrees / 180), np.abs(axis) / (np.abs(axis).max() or 1)
        if not abs(degrees - 180 * halves) <= _UPRIGHT or (halves % 2 and about.sum() > 1.1):
            note(
                f"{path}: its detector's rotation {name} of {degrees:g}° is not undone; if the "
                'axis lies along the rows, pass `layout="angles,detectors,rows"`'
            )
        elif halves % 2:
            flips = [flips[0] != (about[1] < 1), flips[1] != (about[0] < 1)]
    return bool(flips[0]), bool(flips[1])


def _masked(data: Stack, detector: Any) -> Stack:
    if not hdf5.has_numbers(detector, "pixel_mask"):
        return data
    mask = hdf5.dataset_in(detector, "pixel_mask")
    frame = tuple(n for axis, n in enumerate(data.stored_shape) if axis != data.order[1])
    if mask.shape != frame:
        raise FileError(f"has a pixel_mask of shape {mask.shape}, but frames of {frame}")
    return with_gaps(data, np.expand_dims(mask[()].astype(np.int64) & _UNUSABLE > 0, data.order[1]))


def _per_frame(group: Any, name: str, keys: np.ndarray) -> np.ndarray | None:
    values = hdf5.numbers_in(group, name) if hdf5.has_numbers(group, name) else np.empty(0)
    return values if len(values) == len(keys) and np.isfinite(values).all() else None


def _exposures(detector: Any, keys: np.ndarray) -> np.ndarray | None:
    times = _per_frame(detector, "count_time", keys)
    if times is None or _FLAT not in keys or not (times[keys != _DARK] > 0).all():
        return None
    return times[keys == _PROJECTION] / times[keys == _FLAT].mean()


def _note_translations(sample: Any, keys: np.ndarray, path: Path) -> None:
    for name in ("x_translation", "y_translation", "z_translation"):
        if (places := _per_frame(sample, name, keys)) is None:
            continue
        way = np.ptp(places[keys == _PROJECTION])
        length = hdf5.length_in(way, hdf5.unit_of(sample[name]))
        pixel = hdf5.length_at(sample, "x_pixel_size")
        if way > (pixel.to(length.unit) * way / length.value if pixel and length and way else 0):
            note(
                f"{path}: its {name} changes by {way:.3g} {hdf5.unit_of(sample[name])} between "
                "projections, and these positions are not used"
            )


def read_nexus(path: Path, camera: Camera, needs_angles: bool) -> ScanFile:
    detector, sample = camera.detector, _member(camera.entry, "sample")
    # Frames that were taken only to check the alignment are marked in the second key alone.
    name = "image_key_control" if "image_key_control" in detector else "image_key"
    keys, whole = hdf5.numbers_in(detector, name), hdf5.stack_at(path, detector, "data")
    if len(keys) != (count := whole.shape[1]):
        raise FileError(f"has {count} frames, but {len(keys)} image keys")
    data, flat, dark = (
        hdf5.frames_at(path, detector, "data", whole.order, np.flatnonzero(keys == key))
        if key in keys
        else None
        for key in (_PROJECTION, _FLAT, _DARK)
    )
    if data is None:
        raise FileError("has no frame with the image key 0 of a projection")
    _note_translations(sample, keys, path)
    angles, in_radians = _angles(camera, sample) if needs_angles else (None, None)
    sizes = [[hdf5.length_at(g, f"{a}_pixel_size") for a in "xy"] for g in (sample, detector)]
    lengths = {"at_axis": sizes[0][0], "spacing": sizes[1][0]}
    if any(lengths.values()):
        source = _member(camera.instrument, "source")
        lengths["source_distance"] = hdf5.length_at(source, "distance")
        lengths["detector_distance"] = hdf5.length_at(detector, "distance")
    width, height = next((pair for pair in sizes if all(pair)), (None, None))
    axis = "x_rotation_axis_pixel_position"
    return ScanFile(
        _masked(data, detector),
        flat,
        dark,
        angles,
        in_radians,
        is_counts=True,
        lengths={name: length for name, length in lengths.items() if length},
        aspect=aspect_of(width, height),
        is_projection=keys == _PROJECTION,
        exposures=_exposures(detector, keys),
        mirrored=_mirrored(detector, path),
        axis=hdf5.numbers_in(detector, axis)[0] if hdf5.has_numbers(detector, axis) else None,
    )
