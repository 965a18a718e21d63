import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from scipy import ndimage
from scipy.special import i0, i1
from solver.specimens import PSF, blur, camera, gaussian, photo, spots, white

from napari_pesc.calibrate.calibration import Settings
from napari_pesc.calibrate.measure import measure
from napari_pesc.calibrate.noise.estimate import rough_noise, rough_sigma
from napari_pesc.calibrate.stripes import column_offsets
from napari_pesc.model.grid import Grid
from napari_pesc.model.noise_spectrum import NoiseSpectrum

NO_BLUR = np.ones((1, 1))
CELLS = 300 * blur(spots((256, 256), 300)) + 10


def test_a_spectrum_has_the_correlation_of_its_formula():
    spectrum = NoiseSpectrum(((0, 1),), (1.3,))
    power = spectrum.power(Grid((10, 50), complex_valued=True).frequencies())
    assert power.mean() == pytest.approx(1)
    assert spectrum.correlations() == pytest.approx((0, i1(1.3) / i0(1.3)), abs=1e-9)


@pytest.mark.parametrize("psf", [NO_BLUR, PSF, gaussian(3, 3)], ids=["none", "right", "wide"])
@pytest.mark.parametrize("sigmas", [(0, 0.5), (0.6, 0), (0.7, 0.7)])
def test_filtered_noise_has_its_level_and_correlations_under_any_psf(sigmas, psf):
    noise = ndimage.gaussian_filter(6 * white(CELLS.shape), sigmas)
    known = measure([CELLS + noise], psf, Settings())
    variance = 1.13 * noise.var()  # with the white floor that every spectrum is given
    expected = [np.mean(noise * np.roll(noise, 1, axis)) / variance for axis in (0, 1)]
    assert known.sigma == pytest.approx(noise.std(), rel=0.12)
    assert known.noise_spectrum.correlations() == pytest.approx(expected, abs=0.07)


def test_the_scene_has_the_same_spectrum_under_white_and_filtered_noise():
    noise, powers = 8 * white(CELLS.shape), []
    for added in noise, ndimage.gaussian_filter(noise, 0.7):
        known = measure([CELLS + added], PSF, Settings())
        powers.append(known.sigma**2 * known.spectrum.power(np.array([0.1, 1])))
        assert known.mismatch < 0.05
    np.testing.assert_allclose(*powers, rtol=0.25)


@pytest.mark.parametrize(
    "light",
    [
        pytest.param(2000 * blur(spots((200, 200), 3000)), id="dense spots"),
        pytest.param(10 * photo(), id="sharp texture"),
        pytest.param(CELLS, id="sparse spots"),
    ],
)
@pytest.mark.parametrize("psf", [NO_BLUR, gaussian(3, 3)], ids=["none", "wide"])
def test_a_scene_that_the_psf_does_not_explain_is_not_noise(light, psf):
    known = measure([camera(light)], psf, Settings())
    assert known.noise.gain == pytest.approx(2, rel=0.2)
    assert not known.correlated


def test_undersampled_spots_leave_the_gain_to_the_skew_of_the_background():
    y, x = np.indices((192, 192))
    centres = np.random.default_rng(0).uniform(4, 188, (60, 2, 1, 1))
    light = np.exp(-((y - centres[:, 0]) ** 2 + (x - centres[:, 1]) ** 2) / 0.72).sum(0)
    assert rough_noise(camera(5000 * light + 20)).line.gain == pytest.approx(2, rel=0.3)


@pytest.mark.filterwarnings("ignore:.*saturated")
def test_clipping_at_both_ends_leaves_the_noise_between():
    ramp = np.tile(np.linspace(-40, 300, 256), (256, 1))
    image = (ramp + 8 * white(ramp.shape)).round().clip(0, 255).astype(np.uint8)
    known = measure([image], NO_BLUR, Settings())
    assert np.sqrt(known.noise.variance(np.array(128))) == pytest.approx(8, rel=0.12)


@pytest.mark.parametrize("shape", [(4000,), (90, 90), (3, 60, 60), (60, 1, 60), (2, 12, 30, 30)])
@pytest.mark.parametrize("scale", [1e-30, 1, 1e30])
def test_the_rough_sigma_sees_through_a_ramp_and_holes(shape, scale):
    image = scale * (0.1 * np.indices(shape).sum(0) + white(shape))
    image.flat[::997] = np.nan
    assert rough_sigma(image) == pytest.approx(scale, rel=0.15)


@given(arrays("f4", array_shapes(max_side=20), elements=st.sampled_from([0, 1, 2.0**127, np.nan])))
def test_any_image_has_a_finite_rough_sigma(image):
    assert 0 <= rough_sigma(image) < np.inf


def test_stripes_are_found_and_straight_lines_stay():
    stripes, lines = 6 * white((256,), 1), np.zeros(256)
    lines[[60, 140, 150]] = 600
    lines = ndimage.gaussian_filter1d(lines, 2)
    assert np.std(column_offsets((camera(CELLS) + stripes)[None]) - stripes) < 2
    offsets = column_offsets((camera(CELLS + lines) + stripes)[None])
    assert abs(offsets @ lines) < 0.05 * 2 * (lines @ lines)
    assert np.diff(offsets - stripes, 2).std() < 0.3 * np.diff(stripes, 2).std()


@pytest.mark.parametrize(
    "profile",
    [
        pytest.param(np.zeros(256), id="none"),
        pytest.param(200.0 * (np.arange(256) % 97 == 40), id="sharp lines"),
        pytest.param(200.0 * (np.arange(256) % 7 < 3), id="grating"),
        pytest.param(ndimage.gaussian_filter1d(300 + 80 * white((256,)), 0.8), id="fibres"),
    ],
)
def test_a_specimen_has_no_stripes(profile):
    assert column_offsets(camera(CELLS + profile)[None]) is None


def test_stripes_that_change_from_plane_to_plane_are_no_fixed_pattern():
    assert column_offsets(camera(CELLS) + 6 * white((4, 1, 256))) is None
