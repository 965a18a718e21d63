"""Pixel values that break other tools."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from solver.specimens import (
    PSF,
    best_richardson_lucy,
    blur,
    camera,
    gaussian,
    isnr,
    photo,
    spots,
    white,
)

import napari_pesc as pesc

TRUTH = photo()[20:148, 60:188]
IMAGE = blur(photo())[20:148, 60:188] + 2 * white(TRUTH.shape)


@pytest.fixture(scope="module")
def clean():
    return pesc.deconvolve(IMAGE, PSF).image


@pytest.mark.parametrize("value", [0, 7, -3.5, 1e-9, 1e9])
def test_a_constant_comes_back(value):
    image = np.full((20, 30), value, float)
    result = pesc.deconvolve(image, PSF)
    np.testing.assert_array_equal(result.image, image)
    assert result.converged


@given(st.floats(-30, 30))
def test_scaling_the_intensity_scales_the_result(clean, power):
    scaled = pesc.deconvolve(IMAGE * 10**power, PSF).image / 10**power
    np.testing.assert_allclose(scaled, clean, atol=0.05)


def test_flipping_the_image_flips_the_result(clean):
    flipped = pesc.deconvolve(IMAGE[::-1, ::-1], PSF).image[::-1, ::-1]
    assert np.std(flipped - clean) < 0.02 * np.std(clean - IMAGE)


@pytest.mark.parametrize("shift", [-128, -1000, 1e9])
def test_signed_data_and_pedestals(clean, shift):
    restored = pesc.deconvolve(IMAGE + shift, PSF).image - shift
    assert isnr(TRUTH, IMAGE, restored) > isnr(TRUTH, IMAGE, clean) - 0.4


def test_a_difference_image_keeps_both_signs():
    truth = 100 * (spots((128, 128), 30, 0) - spots((128, 128), 30, 1))
    restored = pesc.deconvolve(blur(truth) + white(truth.shape), PSF).image
    assert restored.min() < 0.6 * truth.min()
    assert restored.max() > 0.6 * truth.max()


def test_a_signed_frame_is_not_clipped_by_a_calibration_on_others():
    from napari_pesc.calibrate.calibration import Settings
    from napari_pesc.methods.frame import calibrate, restore

    calibration = calibrate([IMAGE], PSF, Settings())
    assert calibration.nonnegative
    *_, last = restore(IMAGE - 100, PSF, Settings(), calibration)
    assert isnr(TRUTH, IMAGE, last.image() + 100) > 4


def test_nothing_falls_below_the_offset():
    image = camera(300 * blur(spots((128, 128), 60)))
    assert image.min() < 95
    assert pesc.deconvolve(image, PSF, offset=100).image.min() >= 100


@pytest.mark.parametrize("count", [1, 4, 8])
def test_a_few_spots_on_a_cameras_black_are_not_signed_data(count):
    truth = 2000 * (spots((160, 160), count, seed=3) - 0.002)
    image = camera(blur(truth))
    restored = pesc.deconvolve(image, PSF, offset=100).image - 100
    assert restored.min() >= 0
    signed = pesc.deconvolve(image, PSF, offset=100, nonnegative=False).image - 100
    assert isnr(2 * truth, signed, restored) > 1


@pytest.mark.parametrize("gain", [1, 0.37])
def test_counts_of_zero_to_three(gain):
    truth = gain * photo() / 400
    image = gain * np.random.default_rng(0).poisson(blur(truth) / gain).clip(0, 3)
    result = pesc.deconvolve(image, PSF)
    assert result.noise.gain == pytest.approx(gain, rel=0.15)
    assert isnr(truth, image, result.image) > 15
    assert result.image.sum() == pytest.approx(image.sum(), rel=0.01)


@pytest.fixture(scope="module")
def counted_spots():
    truth = 2000 * (spots((128, 128), 15) - 0.002)
    image = np.random.default_rng(0).poisson(blur(truth).clip(0)).astype(np.uint16)
    return truth, image, pesc.deconvolve(image, PSF).image


def test_exact_zeros_around_spots(counted_spots):
    truth, image, restored = counted_spots
    assert np.mean(image == 0) > 0.7
    assert isnr(truth, image, restored) > 8
    assert restored.sum() == pytest.approx(truth.sum(), rel=0.02)
    assert restored[image == 0].sum() < 0.01 * truth.sum()


def test_spots_on_exact_zeros_gain_ten_decibels(counted_spots):
    assert isnr(*counted_spots) > 10


def test_spots_on_exact_zeros_keep_up_with_richardson_lucy(counted_spots):
    truth, image, restored = counted_spots
    assert isnr(truth, image, restored) > best_richardson_lucy(truth, 1.0 * image) - 0.75


def test_hot_and_dead_pixels_are_left_out(clean):
    image, chance = IMAGE.copy(), np.random.default_rng(0).random(IMAGE.shape)
    image[chance < 0.001] = 60000
    image[(chance > 0.999) & (IMAGE > 190)] = 0
    result = pesc.deconvolve(image, PSF)
    assert "hot or dead" in result.findings[0]
    assert isnr(TRUTH, IMAGE, result.image) > isnr(TRUTH, IMAGE, clean) - 0.3


@pytest.mark.parametrize("ceiling", [4095, 3000])
def test_saturated_pixels_are_lower_bounds(ceiling):
    truth = 12000 * spots((160, 160), 40)
    image = camera(blur(truth))
    with pytest.warns(pesc.PescWarning, match=f"saturated at {ceiling}"):
        restored = pesc.deconvolve(image.clip(0, ceiling), PSF, offset=100).image
    assert image.max() > 1.5 * ceiling
    assert isnr(2 * truth + 100, image, restored) > 8
    clipped = image.clip(0, ceiling) - 100.0
    assert isnr(2 * truth, clipped, restored - 100) > best_richardson_lucy(2 * truth, clipped) + 2
    assert np.sum(restored - 100) == pytest.approx(2 * truth.sum(), rel=0.03)


def test_holes_are_not_spread(clean):
    image = IMAGE.copy()
    image[np.random.default_rng(0).random(image.shape) < 0.02] = np.nan
    image[50:70, 60:90] = np.inf
    with pytest.warns(pesc.PescWarning, match="NaN"):
        result = pesc.deconvolve(image, PSF)
    seen = np.isfinite(image)
    assert result.noise.sigma == pytest.approx(2, rel=0.1)
    assert isnr(TRUTH[seen], IMAGE[seen], result.image[seen]) > isnr(TRUTH, IMAGE, clean) - 0.7


def test_a_mask_applied_after_the_blur_does_not_ring():
    inside = np.hypot(*np.ogrid[-64:64, -64:64]) < 55
    result = pesc.deconvolve(IMAGE * inside, PSF)
    assert not result.image[~inside].any()
    assert result.noise.sigma == pytest.approx(2, rel=0.1)
    assert isnr(TRUTH[inside], IMAGE[inside], result.image[inside]) > 4


@pytest.mark.parametrize("shape", [(200,), (100, 120), (30, 48, 48)])
def test_a_bright_ramp_at_the_border(shape):
    ramp = 1000 + 10.0 * np.indices(shape).sum(0)
    restored = pesc.deconvolve(ramp + 3 * white(shape), gaussian(*[1.5] * len(shape))).image
    assert np.abs(restored - ramp).max() < 12
    assert np.std(restored - ramp) < 2


@pytest.mark.filterwarnings("ignore::napari_pesc.PescWarning")
@given(st.lists(st.integers(1, 12), min_size=1, max_size=3), st.integers(0, 9))
def test_tiny_images_stay_within_reason(shape, seed):
    image = 100 + white(shape, seed)
    restored = pesc.deconvolve(image, gaussian(*[0.8] * len(shape))).image
    assert np.abs(restored - 100).max() < 15


@pytest.mark.filterwarnings("ignore:Blurred again")  # at the borders, by 5 in 20,000
@pytest.mark.parametrize("shape", [(300,), (64, 64), (16, 32, 32)])
@pytest.mark.parametrize("sigma", [0.01, 0.3, 2])
@pytest.mark.parametrize("width", [0.1, 0.5])
def test_sharp_well_measured_edges_stay_sharp(shape, sigma, width):
    truth = 200.0 * (blur(white(shape), gaussian(*[3] * len(shape))) > 0)
    psf = gaussian(*[width] * len(shape))
    image = blur(truth, psf) + sigma * white(shape, 2)
    error = pesc.deconvolve(image, psf, noise=sigma).image - truth
    assert np.std(error[(slice(3, -3),) * len(shape)]) < 0.3 + 2.5 * sigma
