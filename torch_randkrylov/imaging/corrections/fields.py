"""One flat and one dark field from their frames, without the frames and readings that are off."""

import numpy as np

from .counts import deviation

# A frame is off if it is this many times as far from the median frame as the others are.
_FAR = 6
# Shares of the beam: by which a frame must differ at the least, and which no sound flat lacks and
# no sound dark has, however few frames there are to compare.
_LEAST = {"flat": 0.02, "dark": 0.002}
_SURELY = {"flat": 0.2, "dark": 0.05}


def sound_frames(frames: np.ndarray, kind: str, beam: float) -> np.ndarray:
    """Of a ``"flat"`` or a ``"dark"`` field, where ``beam`` is about the counts between the two."""
    frames = np.nan_to_num(frames.astype(np.float32), posinf=0, neginf=0)
    levels = frames.mean((0, 2)) * (1 if kind == "flat" else -1)
    is_sound = levels >= np.sort(levels)[len(levels) // 2] - _SURELY[kind] * beam
    # The mean, since an object may shade only a part of a flat.
    off = np.abs(frames - np.median(frames[:, is_sound], 1, keepdims=True)).mean((0, 2))
    return is_sound & (off <= max(_FAR * np.median(off[is_sound]), _LEAST[kind] * beam))


def mean_field(frames: np.ndarray) -> np.ndarray:
    """As ``(slices, 1, detectors)``, with the median in place of zingers."""
    if frames.shape[1] < 3:
        return frames.mean(1, keepdims=True)
    middle = np.median(frames, 1, keepdims=True)
    noise = deviation(np.diff(frames, axis=1).reshape(len(frames), 1, -1), -1)[..., None]
    return np.where(np.abs(frames - middle) > _FAR * noise, middle, frames).mean(1, keepdims=True)
