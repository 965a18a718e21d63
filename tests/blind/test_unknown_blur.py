import json
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage, signal, special

import napari_pesc as pesc
from napari_pesc.calibrate import blind
from napari_pesc.calibrate.blind.model import WIDTHS

OPTICS = {"na": 1.3, "wavelength": 0.52, "immersion_index": 1.515}


def specimen(shape, seed=0):
    """Straight rods and spots, which the training has none like."""
    rng = np.random.default_rng(seed)
    starts, ends = rng.uniform(0, shape, (2, 24, len(shape)))
    rods = starts + np.linspace(0, 1, 400)[:, None, None] * (ends - starts)
    spots = np.repeat(rng.uniform(0, shape, (60, len(shape))), 15, 0)
    points = np.vstack([rods.reshape(-1, len(shape)), spots])
    return ndimage.gaussian_filter(np.histogramdd(points, shape, [(0, n) for n in shape])[0], 0.6)


def airy(radius):
    r = np.hypot(*np.mgrid[-20:21, -20:21]) * 3.8317 / radius + 1e-9
    return (pattern := (special.j1(r) / r) ** 2) / pattern.sum()


def recorded(psf, shape=(160, 160), photons=1000):
    truth = specimen(shape)
    blurred = signal.fftconvolve(truth, psf, "same").clip(0)
    scale = photons / blurred.max()
    return np.random.default_rng(1).poisson(blurred * scale + 5) + 100.0, truth * scale + 105


def estimate(image):
    steps = blind.fit("auto", [((0,) * image.ndim, image)], image.shape, None, 1)
    while True:
        try:
            assert 0 <= next(steps) <= 1
        except StopIteration as stop:
            return stop.value


def width(image):
    return pesc.psf.fwhm(estimate(image).kernel())[-1]


@pytest.mark.parametrize("photons", [60, 3000])
@pytest.mark.parametrize(
    "psf", [airy(3), airy(5), airy(9), pesc.psf.gaussian((1.4, 1.4)), pesc.psf.gaussian((3, 3))]
)
def test_the_width_is_found(psf, photons):
    assert 0.75 < width(recorded(psf, photons=photons)[0]) / pesc.psf.fwhm(psf)[0] < 1.15


def with_holes(image):
    image[np.random.default_rng(0).random(image.shape) < 0.02] = np.nan
    image[30:70, 90:140], image[5, 5] = np.nan, np.inf
    return image


def with_hot_pixels(image):
    image[7::41, 9::37] = 60_000
    return image


def blanked(image):
    image[100:, 110:] = 0
    return image


@pytest.mark.parametrize(
    "spoil",
    [
        with_holes,
        with_hot_pixels,
        blanked,
        lambda image: image.clip(np.median(image)),
        lambda image: image.clip(max=np.quantile(image, 0.99)),
        lambda image: ndimage.shift(image, (0.5, 0.3), order=1, mode="reflect"),
        lambda image: np.uint8(image / 6),
        lambda image: np.stack([image] * 3),
    ],
)
def test_flaws_of_the_recording_hardly_move_the_width(spoil):
    image = recorded(airy(5))[0]
    assert width(spoil(image.copy())) == pytest.approx(width(image), rel=0.15)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.floats(-12, 12), st.floats(-1e4, 1e4))
def test_gain_and_offset_do_not_matter(exponent, offset):
    image = recorded(airy(4), (64, 80))[0]
    moved = estimate((image + offset) * 10**exponent)
    assert moved.widths == pytest.approx(estimate(image).widths, abs=0.01)


NOISE = np.random.default_rng(0).normal(size=(12, 96, 96))
RAMP = np.linspace(0, 100, 96)


@pytest.mark.parametrize(
    "image",
    [
        recorded(np.ones((1, 1)))[0],
        recorded(np.ones((1, 1, 1)), (16, 64, 64))[0],
        NOISE[0],
        NOISE + RAMP,
        0 * NOISE[0] + RAMP,
        ndimage.gaussian_filter(NOISE[0], 0.6),
        np.zeros((64, 64)),
        np.full((64, 64), np.nan),
        NOISE[0, :3, :40],
    ],
)
def test_a_sharp_or_empty_image_is_not_deblurred(image):
    model = estimate(image)
    assert model.kernel().size == 1
    assert "No blur was measured" in model.findings()[0]


@pytest.mark.parametrize(
    ("psf", "form"),
    [
        (pesc.psf.widefield(**OPTICS, spacing=(0.2, 0.08, 0.08), shape=(25, 61, 61)), "widefield"),
        (pesc.psf.gaussian((3, 1.3, 1.3)), "gaussian"),
        (pesc.psf.gaussian((1.2, 2, 2)), "gaussian"),
    ],
)
def test_a_stack_has_its_haze_and_its_axial_width_found(psf, form):
    model = estimate(recorded(psf, (32, 80, 80))[0])
    assert model.form == form
    assert pesc.psf.fwhm(model.kernel()) == pytest.approx(pesc.psf.fwhm(psf), rel=0.25)


def test_auto_gains_most_of_what_the_true_psf_does():
    image, truth = recorded(airy(5))
    ours, known = (pesc.deconvolve(image, psf) for psf in ("auto", airy(5)))
    assert pesc.isnr(truth, image, ours.image) > 0.6 * pesc.isnr(truth, image, known.image) > 2
    assert any("pixels wide" in sentence for sentence in ours.findings)


def test_the_planar_kernel_is_the_airy_pattern():
    kernel = blind.EstimatedPsf("planar", (5, 0, 0), (99, 99)).kernel()
    np.testing.assert_allclose(kernel, airy(5), atol=1e-3 * kernel.max())


@settings(max_examples=15, deadline=None, derandomize=True)
@given(
    st.sampled_from(["planar", "gaussian", "widefield", "none"]),
    st.lists(st.floats(0.5, 12), min_size=3, max_size=3),
    st.tuples(st.integers(1, 12), st.integers(1, 40), st.integers(24, 200)),
)
def test_a_model_is_centred_fits_the_plan_and_survives_storage(form, widths, shape):
    model = blind.EstimatedPsf(form, tuple(widths[: len(WIDTHS[form])]), shape)
    kernel = model.kernel()
    assert kernel.sum() == pytest.approx(1)
    assert kernel[tuple(n // 2 for n in kernel.shape)] == pytest.approx(kernel.max())
    assert np.all(np.less_equal(kernel.shape, blind.nominal("auto", shape, None).kernel().shape))
    assert blind.from_json(json.loads(json.dumps(model.as_json()))) == model
    assert pickle.loads(pickle.dumps(model)) == model


@pytest.mark.parametrize(
    "damage",
    [{"version": 2}, {"form": "x"}, {"sigma": float("nan")}, {"halo": "a"}, {"shape": [9]}],
)
def test_a_damaged_model_is_refused(damage):
    stored = blind.EstimatedPsf("planar", (3, 1, 0.1), (64, 64)).as_json()
    with pytest.raises(pesc.InputError):
        blind.from_json(stored | damage)


def test_an_estimate_that_is_too_wide_does_not_double_the_peaks_of_spots():
    points = 1.0 * (np.random.default_rng(0).random((24, 56, 56)) < 0.0006)
    truth = 3e4 * ndimage.gaussian_filter(points, 0.8) + 2
    image = np.random.default_rng(1).poisson(ndimage.gaussian_filter(truth, 1.4))
    model = blind.EstimatedPsf("gaussian", (1.58, 1.58), image.shape)
    estimated, given = (pesc.deconvolve(image, psf).image.max() for psf in (model, model.kernel()))
    assert max(estimated, given) < 2 * truth.max()
