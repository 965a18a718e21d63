"""The model of a scan, and what is found of it from the pixels."""

import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mri.scanner import acquire, head
from scipy import fft

from napari_pesc import InputError, PescWarning
from napari_pesc.calibrate import kspace, psf_fit
from napari_pesc.calibrate.calibration import Settings
from napari_pesc.calibrate.kspace.cells import Cells
from napari_pesc.calibrate.kspace.noise import measure
from napari_pesc.model.grid import Grid
from napari_pesc.model.kspace import Acquisition, Sampling, Window, centred
from napari_pesc.psf import Kspace

SCENE = head((128, 112), grain=0.1)


def fitted(image, **known):
    steps = kspace.fit(Kspace(**known), [((0,) * image.ndim, image)], image.shape, None)
    try:
        while True:
            next(steps)
    except StopIteration as end:
        return end.value


@given(st.integers(4, 12), st.integers(0, 3), st.integers(0, 99))
def test_a_scan_is_the_direct_sum_over_the_acquired_lines(matrix, cut, seed):
    size, (first, last) = 15, centred(matrix)
    lines = np.arange(min(first + cut, -1), last + 1)
    scene = np.random.default_rng(seed).normal(size=(2 * size, 2)) @ [1, 1j]
    acquisition = Acquisition((size,), ((lines[0], last),), Window("cosine", 0.54, (1,)))
    weights = 0.54 + 0.46 * np.cos(2 * np.pi * lines / acquisition.matrix[0])
    samples = np.exp(-1j * np.pi * np.outer(lines, np.arange(2 * size)) / size) @ scene / (2 * size)
    direct = np.exp(2j * np.pi * np.outer(np.arange(size), lines) / size) @ (weights * samples)
    sampling = Sampling.by(acquisition, Grid((2 * size,), complex_valued=True), (2,))
    np.testing.assert_allclose(sampling.scan(scene), direct, atol=1e-5)
    np.testing.assert_allclose(sampling.whitened(direct), sampling.forward(scene), atol=1e-5)


@pytest.mark.parametrize("sigma", [2, 25])
@pytest.mark.parametrize("matrix", [(64, 56), (128, 48), (128, 112)])
def test_the_matrix_is_read_from_the_spectrum(matrix, sigma):
    scan = acquire(SCENE, matrix, sigma)
    assert fitted(scan).acquisition == Acquisition(SCENE.shape, tuple(map(centred, matrix)))
    found = fitted(abs(scan)).acquisition
    assert np.abs(np.subtract(found.matrix, matrix)).max() <= 2
    assert (found.window, found.partial_fourier) == (None, (1, 1))


@pytest.mark.parametrize("part", [np.asarray, np.abs])
def test_partial_fourier_is_found_and_is_not_taken_for_the_edge(part):
    found = fitted(part(acquire(SCENE, SCENE.shape, share=0.75))).acquisition
    assert found.matrix == pytest.approx(SCENE.shape, abs=2)
    assert found.partial_fourier == pytest.approx((0.75, 1), abs=0.02)


def test_a_gap_too_faint_to_find_does_no_harm_and_is_filled_when_stated():
    scan = abs(acquire(SCENE, SCENE.shape, share=0.625))
    found = fitted(scan).acquisition
    assert (found.matrix, found.window) == (SCENE.shape, None)
    stated = fitted(scan, partial_fourier=(0.625, 1)).acquisition
    assert stated.partial_fourier == pytest.approx((0.625, 1), abs=0.02)


def test_lines_that_the_scanner_filled_are_kept():
    model = fitted(abs(acquire(SCENE, SCENE.shape)), partial_fourier=0.75)
    assert model.acquisition.partial_fourier == (1, 1)
    assert "filling is kept" in " ".join(model.findings())


@pytest.mark.parametrize("part", [np.asarray, np.abs])
@pytest.mark.parametrize("window", ["hamming", "fermi"])
def test_the_filter_is_read_from_the_noise(window, part):
    point = np.zeros(SCENE.shape)
    point[0, 0] = 1
    true = abs(fft.fft2(acquire(point, (80, 72), 0, window)))
    model = fitted(part(acquire(SCENE, (80, 72), 4, window)), matrix=(80, 72))
    found = model.acquisition.gain(Grid(point.shape, 1, True).frequencies(), point.shape)
    assert np.sqrt(np.mean((found - true)[true > 1e-3] ** 2)) < 0.06


