"""Does a photograph say that its values follow the sRGB curve?"""

import contextlib
import io
from typing import Any

import numpy as np
from PIL import Image

# Of 255. That admits a gamma of 2.2, which differs from sRGB in the shadows only.
_ALIKE = 10
_EXIF_DIRECTORY, _COLOUR_SPACE, _SRGB = 34665, 40961, 1


def has_srgb_curve(profile: bytes | None) -> bool:
    """Display P3 and Adobe RGB have it too, or nearly."""
    with contextlib.suppress(ImportError):
        from PIL import ImageCms

        with contextlib.suppress(ImageCms.PyCMSError, OSError):
            own: Any = ImageCms.ImageCmsProfile(io.BytesIO(profile or b""))
            greys = Image.fromarray(np.arange(256, dtype=np.uint8)[None])
            greys = greys.convert("L" if own.profile.xcolor_space.strip() == "GRAY" else "RGB")
            shown = ImageCms.profileToProfile(
                greys, own, ImageCms.createProfile("sRGB"), outputMode="RGB"
            )
            return bool(np.abs(np.asarray(shown)[0, :, 1] - np.arange(256)).max() <= _ALIKE)
    return False


def is_marked_srgb(image: Image.Image) -> bool:
    """By PNG's chunks or by EXIF. A profile goes before both."""
    if "srgb" in image.info or "gamma" in image.info:
        return "srgb" in image.info or abs(1 / (image.info["gamma"] or 1) - 2.2) < 0.05
    return image.getexif().get_ifd(_EXIF_DIRECTORY).get(_COLOUR_SPACE) == _SRGB
