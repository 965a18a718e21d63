"""Error bars are held against repeated acquisitions, and light against known amounts."""

import dask.array as da
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage, signal

import napari_pesc as pesc
from napari_pesc.diagnostics import measure, sensitivity, uncertainty
from napari_pesc.diagnostics._clutter import fit_first
from napari_pesc.diagnostics._photometry import _Blur
from napari_pesc.model.noise_spectrum import NoiseSpectrum

PSF = pesc.psf.gaussian(sigma=(1.4, 1.4))
CAMERA = {"noise": pesc.CameraNoise(1.0, 2.0, 100.0)}


def taken(scene, seed=0, psf=PSF):
    rng, light = np.random.default_rng(seed), ndimage.convolve(scene, psf, mode="nearest")
    return (rng.poisson(light) + rng.normal(100, 2, light.shape)).astype("f4")


def spots(side=112, step=14, background=50.0):
    """The scene, a label of radius 3 on each spot, and the spots' places and light."""
    places = np.argwhere(np.ones((side // step,) * 2)) * step + step // 2
    light = np.random.default_rng(0).permutation(np.geomspace(500, 20000, len(places)))
    scene, labels = np.zeros((side, side)), np.zeros((side, side), int)
    scene[tuple(places.T)], labels[tuple(places.T)] = light, np.arange(1, len(places) + 1)
    labels = ndimage.grey_dilation(labels, footprint=np.hypot(*np.ogrid[-3:4, -3:4]) <= 3)
    return ndimage.gaussian_filter(scene, 0.7) + background, labels, places, light


def in_errors(table, light):
    return np.sqrt(np.mean(((table["light"] - light) / table["error"]) ** 2))


def test_uncertainty_is_the_scatter_of_repeated_acquisitions():
    texture = ndimage.gaussian_filter(np.random.default_rng(1).normal(size=(56, 56)), 2)
    scene = 60 * np.exp(texture / texture.std())
    raws = [taken(scene, seed) for seed in range(9)]
    first, *others = (pesc.deconvolve(raw, PSF, **CAMERA) for raw in raws)
    stated = uncertainty(raws[0], first) ** 2
    seen = np.var([result.image for result in others], 0, ddof=1)
    # Each is a mean of some hundreds of independent squares, so their roots agree to about 5%.
    assert np.sqrt(stated.mean() / seen.mean()) == pytest.approx(1, abs=0.25)
    bright = scene > np.quantile(scene, 0.8)
    assert np.sqrt(stated[bright].mean() / seen[bright].mean()) == pytest.approx(1, abs=0.3)
    assert stated[bright].mean() > 2 * stated[~bright].mean()


def test_maps_follow_channels_regions_and_gaps_and_can_be_stopped():
    scene = spots(28)[0]
    raw = np.array([[taken(scene, 2 * t + c) for c in range(3)] for t in range(2)])
    raw[1, 0, 20, 5] = np.nan
    with pytest.warns(pesc.PescWarning, match="NaN"):
        result = pesc.deconvolve(raw, [PSF, "keep", None], axes="TCYX", flat=np.ones((28, 28)))
    shares = []
    part = uncertainty(
        da.from_array(raw), result, repeats=2, region=np.s_[1:, :, 4:], progress=shares.append
    )
    assert part.shape == (1, 3, 24, 28)
    assert np.argwhere(np.isnan(part[0, ::2])).tolist() == [[0, 16, 5]]
    assert np.isnan(part[0, 1]).all()
    assert (min(shares), max(shares)) == (0, 1)
    on_psf = sensitivity(raw, result, to="psf", region=np.s_[:1])[0]
    assert on_psf[0, 7, 7] > 5 * on_psf[0, 0, 0]  # a spot, and the even background
    assert not on_psf[2].any()  # denoising has no PSF
    assert sensitivity(raw, result, to="prior", region=np.s_[:1])[0, 2].any()

    def stop(_):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        uncertainty(raw, result, progress=stop)
    with pytest.raises(pesc.InputError, match="all the channels"):
        uncertainty(raw, result, region=np.s_[:, :1])
    with pytest.raises(pesc.InputError, match="Give the Result"):
        uncertainty(raw, result.image)


@pytest.mark.parametrize("strength", [1, 30])
def test_light_is_true_within_its_error_however_smooth_the_result(strength):
    scene, labels, places, light = spots()
    raw = taken(scene)
    result = pesc.deconvolve(raw, PSF, strength=strength, **CAMERA)
    table = measure(raw, result, 7 * labels)
    assert table["label"].tolist() == list(range(7, 7 * 65, 7))
    # The rms of 64 normal deviates is 1 within 0.09.
    assert 0.6 < in_errors(table, light) < 1.4
    assert table["light"].sum() == pytest.approx(light.sum(), rel=0.03)
    bright = light > 5000
    np.testing.assert_allclose(np.c_[table["y"], table["x"]][bright], places[bright], atol=0.2)
    assert np.median(table["width_x"][bright]) == pytest.approx(2.355 * 0.7, rel=0.2)
    assert set(table["voxels"]) == {29}
    assert 0.6 < in_errors(measure(raw, result, points=places + 0.4), light) < 1.4


def test_an_uneven_background_widens_the_error_and_empty_labels_read_zero():
    clouds = ndimage.gaussian_filter(np.random.default_rng(2).normal(size=(112, 112)), 5)
    clouds = 100 * np.exp(0.5 * clouds / clouds.std())
    scene, labels, _, light = spots(background=clouds)
    tables = []
    for raw in (taken(scene), taken(scene - clouds + 100), taken(np.full(scene.shape, 100.0))):
        tables.append(measure(raw, pesc.deconvolve(raw, PSF, **CAMERA), labels))
    cloudy, even, empty = tables
    assert np.median(cloudy["error"] / even["error"]) > 1.3
    assert 0.5 < in_errors(cloudy, light) < 1.5
    assert 0.6 < in_errors(empty, 0) < 1.4


def test_each_channel_and_time_point_has_rows_and_planes_add_up():
    scene, labels, _, light = spots(28)
    factors = np.array([[1, 2], [3, 4.0]])
    raw = np.array([[[taken(f * scene, z) for z in range(2)] for f in row] for row in factors])
    flat = np.linspace(0.6, 1.4, 28) * np.ones((28, 1))
    raw = (raw - 100) * flat + 100
    result = pesc.deconvolve(raw, PSF, axes="TCZYX", psf_axes="YX", flat=flat, **CAMERA)
    table = measure(raw, result, np.array([labels] * 2))
    assert list(table)[:5] == ["label", "channel", "t", "light", "error"]
    expected = 2 * light[table["label"] - 1] * factors[table["t"], table["channel"]]
    assert len(expected) == 16
    assert np.all(abs(table["light"] - expected) < 4 * table["error"] + 0.02 * expected)
    assert np.all(abs(table["z"] - 0.5) < 2 * table["error"] / expected)  # four of its errors
    for wrong, said in [
        (labels, "along TCZYX or TZYX or ZYX"),
        (0 * raw, "no object"),
        (raw, "whole"),
    ]:
        with pytest.raises(pesc.InputError, match=said):
            measure(raw, result, wrong)
    with pytest.warns(pesc.PescWarning, match="2 of the points"):
        table = measure(
            raw, result, points=[(1, 0, 7, 7), (1, 0, 7, 7.2), (0, 0, 99, 0), (0, 1, 0, 0)]
        )
    assert (table["label"].tolist(), table["t"].tolist()) == ([1, 1, 4, 4], [1, 1, 0, 0])
    assert table["at_edge"].tolist() == [False, False, True, True]


def test_a_large_frame_is_measured_in_parts_alike(monkeypatch):
    scene, labels, *_ = spots(70)
    result = pesc.deconvolve(raw := taken(scene), PSF, **CAMERA)
    whole = measure(raw, result, labels)
    monkeypatch.setattr("napari_pesc.diagnostics._measure._PART_VOXELS", 30**2)
    parts = measure(da.from_array(raw), result, labels)
    assert np.all(abs(parts["light"] - whole["light"]) < 0.3 * whole["error"])
    np.testing.assert_allclose(parts["x"], whole["x"], atol=0.1)


def test_a_saturated_object_gets_no_error():
    scene, labels, _, light = spots(42)
    raw = taken(scene).round().clip(max=1023).astype("u2")
    with pytest.warns(pesc.PescWarning, match="saturated"):
        table = measure(raw, pesc.deconvolve(raw, PSF, **CAMERA), labels)
    assert np.isnan(table["error"]).tolist() == (light == light.max()).tolist()


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(st.integers(1, 12), st.integers(1, 6), st.integers(0, 7), st.integers(0, 7))
def test_the_local_blur_is_a_direct_convolution(taps, size, before, after):
    rng = np.random.default_rng(0)
    kernel, scene, padded = rng.random((taps, 3)), rng.random((size, 2)), np.zeros((40, 12))
    box, window = np.s_[15 : 15 + size, 5:7], np.s_[15 - before : 15 + size + after, 4:9]
    padded[box] = scene
    direct = signal.convolve(padded, kernel, method="direct")[taps // 2 :, 1:]
    np.testing.assert_allclose(_Blur(kernel, box, window)(scene), direct[window], atol=1e-4)


def test_the_fits_error_is_its_scatter_under_uneven_and_coloured_noise():
    rng, colour = np.random.default_rng(0), NoiseSpectrum(((0, 1), (1, 0)), (1.0, 1.0))
    spot = np.exp(-(np.hypot(*np.ogrid[-8:9, -8:9]) ** 2) / 6)
    gain = np.sqrt(colour.power(np.ix_(np.fft.fftfreq(17), np.fft.fftfreq(17))))
    for variance, filtered in [(1 + 9 * spot, False), (np.ones_like(spot), True)]:
        noise = rng.normal(size=(150, 17, 17)) * np.sqrt(variance)
        noise = np.fft.ifft2(np.fft.fft2(noise) * gain).real if filtered else noise
        fits = [
            fit_first(spot[None], 50 * spot + n, variance, (1.5, 1.5), colour if filtered else None)
            for n in noise
        ]
        off = np.array([(fit.amounts[0] - 50) / fit.error for fit in fits])
        assert np.sqrt(np.mean(off**2)) == pytest.approx(1, abs=0.2)  # over three times its error


def test_a_large_objects_error_holds_the_background_that_it_hides():
    clouds = ndimage.gaussian_filter(np.random.default_rng(3).normal(size=(180, 180)), 6)
    disc = np.hypot(*np.ogrid[-18:18, -18:18]) < 10
    labels = np.kron(np.arange(1, 26).reshape(5, 5), disc)
    raw = taken(100 * np.exp(0.5 * clouds / clouds.std()) + 60 * (labels > 0))
    table = measure(raw, pesc.deconvolve(raw, PSF, **CAMERA), labels)
    # The rms of 25 normal deviates is 1 within 0.14.
    assert 0.5 < in_errors(table, 60 * disc.sum()) < 1.6
