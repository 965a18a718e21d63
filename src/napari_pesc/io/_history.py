"""What was done to a microscope's image before it was saved, or is still to be done."""

from __future__ import annotations

import re

from .image import Image, noted

_RECONSTRUCTION = "This is reconstructed "  # begins the note of an image that outresolves its lens
_USE_RAW = "A second deconvolution turns its grain into structure"

DECONVOLVED = f"The file shows that it was already deconvolved. {_USE_RAW}: use the raw file."
PROCESSED_AIRYSCAN = f"{_RECONSTRUCTION}Airyscan data, which is already deconvolved. {_USE_RAW}."
PROCESSED_SIM = f"{_RECONSTRUCTION}SIM data, which is already deconvolved. {_USE_RAW}."
RAW_AIRYSCAN = (
    "This is raw Airyscan data, with an image for each element of the detector. They are restored "
    "one by one and not joined: use ZEN's Airyscan processing."
)
RAW_SIM = (
    "This is raw structured-illumination (SIM) data, with an image for each phase of the pattern. "
    "Deconvolution keeps the stripes and does not join them: use a SIM reconstruction."
)
RAW_OR_PROCESSED_SIM = (
    "This is structured-illumination (SIM) data. Raw frames need a SIM reconstruction, and a "
    f"reconstruction is already deconvolved. {_USE_RAW}."
)

# What softWoRx, ZEN, Huygens, LAS X and NIS-Elements add to a name. It outlives a conversion.
_NAMES = {
    r"_SIR": PROCESSED_SIM,
    r"[-_ ]Airyscan[_ ]Processing": PROCESSED_AIRYSCAN,
    r"_D3D|_[cgq]mle|_Lng|_[SL]VCC| - Deconvolved": DECONVOLVED,
}
_ALL = {*_NAMES.values(), RAW_AIRYSCAN, RAW_SIM}


def with_named_history(image: Image, stem: str) -> Image:
    """`image` with what its own name or its file's says, unless its header has said it."""
    for ending, note in _NAMES.items():
        if re.search(rf"(?:{ending})(?![A-Za-z])", f"{stem}/{image.name}"):
            return image if _ALL & set(image.assumed) else noted(image, note)
    return image


def outresolves_its_lens(image: Image) -> bool:
    """Whether the PSF of the image's optics may be much wider than its blur."""
    return any(n.startswith(_RECONSTRUCTION) or n == RAW_OR_PROCESSED_SIM for n in image.assumed)