def test_smooth_tissue_without_air_is_not_taken_for_a_filter():
    scene = 150 + 40 * head((96, 96), grain=1.0, blur=2.5) / 100 + 30 * np.sin(np.arange(96) / 2.18)
    assert fitted(abs(acquire(scene, (48, 48))), matrix=(48, 48)).acquisition.window is None


def test_air_that_alone_was_smoothed_is_not_taken_for_a_filter():
    body = head(SCENE.shape, blur=2) > 5
    scan = np.where(body, *(abs(acquire(SCENE, SCENE.shape, 4, w)) for w in (None, "hamming")))
    assert fitted(scan).acquisition.window is None


@pytest.mark.parametrize("part", [np.asarray, np.abs])
@pytest.mark.parametrize("window", [None, "hamming"])
def test_the_noise_is_measured_inside_the_band(window, part):
    scan = part(acquire(head(SCENE.shape), (64, 56), 10, window))
    true = acquire(0 * SCENE, (64, 56), 10, window).real.std()
    model = fitted(scan, matrix=(64, 56), filter=window or "none")
    assert measure([scan], model, Settings()).noise.sigma == pytest.approx(true, rel=0.2)


def test_noise_that_varies_is_mapped():
    sigma = np.linspace(1, 3, 160)
    image = np.float32(100 + sigma * np.random.default_rng(0).normal(size=(96, 160)))
    cells = Cells(image, image < 0, Acquisition(image.shape, tuple(map(centred, image.shape))))
    found = 2 * np.sqrt(cells.variance_map(4.0, 0.0, 1)).mean(0)
    np.testing.assert_allclose(found[20:-20], sigma[20:-20], rtol=0.15)


def test_a_crop_does_not_wrap_round():
    scan = abs(acquire(SCENE, (64, 112)))
    assert fitted(scan, matrix=(64, 112)).cropped == (False, False)
    assert fitted(scan[:60], matrix=(30, 112)).cropped == (True, False)
    assert fitted(scan[:, :50], matrix=(64, 50)).cropped == (False, True)


def test_a_matrix_that_would_lose_detail_is_doubted():
    with pytest.warns(PescWarning, match="order of its axes"):
        fitted(acquire(SCENE, (96, 48)), matrix=(48, 96))


def test_a_model_and_a_description_survive_being_stored():
    model = fitted(acquire(SCENE, (80, 72), 4, "hamming", 0.75), matrix=(80, None))
    for psf in model, model.description:
        assert psf_fit.from_json(json.loads(json.dumps(psf_fit.as_json(psf)))) == psf
    assert model.for_frame((64, 56)).acquisition.matrix == pytest.approx((40, 36), abs=2)
    with pytest.raises(InputError, match="version"):
        kspace.from_json(model.as_json() | {"version": 99})


@pytest.mark.parametrize(
    ("known", "words"),
    [
        ({"matrix": (0, 8)}, "above zero"),
        ({"matrix": 8.5}, "whole number"),
        ({"matrix": "big"}, "finite number"),
        ({"matrix": (200, 100)}, "no more than it has pixels"),
        ({"filter": "kaiser"}, "Choose among"),
        ({"partial_fourier": 6}, "6/8"),
    ],
)
def test_impossible_values_are_refused(known, words):
    with pytest.raises(InputError, match=words):
        fitted(SCENE, **known)


@pytest.mark.parametrize("window", [None, "hamming"])
def test_a_filter_is_found_in_a_complex_scan_with_no_air(window):
    scan = acquire(head((40, 48, 48), blur=1.5) + 300, (24, 30, 30), 4, window)
    assert ("Hamming" in fitted(scan).summary()) == bool(window)


@pytest.mark.parametrize("period", [5, 8, 11, 14])
@pytest.mark.parametrize("matrix", [(96, 96), (192, 192)])
def test_tags_are_not_taken_for_a_step_in_the_sampling(period, matrix):
    wave = 1 + np.cos(2 * np.pi * np.arange(192) / period)
    scene = head((192, 192), grain=0.3, blur=1) * np.outer(wave, wave)
    found = fitted(abs(acquire(scene, matrix))).acquisition
    assert found.matrix == pytest.approx(matrix, abs=2)
    assert (found.window, found.partial_fourier) == (None, (1, 1))
