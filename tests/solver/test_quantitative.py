"""What people measure on the result has to be what was in the specimen."""

from itertools import pairwise

import numpy as np
import pytest
from imageio.v3 import imread
from scipy import ndimage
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
from napari_pesc import _samples

TRAIL = np.tril(np.ones((5, 5))) * np.arange(1, 6) / 35


def objects(ndim, photons):
    """Four blobs between pixels, each alone in its quarter, and those quarters."""
    shape = (28,) * (ndim - 2) + (96, 96)
    truth, quarters = np.zeros(shape), []
    for k, (y, x) in enumerate(np.ndindex(2, 2)):
        centre = (13.6,) * (ndim - 2) + (48 * y + 23.3 + 0.2 * k, 48 * x + 24.4 - 0.3 * k)
        distance2 = sum((i - c) ** 2 for i, c in zip(np.indices(shape), centre, strict=True))
        blob = np.exp(-distance2 / (2 * (0.9, 2.0)[k % 2] ** 2))
        truth += photons * (1, 2, 4, 10)[k] * blob / blob.sum()
        quarters.append(np.s_[..., 48 * y + 12 : 48 * y + 36, 48 * x + 12 : 48 * x + 36])
    return truth, quarters


@pytest.mark.parametrize("psf", [PSF, TRAIL, gaussian(2, 1.3, 1.3)], ids=["2-D", "trail", "3-D"])
@pytest.mark.parametrize("noise", ["camera", "white"])
def test_objects_keep_their_light_and_their_place(psf, noise):
    truth, quarters = objects(psf.ndim, 4e4)
    if noise == "camera":
        image = camera(blur(truth, psf) + 2, gain=1)
        restored = pesc.deconvolve(image, psf, offset=100).image - 102
    else:
        restored = pesc.deconvolve(blur(truth, psf) + 2 * white(truth.shape), psf).image
    kept = [restored[q].sum() / truth[q].sum() for q in quarters]
    np.testing.assert_allclose(kept, 1, atol=0.02)
    assert max(kept) / min(kept) < 1.02
    for q in quarters:
        found, true = ndimage.center_of_mass(restored[q]), ndimage.center_of_mass(truth[q])
        np.testing.assert_allclose(found, true, atol=0.1)


def test_dim_objects_lose_no_photons_on_average():
    truth = np.zeros((240, 240))
    truth[10::20, 10::20] = 60
    image = np.random.default_rng(0).poisson(blur(truth).clip(0))
    assert pesc.deconvolve(image, PSF).image.sum() == pytest.approx(image.sum(), rel=0.02)


def test_widefield_beads_do_not_pay_for_their_black_background():
    optics = {"na": 1.3, "wavelength": 0.52, "immersion_index": 1.515}
    psf = pesc.psf.widefield(**optics, spacing=(0.25, 0.09, 0.09), shape=(21, 33, 33))
    truth = np.pad(spots((24, 56, 56), 10) - 0.002, [(4, 4), (8, 8), (8, 8)]) * 2e4
    restored = pesc.deconvolve(camera(blur(truth, psf), gain=1), psf, offset=100).image - 100
    beads = ndimage.binary_dilation(truth > 0.01 * truth.max(), iterations=2)
    assert restored[beads].sum() == pytest.approx(truth[beads].sum(), rel=0.02)


def test_a_time_series_does_not_flicker():
    truth = 500 * spots((96, 96), 60)
    series = np.array([camera(blur(truth), seed=seed) for seed in range(6)])
    result = pesc.deconvolve(series, PSF, axes="TYX", offset=100)
    assert len(result.calibrations) == 1
    sharpness = [np.diff(frame).std() for frame in result.image]
    assert np.std(sharpness) < 0.03 * np.mean(sharpness)
    np.testing.assert_allclose(result.image.sum((1, 2)), series.sum((1, 2)), rtol=0.002)


def test_strength_goes_smoothly_from_sharper_to_smoother():
    image = blur(photo())[:128, 64:192] + 2 * white((128, 128))
    results = [pesc.deconvolve(image, PSF, strength=s).image for s in np.geomspace(0.25, 16, 13)]
    roughness = [np.abs(np.diff(result)).mean() for result in results]
    assert all(0.8 * a < b < a for a, b in pairwise(roughness))


