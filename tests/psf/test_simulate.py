import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, stats
from skimage import metrics

import napari_pesc as pesc
from napari_pesc import _metadata, _samples

SCENE = 100 * ndimage.gaussian_filter(np.random.default_rng(0).random((200, 180)) ** 8, 1)
KERNEL = pesc.psf.gaussian(1.5)


@given(st.lists(st.integers(1, 6), min_size=1, max_size=3), st.sampled_from(["open", "periodic"]))
def test_blur_is_true_convolution_centred_at_half_the_size(shape, boundary):
    rng = np.random.default_rng(0)
    scene, kernel = rng.random((2, 5, 7, 8)), rng.random(shape)
    padded = (kernel / kernel.sum()).reshape([1] * (4 - len(shape)) + shape)
    direct = ndimage.convolve(scene, padded, mode="reflect" if boundary == "open" else "wrap")
    assert pesc.simulate(scene, kernel, boundary=boundary).image == pytest.approx(direct)


def test_a_point_becomes_the_kernel():
    point, kernel = np.zeros((4, 5)), np.arange(20.0).reshape(4, 5)
    point[2, 2] = kernel.sum()
    assert pesc.simulate(point, kernel, boundary="periodic").image == pytest.approx(kernel)


def test_bsnr_is_the_papers_and_the_seed_repeats():
    made = pesc.simulate(SCENE, KERNEL, bsnr=30, rng=1)
    assert 10 * np.log10(made.blurred.var() / (made.image - made.blurred).var()) == pytest.approx(
        30, abs=0.1
    )
    assert pesc.bsnr(made.blurred, made.noise.sigma) == pytest.approx(30)
    assert np.array_equal(made.image, pesc.simulate(SCENE, KERNEL, bsnr=30, rng=1).image)
    assert not np.array_equal(made.image, pesc.simulate(SCENE, KERNEL, bsnr=30, rng=2).image)


def test_camera_noise_follows_its_model_and_truth_is_on_its_scale():
    made = pesc.simulate(SCENE, KERNEL, photons=50, gain=2, read_noise=3, offset=100, rng=0)
    assert made.blurred.max() == pytest.approx(200)
    scores = (made.image - made.blurred) / np.sqrt(2 * (made.blurred - 100) + 9)
    assert (scores.mean(), scores.std()) == pytest.approx((0, 1), abs=0.015)
    assert pesc.simulate(made.truth, KERNEL).image == pytest.approx(made.blurred)
    assert made.noise == pesc.CameraNoise(2, 3, 100)


def test_rician_noise_has_its_distribution():
    made = pesc.simulate(np.full((100, 100), 3.0), KERNEL, noise="rician", sigma=2, rng=0)
    assert stats.kstest(made.image.ravel(), stats.rice(1.5, scale=2).cdf).pvalue > 0.01


def test_colours_are_blurred_one_by_one_and_alpha_is_kept():
    rgba = np.random.default_rng(0).integers(0, 255, (20, 24, 4), np.uint8)
    made = pesc.simulate(rgba, KERNEL, axes="YXS", photons=100, rng=0)
    assert made.image.dtype == np.float32
    assert np.array_equal(made.image[..., 3], rgba[..., 3])
    green = pesc.simulate(rgba[..., 1], KERNEL).image
    assert pesc.simulate(rgba, KERNEL).image[..., 1] == pytest.approx(green)


def test_each_channel_takes_its_own_psf():
    stack = np.random.default_rng(0).random((6, 2, 10, 12))
    kernels = [pesc.psf.gaussian(s, ndim=3) for s in (0.6, 1)]
    both = pesc.simulate(stack, kernels, axes="ZCYX").image
    assert both[:, 1] == pytest.approx(pesc.simulate(stack[:, 1], kernels[1]).image)


@pytest.mark.parametrize(
    ("scene", "kernel", "options", "words"),
    [
        (SCENE, KERNEL, {"bsnr": 30, "sigma": 1}, "either bsnr or sigma"),
        (SCENE, KERNEL, {"bsnr": 30, "photons": 1}, "Leave out photons"),
        (SCENE, KERNEL, {"noise": "speckle"}, "Choose"),
        (SCENE, KERNEL, {"sigma": -1}, "zero or more"),
        (SCENE, KERNEL, {"sigma": 1, "rng": -1}, "seed"),
        (SCENE, KERNEL, {"axes": "ZYX"}, "do not fit"),
        (SCENE - 5, KERNEL, {"photons": 10}, "negative"),
        (SCENE * np.nan, KERNEL, {}, "NaN"),
        (SCENE * 0 + 3, KERNEL, {"bsnr": 30}, "constant"),
        (SCENE, 0 * KERNEL, {}, "sum"),
        (SCENE, np.ones((3, 3, 3)), {}, "3 axes"),
        (SCENE, [KERNEL, KERNEL], {}, "2 PSFs"),
    ],
)
def test_bad_input_is_named(scene, kernel, options, words):
    with pytest.raises(pesc.InputError, match=words):
        pesc.simulate(scene, kernel, **options)


@pytest.mark.parametrize("shape", [(40,), (30, 40), (9, 20, 20), (30, 40, 3)])
def test_metrics_agree_with_scikit_image(shape):
    rng = np.random.default_rng(0)
    truth = rng.integers(20, 200, shape, np.uint8)
    image = (truth + rng.integers(-20, 20, shape)).astype(np.uint8)
    span, colour = float(np.ptp(truth)), -1 if shape[-1] == 3 else None
    assert pesc.psnr(truth, image) == pytest.approx(
        metrics.peak_signal_noise_ratio(truth, image, data_range=span)
    )
    assert pesc.snr(truth, image) == pytest.approx(
        -20 * np.log10(metrics.normalized_root_mse(truth, image))
    )
    assert pesc.ssim(truth, image) == pytest.approx(
        metrics.structural_similarity(truth, image, data_range=span, channel_axis=colour)
    )


def test_isnr_is_the_gain_in_snr_and_skips_unmeasured_pixels():
    observed, restored = SCENE + 2, SCENE - 0.2
    assert pesc.isnr(SCENE, observed, restored) == pytest.approx(
        pesc.snr(SCENE, restored) - pesc.snr(SCENE, observed)
    )
    similarity = pesc.ssim(SCENE, observed)
    observed[50, 50] = np.nan
    assert pesc.isnr(SCENE, observed, restored) == pytest.approx(20)
    assert pesc.ssim(SCENE, observed) == pytest.approx(similarity, abs=1e-3)
    assert pesc.isnr(SCENE, observed, SCENE) == np.inf
    with pytest.raises(pesc.InputError, match="same shape"):
        pesc.snr(SCENE, SCENE[0])


@pytest.mark.parametrize("sample", [_samples.photo, _samples.fluorescence, _samples.mri])
def test_a_sample_is_its_truth_under_its_psf(sample):
    (truth, _, _), (kernel, _, _), (blurred, keywords, _) = sample()
    record = _metadata.find(keywords["metadata"], "simulation")
    assert np.array_equal(record["truth"], truth)
    assert pesc.snr(pesc.simulate(truth, kernel).image, blurred) > pesc.snr(truth, blurred) + 8
