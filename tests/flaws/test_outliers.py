"""Patches and planes that the PSF cannot have made: found, kept apart, and never the specimen's."""

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy import ndimage
from solver.specimens import PSF, blur, camera, gaussian, photo, spots

import napari_pesc as pesc
from napari_pesc.calibrate.calibration import Settings
from napari_pesc.calibrate.defects import evened
from napari_pesc.calibrate.outliers import patches, planes

TRUTH = 16 * photo()[20:116, 60:156] + 100
IMAGE = camera(blur(8 * photo())[20:116, 60:156])
Y, X = np.indices(IMAGE.shape)
PSF_3D = gaussian(1.5, 1.2, 1.2)
LIGHT = blur(2e4 * spots((18, 40, 40), 90) + 50, PSF_3D)
STACK = camera(LIGHT)
Z = np.arange(len(STACK))[:, None, None]


def lettering(zoom=1):
    """Four rings and a full stop, with strokes one pixel wide, drawn `zoom` times as finely."""
    y, x = (np.indices(np.multiply(IMAGE.shape, zoom)) + 0.5) / zoom
    rings = [abs(np.hypot((y - 12) / 1.4, x - at) - 2.6) < 0.6 for at in (10, 18, 31, 39)]
    ink = np.any(rings, 0) | (np.maximum(abs(y - 15), abs(x - 25)) < 1)
    return ink.reshape(len(IMAGE), zoom, -1, zoom).mean((1, 3))


INK, SMOOTH_INK, SPECK = lettering() > 0, lettering(4), np.hypot(Y - 14, X - 50) < 4
BAR, BOX = (abs(Y - 10) < 2) & (abs(X - 60) < 20), (Y < 20) & (X < 48)
FLAWS = {
    "white letters": (INK, np.where(INK, 65535, IMAGE)),
    "black letters": (INK, np.where(INK, 0, IMAGE)),
    "smooth letters": (SMOOTH_INK > 0, IMAGE + SMOOTH_INK * (65535 - IMAGE)),
    "letters in a box": (BOX, np.where(BOX, 65535 * INK, IMAGE)),
    "scale bar": (BAR, np.where(BAR, 6000, IMAGE)),
    "speck": (SPECK, IMAGE + SPECK * np.random.default_rng(0).uniform(1e4, 2e4, IMAGE.shape)),
}


def far_error(restored):
    return 10 * np.log10(np.sum((restored - TRUTH)[35:] ** 2))


@pytest.fixture(scope="module")
def clean():
    return pesc.deconvolve(IMAGE, PSF).image


@pytest.mark.parametrize("name", FLAWS)
def test_a_patch_stays_as_it_is_and_spares_the_rest(name, clean):
    where, image = FLAWS[name]
    result = pesc.deconvolve(image, PSF)
    np.testing.assert_array_equal(result.image[where], image[where])
    assert "written over" in result.findings[0]
    assert far_error(result.image) < far_error(clean) + 0.5


def test_tiles_and_previews_keep_a_patch_that_they_cut():
    image = FLAWS["scale bar"][1]
    tiled = pesc.deconvolve(image, PSF, tile=64, max_iterations=2)
    np.testing.assert_allclose(tiled.image[BAR], 6000, rtol=1e-6)
    part = np.s_[9:12, 50:60]
    assert (pesc.stacks.preview(image, PSF, part, max_iterations=2).image == 6000).all()


def test_the_fit_of_a_psf_does_not_see_paint():
    seen = evened(FLAWS["white letters"][1], np.ones((1, 1)), Settings())
    np.testing.assert_array_equal(np.isnan(seen), INK)


@given(
    *map(
        st.sampled_from,
        ([0.7, 0.85, 1, 1.5, 2.5], [3, 4, 5, 6], [0, 0.05, 0.5, np.pi / 2, 3], [4095, np.inf]),
    )
)
def test_real_beads_and_fibres_are_no_patches(sigma, decades, angle, ceiling):
    bead = np.hypot(Y - 30 - angle, X - 40)
    fibre = (Y - 70) * np.cos(angle) + (X - 50) * np.sin(angle)
    light = sum(np.exp(-((r / sigma) ** 2) / 2) for r in (bead, fibre))
    if ceiling < np.inf:  # a Gaussian has no tails, so its foot becomes a cliff
        decades = min(decades, 4)
    assume(ceiling == np.inf or sigma >= 1)  # a limit that docs/flaws.md states
    rng = np.random.default_rng(0)  # in floats, as 16 bits would wrap round
    image = 2 * rng.poisson(10**decades * light + 20) + rng.normal(100, 3, light.shape).round()
    image = np.minimum(image, ceiling)
    assert not (patches.find(image, blurred=True) & (image < ceiling)).any()


