"""The sRGB curve. Blur mixes light, and a photograph stores about its square root."""

import numpy as np

_KNEE, _SLOPE, _LIFT, _POWER = 0.04045, 12.92, 0.055, 2.4


def to_light(stored: np.ndarray, white: float) -> np.ndarray:
    """In the same range as the stored values."""
    values = stored / np.float32(white)
    curved = ((values.clip(_KNEE) + _LIFT) / (1 + _LIFT)) ** _POWER
    return white * np.where(values < _KNEE, values / _SLOPE, curved)


def from_light(light: np.ndarray, white: float) -> np.ndarray:
    values = light / white
    curved = (1 + _LIFT) * values.clip(_KNEE / _SLOPE) ** (1 / _POWER) - _LIFT
    return white * np.where(values < _KNEE / _SLOPE, values * _SLOPE, curved)
