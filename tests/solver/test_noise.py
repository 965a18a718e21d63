import io

import numpy as np
import pytest
from PIL import Image
from scipy import ndimage, signal, stats
from skimage import data
from solver.specimens import PSF, blur, camera, gaussian, isnr, photo, spots, white

import napari_pesc as pesc
from napari_pesc.calibrate.noise import rician
from napari_pesc.calibrate.spectrum import Periodogram

TRUTH = photo()
BLURRED, NOISE = blur(TRUTH), white(TRUTH.shape)


def found(image, psf=PSF, **options):
    return pesc.deconvolve(image, psf, max_iterations=1, **options).calibrations[0]


@pytest.mark.parametrize("sigma", [0.2, 2, 20])
@pytest.mark.parametrize("psf", [PSF, np.full((9, 9), 1 / 81), gaussian(0.8, 3)])
def test_white_noise(sigma, psf):
    calibration = found(blur(TRUTH, psf) + sigma * NOISE, psf)
    assert isinstance(calibration.noise, pesc.GaussianNoise)
    assert calibration.noise.sigma == pytest.approx(sigma, rel=0.1)
    assert not calibration.correlated


@pytest.mark.parametrize(("shape", "count"), [((200, 200), 300), ((24, 64, 64), 200)])
@pytest.mark.parametrize(("gain", "read_noise"), [(2, 3), (0.5, 1.5), (12, 10)])
def test_camera_noise(shape, count, gain, read_noise):
    psf = gaussian(*[1.5] * len(shape))
    image = camera(2000 * blur(spots(shape, count), psf), gain, read_noise)
    noise = found(image, psf, offset=100).noise
    assert noise.gain == pytest.approx(gain, rel=0.1)
    # It shows only as an excess over the background's own shot noise.
    assert noise.read_noise**2 == pytest.approx(read_noise**2, abs=0.15 * read_noise**2 + gain**2)
    guess = found(image, psf).offset
    assert 100 - 1.5 * read_noise**2 / gain - gain <= guess <= 100 + 3 * gain


@pytest.mark.parametrize("sigma", [0.01, 0.05])
def test_rician_noise_is_never_guessed_but_loses_its_bias_if_given(sigma):
    truth = data.shepp_logan_phantom()[::2, ::2]
    real, imaginary = sigma * white((2, *truth.shape))
    image = np.hypot(blur(truth) + real, imaginary)
    assert not isinstance(found(image).noise, pesc.RicianNoise)
    result = pesc.deconvolve(image, PSF, noise=pesc.RicianNoise(sigma))
    assert image[:25, :25].mean() > 1.15 * sigma
    assert result.image[:25, :25].mean() < 0.25 * sigma
    tissue = np.s_[140:160, 70:90]
    assert result.image[tissue].mean() == pytest.approx(truth[tissue].mean(), rel=0.02)


@pytest.mark.parametrize("amplitude", [0, 1.3, 2, 4, 10])
def test_the_rician_formulas_match_the_distribution(amplitude):
    law = stats.rice(amplitude)
    assert rician.variance_at_mean(law.mean()) == pytest.approx(law.var(), abs=0.012)
    assert pesc.RicianNoise(1).mean(amplitude) == pytest.approx(law.mean())
    image = np.full((20, 20), law.mean())
    rician.remove_bias(image)
    np.testing.assert_allclose(image, amplitude, atol=0.02)


def zero_filled(factor):
    small = NOISE[: int(256 / factor), : int(256 / factor)]
    return signal.resample(signal.resample(small, 256, axis=0), 256, axis=1)


def filtered(sigma):
    noise = ndimage.gaussian_filter(NOISE, sigma)
    return noise / noise.std()


def compressed(image, quality):
    file = io.BytesIO()
    Image.fromarray(image.clip(0, 255).round().astype(np.uint8)).save(file, "JPEG", quality=quality)
    return np.array(Image.open(file))


@pytest.mark.filterwarnings("ignore:.*saturated")
@pytest.mark.parametrize(
    "image",
    [
        pytest.param(BLURRED + 3 * zero_filled(2), id="zero-filled"),
        pytest.param(BLURRED + 3 * zero_filled(4), id="zero-filled four times"),
        pytest.param((BLURRED + 3 * zero_filled(2)).round().astype(np.int16), id="and rounded"),
        pytest.param(BLURRED + 3 * filtered(0.7), id="filtered"),
        pytest.param(BLURRED + 3 * filtered(1.5), id="filtered like the scene"),
        pytest.param(BLURRED + 3 * ndimage.zoom(NOISE[:128, :128], 2, order=1), id="zoomed"),
        pytest.param(ndimage.median_filter(BLURRED + 5 * NOISE, 3), id="median"),
        pytest.param(compressed(BLURRED + 2 * NOISE, 50), id="JPEG"),
        pytest.param((BLURRED / 16).round() * 16, id="16 grey levels"),
    ],
)
def test_noise_that_is_not_white_is_not_amplified(image):
    restored, sky = pesc.deconvolve(image, PSF).image, np.s_[5:40, 170:250]
    assert isnr(TRUTH, image, restored) > 1.2
    assert np.std((restored - TRUTH)[sky]) < 1.5 * np.std((image - TRUTH)[sky])


