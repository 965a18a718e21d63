"""The noise is measured in tissue, and a floor is removed only where there is one."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mri.scanner import head
from scipy import ndimage, stats

import napari_pesc as pesc
from napari_pesc import io
from napari_pesc.calibrate.calibration import Settings
from napari_pesc.calibrate.kspace import nominal
from napari_pesc.calibrate.kspace.noise import measure
from napari_pesc.calibrate.noise import rician
from napari_pesc.psf import Kspace

SCENE = head((128, 112), blur=1)
BODY = ndimage.minimum_filter(SCENE, 9) > 20
AIR = ndimage.maximum_filter(SCENE, 9) < 1
DIM = ndimage.binary_erosion(BODY & (SCENE < 43))


def sum_of_squares(scene, coils, sigma, seed=0):
    noise = np.random.default_rng(seed).normal(size=(coils, *scene.shape, 2)) @ [1, 1j]
    return np.linalg.norm(scene / coils**0.5 + sigma * noise, axis=0)


def found(image):
    return measure([image], nominal(Kspace(), image.shape, None), Settings()).noise


def restored(image, **options):
    return pesc.deconvolve(image, Kspace(), workers=1, **options).image


@given(st.floats(1, 128), st.floats(0, 40))
def test_the_formulas_match_the_non_central_chi_distribution(coils, signal):
    squares = stats.ncx2(2 * coils, max(signal**2, 1e-9))
    mean = np.sqrt(squares.ppf((np.arange(200) + 0.5) / 200)).mean()
    law = pesc.RicianNoise(1, coils)
    assert law.mean(signal) == pytest.approx(mean, abs=0.005)
    exact = np.full((9, 9), law.mean(signal))
    assert rician.variance_at_mean(exact, coils) == pytest.approx(law.variance(signal), abs=0.02)
    rician.remove_bias(exact, coils)
    # A signal that lifts the floor by less than its error is taken for air.
    assert exact == pytest.approx(signal, abs=0.02 if signal > 2 * coils**0.25 else signal + 0.01)


@pytest.mark.parametrize("coils", [1, 2, 4, 12, 32])
@pytest.mark.parametrize("sigma", [2, 9])
def test_the_coils_are_counted(coils, sigma):
    noise = found(sum_of_squares(SCENE, coils, sigma))
    assert (noise.sigma, noise.coils) == pytest.approx((sigma, coils), rel=0.15)


@pytest.mark.parametrize("level", [15, 30, 80])
@pytest.mark.parametrize("grain", [0, 0.1])
def test_a_dim_bath_is_not_taken_for_the_floor_of_many_coils(level, grain):
    assert found(sum_of_squares(head(SCENE.shape, grain) + level, 1, 5)).coils == 1


def test_the_floor_of_several_coils_goes_and_needs_no_air_when_given():
    scan = sum_of_squares(SCENE, 16, 7)
    assert scan[DIM].mean() > 1.3 * SCENE[DIM].mean()
    image = restored(scan)
    assert image[AIR].mean() < 0.1 * scan[AIR].mean()
    masked = restored(scan * BODY, noise=pesc.RicianNoise(7, 16))
    for result in image, masked:
        assert result[DIM].mean() == pytest.approx(SCENE[DIM].mean(), rel=0.08)


@pytest.mark.parametrize("air", ["even", "clipped", "long-tailed"])
def test_the_noisy_air_of_a_map_leaves_its_tissue_alone(air):
    rng = np.random.default_rng(0)
    outside = {
        "even": rng.uniform(0, 400, SCENE.shape),
        "clipped": rng.normal(300, 400, SCENE.shape).clip(1, 600),
        "long-tailed": rng.exponential(60, SCENE.shape),
    }[air]
    image = np.where(SCENE > 20, SCENE + rng.normal(0, 4, SCENE.shape), outside)
    noise, result = found(image), restored(image)
    assert isinstance(noise, pesc.GaussianNoise)
    assert noise.sigma == pytest.approx(4, rel=0.5)  # the air has 15 to 60 times as much
    assert result[BODY].mean() == pytest.approx(SCENE[BODY].mean(), rel=0.005)
    assert (result - SCENE)[BODY].std() < 4


def test_coils_are_stored_only_if_there_are_several(tmp_path):
    for noise in pesc.RicianNoise(3), pesc.RicianNoise(3, 8):
        path = tmp_path / f"{noise.coils}.toml"
        io.save_settings(path, Kspace(), {"noise": noise})
        assert io.load_settings(path).options["noise"] == noise
        assert ("coils" in path.read_text()) == (noise.coils > 1)
    with pytest.raises(pesc.InputError, match="coils"):
        pesc.RicianNoise(3, 0)
