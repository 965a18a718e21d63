"""The error of an image whose noise was wiped out, as by heavy compression.

That error comes and goes with the scene, so only the PSF can tell the two apart.
"""

from __future__ import annotations

import numpy as np

from ..spectrum import Periodogram

_LEAST_BAND = 0.015  # of all frequencies
_OVER_THE_BOUND = 1.3  # what is measured here is a lower bound
_CHANCE = 3.0  # standard errors that are allowed for in a bin's log power
_CLEAR, _LEAST_COUNT = 0.01, 12  # an octave bounds the scene if this passes, in so many frequencies
_SCENE_SHARE = 0.35  # a band is noise if the scene can give no more of its power than this
_LOWEST = 0.1  # of the Laplacian's symbol: a period of 20 pixels


def unexplained(periodogram: Periodogram) -> float:
    """The power that some band of frequencies has, and that no blurred scene could give it.

    A scene's power does not rise with frequency, so lower frequencies bound what the blur lets
    through at higher ones. The rest is noise, however little there is at the highest frequencies.
    """
    count, mean, squared_otf, symbol, power = periodogram.bins
    # Whole octaves, since the spectrum of a regular shape has gaps.
    octave = count * ((symbol <= symbol[:, None]) & (4 * symbol >= symbol[:, None]))
    size, through = octave.sum(1), octave @ squared_otf
    clear = (through > _CLEAR * size) & (size >= _LEAST_COUNT)
    if not clear.any():
        return 0.0
    bound = (octave @ mean * np.exp(_CHANCE / np.sqrt(size)))[clear] / through[clear]
    scene = squared_otf * np.where(symbol[clear] <= symbol[:, None], bound, 1e30).min(1)
    least = power * np.exp(-_CHANCE / np.sqrt(count))
    noise = np.where((scene < _SCENE_SHARE * least) & (symbol > _LOWEST), least - scene, 0)
    order = np.argsort(-noise)
    band = order[np.searchsorted(count[order].cumsum(), _LEAST_BAND * count.sum())]
    return _OVER_THE_BOUND * float(noise[band])
