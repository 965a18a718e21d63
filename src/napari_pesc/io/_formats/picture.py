"""PNG and JPEG. Their resolution is a print size, so they count as uncalibrated."""

from __future__ import annotations

from pathlib import Path

import imagecodecs
import numpy as np
import PIL.Image

from .. import _lazy
from ..image import Image


def read(path: Path) -> list[Image]:
    with PIL.Image.open(path) as picture:
        room = path.stat().st_size * _lazy.BEST_COMPRESSION
        _lazy.check_size(path, picture.size[::-1], np.uint8, room)
        if picture.format == "PNG":
            picture.verify()
            pixels = imagecodecs.png_decode(path.read_bytes())  # Pillow cuts colour to 8 bits
        else:
            pixels = np.array(picture if picture.mode == "L" else picture.convert("RGB"))
    if pixels.shape[2:] == (2,):
        pixels = pixels[..., [0, 0, 0, 1]]  # grey with alpha, as RGBA so that alpha is left alone
    return [Image(pixels, "YXS"[: pixels.ndim])]
