"""Hot pixels, regions with no data, saturation and sign: what is found, and what it then costs."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from solver.specimens import PSF, blur, camera, gaussian, photo, spots, white

import napari_pesc as pesc
from napari_pesc.calibrate.calibration import Settings
from napari_pesc.calibrate.measure import measure
from napari_pesc.instruments.preparing import expose

pytestmark = pytest.mark.filterwarnings("ignore:.*of the pixels are saturated")

PHOTONS = 8 * photo()[20:148, 60:188]
TRUTH, IMAGE = 2 * PHOTONS + 100, camera(blur(8 * photo())[20:148, 60:188])
PSF_3D = gaussian(1.5, 1.5, 1.5)
STACK = camera(blur(3000 * spots((20, 64, 64), 120) + 50, PSF_3D))
Y, X = np.indices(IMAGE.shape)


def found_in(image, psf=None):
    psf = (PSF if image.ndim == 2 else PSF_3D) if psf is None else psf
    calibration = measure([image], psf, Settings())
    return expose(image, psf, Settings(), calibration)[1], calibration


@pytest.fixture(scope="module")
def clean():
    result = pesc.deconvolve(IMAGE, PSF)
    assert not result.findings
    return result.image


def loss(restored, clean, spared):
    errors = [np.sum((image - TRUTH)[spared] ** 2) for image in (restored, clean)]
    return 10 * np.log10(errors[0] / errors[1])


@pytest.mark.parametrize("image", [IMAGE, STACK], ids=["2-D", "3-D"])
@pytest.mark.parametrize(
    "cluster",
    [[[1]], [[1, 1]], [[1], [0.3]], [[1, 0], [0, 1]], [[1, 1], [0.8, 1]], [[1, 0.6], [1, 0]]],
    ids=str,
)
def test_clusters_are_found_and_leave_the_noise_alone(image, cluster):
    seeds = np.random.default_rng(0).random(image.shape[-2:]) < 2e-3
    heat = np.broadcast_to(ndimage.convolve(1.0 * seeds, cluster, mode="constant"), image.shape)
    found, calibration = found_in(image + 20000 * heat)
    assert found.hot[heat > 0].all()
    assert found.hot.sum() < 1.15 * np.count_nonzero(heat)  # some good ones lie between two
    assert not calibration.correlated
    assert calibration.sigma == pytest.approx(found_in(image)[1].sigma, rel=0.05)


@pytest.mark.parametrize(
    ("where", "excess"),
    [
        (np.s_[:, 40], 8000),
        (np.s_[:, 40:42], 8000),
        (np.s_[90:, 40], 8000),
        (np.s_[70], 8000),
        (np.s_[:, 0], 8000),
        (np.s_[:, 40], 400),
        (np.s_[:, 40], -400),
    ],
    ids=str,
)
def test_lines(where, excess, clean):
    image, line = IMAGE.astype(float), np.zeros(IMAGE.shape, bool)
    image[where] += excess
    line[where] = True
    hot = found_in(image)[0].hot
    assert hot[line].all()
    assert hot.sum() <= 2 * len(line)
    assert loss(pesc.deconvolve(image, PSF).image, clean, ~ndimage.binary_dilation(hot)) < 0.5


def test_a_pixel_too_faint_for_one_plane_is_found_in_all_of_them():
    image, sigma = STACK.astype(float), np.sqrt(4 * 56 + 9)
    quiet = np.argwhere(ndimage.morphological_gradient(STACK.mean(0), 5) < sigma)[::23]
    image[:, *quiet.T] += 5 * sigma
    assert len(quiet) > 3
    np.testing.assert_array_equal(np.argwhere(found_in(image)[0].hot.all(0)), quiet)


def test_a_cosmic_ray_costs_one_plane_its_pixel():
    image = STACK.copy()
    image[7, 30, 31] = 50000
    assert np.argwhere(found_in(image)[0].hot).tolist() == [[7, 30, 31]]


@given(st.floats(0.6, 1.5), st.integers(0, 99))
def test_real_spots_that_are_sharper_than_the_psf_are_not_hot(sigma, seed):
    centres = np.random.default_rng(seed).uniform(4, 124, (30, 2, 1, 1))
    light = np.exp(-((Y - centres[:, 0]) ** 2 + (X - centres[:, 1]) ** 2) / 2 / sigma**2).sum(0)
    assert not found_in(camera(5000 * light + 20))[0].hot.any()


def rotated(image, fill, order=1):
    share = (X - 0.3 * Y).clip(0, 1) * (140 - Y - 0.23 * X).clip(0, 1)
    share = np.ceil(share) if order == 0 else share
    return share * image + (1 - share) * fill, share


@pytest.mark.parametrize("order", [0, 1])
@pytest.mark.parametrize("fill", [0, 100, 2000])
def test_wedges(fill, order, clean):
    image, share = rotated(IMAGE, fill, order)
    result = pesc.deconvolve(image.round().astype(np.uint16), PSF)
    assert result.calibrations[0].mask == fill
    assert np.mean(result.image[share == 0] == fill) > 0.995
    assert "had no data" in result.findings[0]
    assert loss(result.image, clean, ndimage.binary_erosion(share == 1, iterations=2)) < 0.7


def test_seams_in_tiles(clean):
    seam = (Y == 60) | ((X == 50) & (Y > 60))
    result = pesc.deconvolve(np.where(seam, 0, IMAGE), PSF, tile=64)
    assert not result.image[seam].any()
    assert result.findings == (
        "Some of the pixels had no data or were written over, and were left as they are.",
    )
    assert loss(result.image, clean, ~ndimage.binary_dilation(seam)) < 0.3


def test_a_deskewed_stack():
    z, _, x = np.indices(STACK.shape)
    share = np.minimum(x - 0.73 * z, 0.73 * z + 48 - x).clip(0, 1)
    found, calibration = found_in((share * STACK).astype(np.float32))
    assert found.unmeasured[share < 0.95].mean() > 0.995
    assert not found.unmeasured[ndimage.binary_erosion(share == 1)].any()
    assert calibration.noise.gain == pytest.approx(2, rel=0.15)


@pytest.mark.parametrize("level", [110, 200, 500])
def test_a_background_that_was_clipped_is_not_blank(level):
    image = camera(blur(2000 * spots((128, 128), 60))).clip(level) - level
    assert found_in(image)[1].mask is None


def test_tissue_is_not_noise_once_the_air_is_gone():
    inside = np.hypot(Y - 64, X - 64) < 50
    image = blur(8 * photo() + 20 * white((256, 256)))[20:148, 60:188]
    assert found_in(image * inside)[1].sigma < 20


@pytest.mark.parametrize("shape", [(160, 160), (16, 64, 64)])
@pytest.mark.parametrize("rounded", [False, True])
def test_saturation_under_a_flat_field(shape, rounded):
    psf = gaussian(*[2] * len(shape))
    y, x = np.indices(shape[-2:]) / shape[-1] - 0.45
    flat = np.exp(-0.8 * (x**2 + y**2))
    raw = camera(flat * blur(2e4 * spots(shape, 120) + 100, psf))
    ceiling = np.percentile(raw, 97)
    image = (raw.clip(0, ceiling) - 100) / flat
    found, calibration = found_in(image.round() if rounded else image, psf)
    assert found.saturated[raw >= ceiling].mean() > 0.97
    assert not found.saturated[raw < 0.9 * ceiling].any()
    assert not calibration.correlated


@pytest.mark.parametrize("sigma", [0, 0.3, 5])
def test_an_even_bright_object_is_not_saturated(sigma):
    image = blur(1000.0 * (np.hypot(Y - 64, X - 64) < 40) + X) + sigma * white(X.shape)
    assert not found_in(image)[0].saturated.any()


@pytest.mark.parametrize(("hole", "signed"), [(-150, True), (400, False)])
def test_a_small_negative_structure_that_the_blur_has_filled(hole, signed):
    radius = np.hypot(Y - 60, X - 70)
    truth, psf = np.where(radius < 2.1, hole, 400.0 * (radius < 50)), gaussian(1, 1)
    restored = pesc.deconvolve(blur(truth, psf) + 8 * white(X.shape), psf).image
    assert (restored.min() < -50) == signed
    assert (restored.min() >= 0) != signed


@pytest.mark.parametrize("name", ["hot-pixels", "blank-regions", "saturation"])
@pytest.mark.filterwarnings("ignore:.*does not bear its PSF out")  # of the blank
def test_each_correction_can_be_switched_off(name):
    image = np.where(X < 20, 0, IMAGE.clip(0, 3500))
    image[100, 40] = 3400
    words = {"hot-pixels": "hot", "blank-regions": "no data", "saturation": "saturated"}
    findings = " ".join(pesc.deconvolve(image, PSF, uncorrected=name, max_iterations=1).findings)
    assert {key for key, word in words.items() if word not in findings} == {name}


def test_an_unknown_correction_is_refused():
    with pytest.raises(pesc.InputError, match="Did you mean 'hot-pixels'"):
        pesc.deconvolve(IMAGE, PSF, uncorrected=["hot_pixels"])
