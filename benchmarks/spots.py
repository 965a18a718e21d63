"""A few spots in an empty field, where Richardson-Lucy is at its strongest.

python benchmarks/spots.py
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import product

import numpy as np
from cases import CAMERA, OPTICS, Case
from quality import best_richardson_lucy
from scipy import ndimage

import napari_pesc as pesc

BACKGROUNDS = {
    "0.2% of the peak, camera": (0.002, CAMERA),
    "zero, camera": (0.0, CAMERA),
    "zero, photon counting": (0.0, {"gain": 1, "read_noise": 0, "offset": 0}),
}
PSFS = (
    pesc.psf.gaussian((1.5, 1.5)),
    pesc.psf.airy(na=1.2, wavelength=0.52, spacing=(0.05, 0.05)),
    pesc.psf.gaussian((2, 1.4, 1.4)),
    pesc.psf.widefield(**OPTICS, spacing=(0.25, 0.09, 0.09), shape=(21, 33, 33)),
)


def cases(background: float, detector: dict[str, int]) -> Iterator[Case]:
    rng = np.random.default_rng(0)
    for psf, count, photons in product(PSFS, (8, 40), (300, 4000)):
        points = np.zeros((160, 160) if psf.ndim == 2 else (32, 72, 72))
        places = tuple(rng.integers(3, size - 3, count) for size in points.shape)
        points[places] = rng.uniform(0.3, 1, count)
        scene = ndimage.gaussian_filter(points, rng.uniform(0.8, 1.2))
        scene += background * scene.max()
        made = pesc.simulate(scene, psf, photons=photons, **detector, rng=0)
        yield Case("", made.truth, made.image, psf, detector["offset"])


def score(case: Case) -> tuple[float, float]:
    """The lead over Richardson-Lucy in dB, and the error in the spots' total light."""
    restored = pesc.deconvolve(case.observed, case.psf, offset=case.offset).image
    found, true = restored - case.offset, case.truth - case.offset
    spots = ndimage.binary_dilation(true > 0.01 * true.max(), iterations=2)
    lead = case.isnr(restored) - case.isnr(best_richardson_lucy(case))
    return lead, found[spots].sum() / true[spots].sum() - 1


if __name__ == "__main__":
    print(f"{'Background':26} mean lead  worst  lost by 0.75 dB  worst error in the light")
    for name, setting in BACKGROUNDS.items():
        leads, errors = np.transpose([score(case) for case in cases(*setting)])
        lost = f"{np.sum(leads < -0.75)} of {len(leads)}"
        worst = max(errors, key=abs)
        print(f"{name:26} {leads.mean():+9.1f} {leads.min():+6.1f} {lost:>16} {worst:+10.1%}")