@pytest.mark.parametrize("width", [0.9, 1.1])
@pytest.mark.parametrize("kind", ["photo", "spots"])
def test_a_psf_ten_percent_off_still_helps(kind, width):
    truth = photo() if kind == "photo" else 4000 * spots((160, 160), 200)
    image = (
        blur(truth) + white(truth.shape) if kind == "photo" else camera(blur(truth), gain=1) - 100.0
    )
    restored = pesc.deconvolve(image, gaussian(1.5 * width, 1.5 * width)).image
    assert isnr(truth, image, restored) > 3


def lead_over_richardson_lucy(truth):
    psf = gaussian(*[1.4] * truth.ndim)
    image = camera(blur(truth, psf), gain=1) - 100.0
    result = pesc.deconvolve(image, psf)
    assert result.converged
    return isnr(truth, image, result.image) - best_richardson_lucy(truth, image, psf)


def test_it_beats_richardson_lucy_at_its_best():
    scenes = 4 * photo(), 1000 * spots((128, 128), 150), 1000 * spots((24, 48, 48), 80)
    leads = [lead_over_richardson_lucy(scene) for scene in scenes]
    assert np.mean(leads) > 0.5
    assert min(leads) > -0.75


def test_cameraman_is_above_the_papers_table(data):
    truth = imread(data / "classic" / "cameraman256.png").astype(float)
    blurred = ndimage.uniform_filter(truth, 9, mode="wrap")
    image = blurred + blurred.std() / 100 * white(truth.shape)
    restored = pesc.deconvolve(image, np.ones((9, 9)), boundary="periodic").image
    assert isnr(truth, image, restored) > 8.49 + 0.8


def test_a_result_that_cannot_fit_the_image_gets_a_warning():
    image = blur(photo())[:96, :96] + 10 * white((96, 96))
    with pytest.warns(pesc.PescWarning, match="misses the image by"):
        pesc.deconvolve(image, PSF, noise=0.5, uncorrected="psf-error")


def test_a_psf_deeper_than_the_stack_leaves_no_haze_at_the_ends():
    truth, psf, image = (layer[0] for layer in _samples.fluorescence())
    result = pesc.deconvolve(image, psf)
    assert result.iterations < 45
    assert result.image[[0, -1]].mean() < image[[0, -1]].mean()
    assert isnr(truth, image, result.image) > 8  # Richardson-Lucy reaches 7.8 at its best


def test_telling_the_voxel_size_costs_nothing():
    psf = gaussian(2, 1.3, 1.3)
    image = camera(2000 * blur(spots((16, 32, 32), 10), psf))
    told, untold = (pesc.deconvolve(image, psf, spacing=s).image for s in ((3, 1, 1), None))
    np.testing.assert_array_equal(told, untold)


@pytest.mark.parametrize("centre", [-0.6, 0.4, 1.5, 3.0])
def test_a_spot_that_the_border_cuts_keeps_its_light(centre):
    y, x = np.mgrid[-8:104, -8:104]
    places = [(centre, 30), (centre, 70), (30, 20), (50, 60), (75, 35), (70, 80)]
    scene = sum(2e4 * np.exp(-((y - a) ** 2 + (x - b) ** 2) / 2) for a, b in places)
    truth, image = scene[8:-8, 8:-8], camera(blur(scene)[8:-8, 8:-8], gain=1)
    restored = pesc.deconvolve(image, PSF, offset=100).image - 100
    assert restored[:12].sum() == pytest.approx(truth[:12].sum(), abs=0.05 * scene[:20].sum())


def test_points_of_any_brightness_keep_their_light():
    truth = np.zeros((192, 48))
    truth[24::48, 24] = 3e3, 3e4, 3e5, 3e6
    image = np.random.default_rng(0).poisson(blur(truth).clip(0))
    restored = pesc.deconvolve(image, PSF, noise=pesc.CameraNoise(1)).image
    found, counted = (x.reshape(4, -1).sum(1) for x in (restored, image))
    np.testing.assert_allclose(found, counted, rtol=0.02)