def test_a_noise_free_shape_is_not_taken_for_noise():
    truth = np.pad(np.full((20, 24), 100.0), 22)
    result = pesc.deconvolve(blur(truth), PSF)
    assert result.noise.sigma < 0.1
    assert isnr(truth, blur(truth), result.image) > 7


def test_a_given_noise_is_kept_and_acts():
    image = BLURRED + 2 * NOISE
    told, estimated = pesc.deconvolve(image, PSF, noise=10), pesc.deconvolve(image, PSF)
    assert told.noise == pesc.GaussianNoise(10)
    assert np.diff(told.image).std() < 0.9 * np.diff(estimated.image).std()


@pytest.mark.parametrize("planes", [2, 3, 5, 11])
def test_a_thin_stack_shows_its_noise(planes):
    psf = gaussian(1.2, 1.2, 1.2)
    image = (3000 * blur(spots((24, 48, 48), 150), psf))[8 : 8 + planes]
    calibration = found(image + 2 * white(image.shape), psf)
    assert not calibration.correlated
    assert calibration.sigma == pytest.approx(2, rel=0.15)


def test_photon_noise_in_a_central_object_is_not_called_correlated():
    psf = gaussian(1.5, 1.5, 1.5)
    scene = np.pad(np.full((10, 14, 14), 3000.0), [(9, 9), (13, 13), (13, 13)])
    calibration = found(camera(blur(scene, psf) + 3), psf)
    assert not calibration.correlated
    assert calibration.noise.gain == pytest.approx(2, rel=0.25)


def test_interpolated_photon_noise_still_follows_the_signal():
    small = camera(2000 * blur(spots((128, 128), 40)) + 1, read_noise=1).astype(float)
    image = ndimage.zoom(small, 2, order=1)
    calibration = found(image, gaussian(3, 3), offset=100)
    dark, bright = calibration.noise.variance(np.array([110, 1000]))
    assert calibration.correlated
    assert bright > 10 * dark
    # Linear interpolation leaves 2/3 of the variance along each axis.
    assert bright == pytest.approx(2 * 900 * (2 / 3) ** 2, rel=0.3)


@pytest.mark.parametrize("seed", range(4))
def test_a_dark_corner_shows_the_read_noise_that_a_bright_middle_hides(seed):
    from_corner = np.hypot(*np.ogrid[:160, :160])
    image = camera(6 * (from_corner - 12).clip(0), seed=seed)
    result = pesc.deconvolve(image, PSF, offset=100)
    assert result.noise.read_noise > 1.5
    assert result.image.min() >= 100


@pytest.mark.parametrize("planes", [11, 24])
@pytest.mark.filterwarnings("ignore:.*does not bear its PSF out")  # its background is cut off
def test_blank_planes_do_not_hide_the_noise(planes):
    psf, scene = gaussian(1, 1, 1), np.zeros((planes, 40, 40))
    scene[3:6, 12:26, 12:26] = 1500
    image = (camera(blur(scene, psf)) - 250.0).clip(0)
    assert np.mean(image.any((1, 2))) < 0.7
    result = pesc.deconvolve(image, psf)
    assert np.sqrt(result.noise.variance(np.array(2000))) > 30
    assert result.image.sum() == pytest.approx(image.sum(), rel=0.05)


def test_a_psf_larger_than_the_frame_passes_the_power_that_a_periodogram_shows():
    psf, scenes = np.random.default_rng(0).random(45), white((4000, 44 + 16))
    frames = signal.fftconvolve(scenes, psf[None] / psf.sum(), "valid", axes=1)
    periodogram = Periodogram(frames[:1], psf / psf.sum(), False)
    shown = np.abs(np.fft.rfft(frames * periodogram.window)) ** 2 / np.sum(periodogram.window**2)
    np.testing.assert_allclose(periodogram.squared_otf, shown.mean(0), rtol=0.1)


@pytest.mark.parametrize("border", [2, 24])
def test_spots_have_a_flat_spectrum_wherever_their_noise_lies(border):
    """The periodogram's window fades out spots near the border, and their photon noise too."""
    rng, points = np.random.default_rng(0), np.zeros((32, 64, 64))
    points[rng.integers(12, 20, 8), rng.integers(14, 50, 8), rng.integers(14, 50, 8)] = 1
    points[border, 2::12, border] = 1
    psf = gaussian(2, 1.4, 1.4)
    light = 1e5 * ndimage.gaussian_filter(ndimage.gaussian_filter(points, 0.9), (2, 1.4, 1.4))
    spectrum = found(rng.poisson(light), psf, offset=0).spectrum
    assert spectrum.exponent < 0.15
    assert spectrum.decay == pytest.approx(0.9**2, rel=0.35)  # so few spots give no better