@pytest.mark.parametrize(
    "image",
    [
        pytest.param(IMAGE[:24, :24].repeat(5, 0).repeat(5, 1), id="enlarged"),
        pytest.param(18 * np.random.default_rng(0).poisson(0.2, (96, 96)), id="single photons"),
        pytest.param(255 * (np.hypot(Y - 40, X - 40) < 9), id="binary"),
        pytest.param(np.where(X == 40, 65535, IMAGE), id="hot column"),
    ],
)
def test_other_sharp_images_have_no_paint(image):
    assert not patches.find(image, blurred=False).any()


def test_a_blank_that_moves_through_the_planes_takes_no_data_with_it():
    wedge = np.broadcast_to(np.arange(40) < Z // 2, STACK.shape)
    found = patches.find(np.where(wedge, 0, STACK + 500), blurred=True)
    assert found[wedge].mean() > 0.5
    assert not found[~wedge].any()


def left_out(stack, psf=PSF_3D):
    lamp = Settings().with_lamp_of(stack, psf, None, 100.0).lamp
    return [] if lamp is None else np.flatnonzero(lamp.gains == 0).tolist()


@pytest.mark.parametrize(
    "moves", [{0: 9}, {17: 8}, {9: 2}, {9: 8}, {8: 13, 9: 14}, {3: 12, 13: 5}], ids=str
)
def test_planes_from_other_depths_are_found(moves):
    order = [moves.get(z, z) for z in range(len(LIGHT))]
    assert left_out(camera(LIGHT[order])) == sorted(moves)


@given(st.floats(1.1, 2.0), st.floats(-3, 20), st.floats(1, 30))
def test_a_thin_layer_is_no_wrong_plane(sigma, depth, brightness):
    layer = brightness * LIGHT[9] * np.exp(-(((Z - depth) / sigma) ** 2) / 2)
    assert left_out(camera(LIGHT + layer)) == []


def test_planes_that_are_far_apart_are_not_judged():
    assert left_out(STACK[np.r_[0:18:3, 1:18:3]], gaussian(0.5, 1.2, 1.2)) == []


def test_a_wrong_plane_is_named_and_restored_alike_in_a_preview():
    image = STACK[np.r_[0:9, 2, 10:18]]
    result, part = pesc.deconvolve(image, PSF_3D), np.s_[8:11, 10:30, 10:30]
    preview = pesc.stacks.preview(image, PSF_3D, part)
    assert result.findings == preview.findings
    assert result.findings[0].startswith("Plane 9 does not fit")
    right = pesc.deconvolve(STACK, PSF_3D).image[part]
    for found in result.image[part], preview.image:
        assert np.corrcoef(found[1].ravel(), right[1].ravel())[0, 1] > 0.98


@pytest.mark.parametrize("value", [0, 100, 65535])
@pytest.mark.parametrize("where", [[0], [8], [15, 16, 17]], ids=str)
def test_empty_planes(value, where):
    stack = np.where(np.isin(Z, where), value, STACK)
    assert np.flatnonzero(planes.empty(stack)).tolist() == where


def test_planes_that_fade_into_the_dark_are_not_empty():
    light = ndimage.gaussian_filter1d(40.0 * (Z > 9), 1.5, 0) * np.ones((40, 40))
    stack = np.random.default_rng(0).poisson(light)
    assert not stack[0].any()
    assert not planes.empty(stack).any()


@pytest.mark.filterwarnings("error")
def test_noise_that_reaches_the_ceiling_is_a_finding_and_no_warning():
    rng = np.random.default_rng(0)
    image = (18 * rng.poisson(8, IMAGE.shape) + rng.normal(0, 6, IMAGE.shape)).clip(0, 255)
    assert "saturated" in pesc.denoise(image.astype(np.uint8), max_iterations=1).findings[0]
