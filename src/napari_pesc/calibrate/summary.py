"""The few numbers about a whole channel that the learned rule reads."""

from __future__ import annotations

import numpy as np

from ..model.grid import Grid
from ..priors.learned import Summary
from .blind.model import EstimatedPsf
from .calibration import Calibration
from .spectrum import laplacian_symbol

_SIDE = {1: 256, 2: 48, 3: 20}  # of the grid of frequencies: the weights were trained with these
_POINT_EXPONENTS = (0.1, 0.25)  # of the spectrum: 0 for separate points, and 0.3 or more for lines
_ROUGH_POINT_EXPONENTS = (0.1, 0.4)  # under an estimated blur, whose error the exponent takes up
_POINT_SPARSENESS = (2, 4)  # so there the detail must also be sparse, which that of lines is not
# A sigma of 2/3 pixel. More scores as well, but dims a filament by a tenth where it is cut sharply.
_MOST_SOFTENING = 0.22
# Separate spots are drawn at about their own width. The spectrum's decay is near their variance,
# and the rule adjusts this share of it. The bounds are those that it was trained with.
_SPOT_SHARE, _SPOT_VARIANCES = 0.52, (0.33, 1.2)
# Below these decays the spots are single voxels, as in a coarse stack: widening them lost 9 dB.
_POINT_DECAYS = (0.22, 0.35)
_FEATURE_RANGE = (-4, 4)


def summarise(psf: np.ndarray, calibration: Calibration) -> Summary:
    """From what a Wiener filter would recover and miss at each frequency."""
    grid, spectrum = Grid((_SIDE[psf.ndim],) * psf.ndim), calibration.spectrum
    prior = spectrum.power(laplacian_symbol(grid.shape).astype(float))
    squared_otf = np.abs(grid.transfer(psf)) ** 2
    share = np.full(prior.shape, 2 / grid.size)  # so that sums are means over the whole spectrum
    share[..., [0, -1]] /= 2
    error = np.maximum(share * prior / (1 + squared_otf * prior), 1e-12)
    recovered, squared_otf = error * squared_otf * prior, share * squared_otf
    symbols = grid.difference_symbols()
    symbol = sum(symbols)

    # More softening would change the recovered scene by more than its own uncertainty.
    softening_limit = np.sqrt(error.sum() / (np.sum(recovered * symbol**2) + 1e-30))
    lost = np.log([np.sum(error * symbol**k) + 1e-9 for k in range(3)])
    found = np.log([np.sum(recovered * symbol**k) + 1e-9 for k in (0.5, 1, 2)])
    brightness = np.arcsinh(max(calibration.brightness, 0) * np.exp(-lost[0] / 2))
    # The offsets and divisors only bring each feature to order 1.
    features = [
        lost[0] / 3 - 1,
        lost[1] - lost[0],
        lost[2] - lost[1] - 1,
        *(found - lost) / 2,
        np.log(squared_otf.sum() + 1e-9) / 1.5 + 2,
        np.log(np.sum(squared_otf * symbol) / squared_otf.sum() + 1e-9) + 1,
        brightness - 1 if calibration.nonnegative else 2,
        np.log(calibration.unevenness),
        0 if calibration.nonnegative else 1,
        np.log1p(100 * calibration.mismatch),
        np.log(calibration.sparseness) / 2,
        2 * np.sqrt(spectrum.decay) - 1,
        spectrum.exponent - 1,
        np.log(min(softening_limit, 1)) / 2 + 0.5,
    ]
    # An estimated blur that is slightly too wide makes any spots look like single voxels.
    if psf.size > 1 and isinstance(calibration.psf_model, EstimatedPsf):
        spottiness = float(np.interp(spectrum.exponent, _ROUGH_POINT_EXPONENTS, (1, 0)))
        spottiness *= float(np.interp(calibration.sparseness, _POINT_SPARSENESS, (0, 1)))
    else:
        spottiness = float(np.interp(spectrum.exponent, _POINT_EXPONENTS, (1, 0)))
        spottiness *= float(np.interp(spectrum.decay, _POINT_DECAYS, (0, 1)))
    spottiness *= calibration.nonnegative  # without that bound, spots do not collapse
    return Summary(
        features=np.clip(features, *_FEATURE_RANGE).astype(np.float32),
        pixel_error=float(error.sum()),
        band_errors=np.array([np.sum(error * s**k) for k in (1, 2) for s in symbols], np.float32),
        squared_otf=float(squared_otf.sum()),
        softening_limit=float(min(softening_limit, _MOST_SOFTENING)),
        spottiness=spottiness,
        spot_variance=float(np.clip(_SPOT_SHARE * spectrum.decay, *_SPOT_VARIANCES)),
        nonnegative=calibration.nonnegative,
    )
