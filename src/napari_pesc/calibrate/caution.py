"""How far a channel's PSF is not believed. instruments/caution.py chooses it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..psf._resample import resample


@dataclass(frozen=True)
class Caution:
    width: float = 1.0  # of the PSF that is undone, over that of the given one
    smoothing: float = 1.0  # a factor on `strength`
    damping: float = 0.0  # frequencies whose squared OTF is far under this are hardly restored
    lucy_steps: int = 0  # if not 0, so many steps of Richardson-Lucy take the default's place
    too_bright: bool = False  # whether it was, which caution does not mend
    objection: str = ""  # what was wrong without this caution

    def narrowed(self, psf: np.ndarray) -> np.ndarray:
        """About its centre of mass, so that the result does not move."""
        if self.width == 1:
            return psf
        offsets = np.rint(ndimage.center_of_mass(abs(psf))).astype(int) - np.array(psf.shape) // 2
        pads = 2 * np.maximum(np.transpose([-offsets, offsets]), 0)
        return np.pad(resample(np.pad(psf, pads), self.width, 1.0), pads[:, ::-1])

    @property
    def is_severe(self) -> bool:
        """Whether the result is far softer than the right PSF would make it, or too bright."""
        return self.width < 0.7 or self.damping > 0.05 or self.lucy_steps > 0 or self.too_bright

    def reason(self, stated: bool) -> str | None:
        """`stated` is whether the user gave the PSF or its optics, and so can mend them."""
        if not self.objection:
            return None
        if self.lucy_steps:
            remedy = f"the result is that of {self.lucy_steps} steps of Richardson-Lucy"
        elif self.width < 1:
            remedy = f"the PSF was narrowed to {self.width:.0%} of its width"
        else:
            remedy = "the detail that the PSF passes only weakly was restored less"
        advice = (
            " Check the PSF or the NA, the wavelength, the voxel size and any noise that you gave, "
            "and that the image was not already deconvolved or had its background subtracted."
        )
        return (
            f"The image does not bear its PSF out: {self.objection}. "
            f"So as not to invent structure, {remedy}.{advice * stated}"
        )
