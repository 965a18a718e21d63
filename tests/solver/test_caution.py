"""A PSF is believed as far as the image bears it out, and no farther."""

import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from solver.specimens import blur, camera, gaussian, photo, spots

import napari_pesc as pesc
from napari_pesc.calibrate.caution import Caution


def heard(image, psf, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        return pesc.deconvolve(image, psf, **options), [str(one.message) for one in caught]


def scene_of(kind):
    if kind == "texture":
        return 30 * photo()[:128, :128]
    scene = 3000 * spots((24, 56, 56) if kind == "stack" else (112, 112), 70)
    return scene + 300 * (kind == "on a glow")


KINDS = ["spots", "on a glow", "stack", "texture"]


@pytest.mark.parametrize("kind", KINDS)
def test_the_right_psf_is_believed(kind):
    truth = scene_of(kind)
    psf = gaussian(*[1.5] * truth.ndim)
    result = pesc.deconvolve(camera(blur(truth, psf)), psf)
    assert result.calibrations[0].caution == Caution()


@pytest.mark.parametrize("kind", KINDS)
def test_a_psf_that_is_too_wide_does_no_harm_and_is_named(kind):
    truth = scene_of(kind)
    image = camera(blur(truth, gaussian(*[1.5] * truth.ndim)))
    wide = gaussian(*[1.95] * truth.ndim)
    result, _ = heard(image, wide)
    believed, _ = heard(image, wide, uncorrected="psf-error")
    found, unchecked = (pesc.isnr(2 * truth + 100, image, r.image) for r in (result, believed))
    assert found > max(unchecked, 2)
    assert sum("does not bear its PSF out" in finding for finding in result.findings) == 1
    assert not believed.findings


def test_a_far_too_wide_psf_is_warned_of_once_with_its_channel():
    psf = gaussian(1.5, 1.5)
    frame = camera(blur(scene_of("spots"), psf))
    movie = np.array([[frame, frame]] * 3)
    result, said = heard(movie, [psf, gaussian(2.4, 2.4)], axes="TCYX", tile=64)
    assert [words[:33] for words in said] == ["Channel 1: The image does not bea"]
    assert "NA" in said[0]
    assert np.array_equal(result.image[0], result.image[2])


def test_a_stack_without_the_haze_of_its_psf_is_warned_of_and_gains_less_light():
    cone = pesc.psf.widefield(
        na=1.3,
        wavelength=0.52,
        immersion_index=1.515,
        spacing=(0.25, 0.09, 0.09),
        shape=(25, 41, 41),
    )
    image = camera(blur(scene_of("stack"), gaussian(1.2, 1, 1)))
    result, said = heard(image, cone, offset=100)
    assert "times its light" in said[0]
    unchecked, _ = heard(image, cone, offset=100, uncorrected="psf-error")
    assert (result.image - 100).sum() < 0.6 * (unchecked.image - 100).sum()


def test_another_method_does_not_inherit_the_narrowed_psf():
    image = camera(blur(scene_of("spots"), gaussian(1.5, 1.5)))
    wide, options = gaussian(1.95, 1.95), {"method": "richardson-lucy"}
    cautious, _ = heard(image, wide)
    shared = pesc.deconvolve(image, wide, calibrations=cautious.calibrations, **options)
    np.testing.assert_array_equal(shared.image, pesc.deconvolve(image, wide, **options).image)


def test_a_bright_speck_leaves_the_far_field_as_it_was():
    psf, truth, far = gaussian(1.5, 1.5), 0.8 * photo()[:160, :160], np.s_[60:, 60:]
    specked = truth.copy()
    specked[30, 30] += 2e5
    scores = []
    for scene in truth, specked:
        image = camera(blur(scene, psf))
        result, _ = heard(image, psf)
        scores.append(pesc.isnr(2 * truth[far] + 100, image[far], result.image[far]))
    assert scores[1] > scores[0] - 0.5


def test_noise_that_pixels_share_is_removed_as_well_as_by_the_best_gaussian():
    truth = ndimage.gaussian_filter(photo()[:160, :160], 1.5)
    noise = ndimage.convolve1d(np.random.default_rng(0).normal(0, 25, truth.shape), [0.4, 1, 0.4])
    image = truth + noise
    filtered = (ndimage.gaussian_filter(image, sigma) for sigma in np.arange(1, 4, 0.25))
    best = max(pesc.isnr(truth, image, one) for one in filtered)
    assert pesc.isnr(truth, image, pesc.denoise(image).image) > best - 0.3


@given(st.tuples(st.integers(-4, 4), st.integers(-4, 4)), st.sampled_from([21, 22]))
def test_a_narrowed_psf_keeps_its_place(shift, size):
    psf = np.zeros((size, size))
    psf[size // 2 + shift[0], size // 2 + shift[1]] = 1
    narrowed = Caution(width=0.66).narrowed(ndimage.gaussian_filter(psf, 1.5))
    centre = ndimage.center_of_mass(narrowed) - np.array(narrowed.shape) // 2
    np.testing.assert_allclose(centre, shift, atol=0.02)
    assert narrowed.max() == pytest.approx(1 / (2 * np.pi * (0.66 * 1.5) ** 2), rel=0.1)
