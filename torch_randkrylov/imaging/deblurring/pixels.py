"""A picture as the data of a solve: in linear light, and with no weight where it has no value."""

import dataclasses
import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from ...objective.rules.discrepancy import Discrepancy
from ..files.checks import FileError, note
from ..files.colour import has_srgb_curve
from ..files.picture import Picture
from ..files.sources import Source
from ..task import Task
from .light import from_light, to_light
from .plateaus import filled_border
from .psfs import DeblurSettings


@dataclass(frozen=True)
class Part:
    """An index into the leading axes, and spans of the last ones, which wrap around the picture."""

    index: tuple[int, ...] = ()
    spans: tuple[range, ...] = ()

    def of(self, array: np.ndarray) -> np.ndarray:
        array, wrapping = array[self.index], []
        for axis, span in enumerate(self.spans, array.ndim - len(self.spans)):
            if span.start < 0 or span.stop > array.shape[axis]:
                wrapping.append((axis, np.array(span) % array.shape[axis]))
            else:
                array = array[(slice(None),) * axis + (slice(span.start, span.stop),)]
        # One index for all of them, so that nothing but the part is copied.
        index: list[Any] = [np.arange(n) for n in array.shape]
        for axis, positions in wrapping:
            index[axis] = positions
        return array[np.ix_(*index)] if wrapping else array


@dataclass(frozen=True)
class Pixels:
    """``weights`` and ``kept`` have the shape of the picture's values."""

    task: Task[DeblurSettings]
    picture: Picture
    weights: np.ndarray | None
    # Where the result keeps the input's values, which only mark that there are none.
    kept: np.ndarray | None = None
    # The value of white, if the sRGB curve is undone.
    white: float | None = None

    def light(self, part: Part) -> np.ndarray:
        values = part.of(self.picture.values)
        return to_light(values, self.white) if self.white else values

    @functools.cached_property
    def _mean(self) -> Any:
        assert self.weights is not None
        known, values = self.weights > 0, self.picture.values
        mean = (
            np.mean(values, None, np.result_type(values, float), where=known) if known.any() else 0
        )
        return float(to_light(np.array(mean), self.white)) if self.white else mean

    def filled(self, part: Part) -> Tensor:
        """With the mean in place of what has no weight."""
        values = self.light(part)
        if self.weights is not None:
            values = np.where(part.of(self.weights) > 0, values, self._mean)
        return self.task.tensor(values)

    def as_stored(self, light: np.ndarray, part: Part) -> Picture:
        values = from_light(light, self.white) if self.white else light
        if self.kept is not None:
            values = np.where(part.of(self.kept), part.of(self.picture.values), values).astype(
                light.dtype
            )
        return self.like_the_input(values)

    def like_the_input(self, values: np.ndarray) -> Picture:
        return dataclasses.replace(self.picture, values=values)


def _white(picture: Picture, settings: DeblurSettings) -> float | None:
    kind, asked = picture.values.dtype, settings.linear_light
    if asked is None:
        # A noise model or a noise norm speaks of the values as they are stored.
        is_free = not (settings.photons or isinstance(settings.lam, Discrepancy))
        is_tagged = has_srgb_curve(picture.profile) if picture.profile else picture.is_marked_srgb
        asked = is_free and is_tagged and kind.kind == "u" and not picture.zero_is_white
    if asked and kind.kind not in "iu" and not (kind.kind == "f" and np.nanmax(picture.values) < 2):
        raise ValueError("`linear_light=True` needs integer pixels, or real values from 0 to 1")
    return (np.iinfo(kind).max if kind.kind in "iu" else 1.0) if asked else None


def _without_values(picture: Picture, source: Source) -> Picture:
    """With ``blanks`` wherever the file says so, in any of its ways."""
    values, blanks = picture.values, picture.blanks
    if picture.no_data is None:
        return picture
    blanks = (
        (values == picture.no_data) | ~np.isfinite(values) | (False if blanks is None else blanks)
    )
    if not blanks.any():
        return dataclasses.replace(picture, blanks=None)
    if blanks.all():
        raise FileError(f"{source}: all of its pixels are marked as having no value")
    note(
        f"{source}: {blanks.sum()} blank pixel(s) get no weight; a FITS or TIFF output keeps them "
        "blank, and any other fills them in"
    )
    return dataclasses.replace(picture, blanks=blanks)


def _wiped(picture: Picture) -> np.ndarray | None:
    """The transparent pixels, unless the picture goes on beneath them."""
    if picture.alpha is None or not 1 < (is_clear := picture.alpha == 0).sum() < is_clear.size:
        return None
    return None if np.ptp(picture.values[..., is_clear], axis=-1).any() else is_clear


def pixels_of(task: Task[DeblurSettings], picture: Picture, source: Source) -> Pixels:
    weights, kept = task.weights(picture.values.shape, is_image=True), None
    picture = _without_values(picture, source)
    unseen = [] if picture.blanks is None else [picture.blanks]
    if (is_clear := _wiped(picture)) is not None:
        note(f"{source}: {is_clear.sum()} transparent pixel(s) get no weight")
        unseen.append(kept := np.broadcast_to(is_clear, picture.values.shape))
    if weights is None and not unseen and task.settings.rejects_outliers:
        kept = filled_border(picture.values)
        if kept is not None:
            note(
                f"{source}: {kept.mean():.0%} of it is a border filled with "
                f"{picture.values[kept][0]:g}, which gets no weight and stays as it is; "
                "`reject_outliers=False` deblurs it too"
            )
            unseen.append(kept)
    for each in unseen:
        weights = ~each * (np.float32(1) if weights is None else weights)
    return Pixels(task, picture, weights, kept, _white(picture, task.settings))
