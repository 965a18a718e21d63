import warnings

import numpy as np
import pytest
from solver.specimens import PSF, blur, camera, spots, white

import napari_pesc as pesc

CLEAN = camera(300 * blur(spots((96, 128), 60)) + 10)


@pytest.mark.parametrize(("name", "shape"), [("column", (1, 128)), ("row", (96, 1))])
def test_stripes_are_subtracted_and_reported_unless_switched_off(name, shape):
    striped = CLEAN + 10 * white(shape, 1)
    clean, even = (pesc.deconvolve(image, PSF) for image in (CLEAN, striped))
    with warnings.catch_warnings(action="ignore"):  # stripes are finer than the PSF allows
        left = pesc.deconvolve(striped, PSF, uncorrected="stripes")
    said = [f"Each {name}" in " ".join(result.findings) for result in (clean, even, left)]
    assert said == [False, True, False]
    assert np.std(even.image - clean.image) < 0.6 * np.std(left.image - clean.image)
