"""Point spread functions: arrays that sum to 1, with their centre at index ``n // 2``."""

from ._geometric import box, disk, gaussian, motion
from ._microscopes import airy, confocal, from_optics, light_sheet, two_photon, widefield
from ._optics import Optics, doubts, nyquist
from ._resample import resample

__all__ = [
    "Optics",
    "airy",
    "box",
    "confocal",
    "disk",
    "doubts",
    "from_optics",
    "gaussian",
    "light_sheet",
    "motion",
    "nyquist",
    "resample",
    "two_photon",
    "widefield",
]
